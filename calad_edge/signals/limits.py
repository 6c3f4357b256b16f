"""How far each signal's averages went on held-out data, and so how far they may go."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.limits import SLOWER, USUAL
from calad_runtime.model.signals import horizon_steps

LONGEST_DAYS = 12  # of a horizon
STRETCHES_PER_HORIZON = 10  # a shorter record understates how far an average wanders
RARE, RARE_MARGIN = 0.999, 1.75
BRIEF_HORIZONS, BRIEF_LEEWAY = 2, 1.2  # healthy machines have brief excursions that training missed
SHORT_STEPS, SHORT_TICKS = 200, 700  # so short a record saw too little: its limits are doubled
MOST_DOUBT, MOST_CHANCE = 1.5, 2.5
MOST_KEPT_STEPS = 20_000


def horizons_for(steps: int, day_steps: float) -> int:
    longest = min(steps / STRETCHES_PER_HORIZON, LONGEST_DAYS * day_steps)
    return max(1, sum(own < longest for own in horizon_steps(9)))


def limits_of(
    held_out: Floats, slew: Floats, horizons: int, step_ticks: int | None = None
) -> tuple[Floats, Floats]:
    """From (signals, steps): the limits by rare changes, and by usual ones, (signals, horizons)."""
    rates = 1 / np.c_[horizon_steps(horizons)]
    averages, stride = np.zeros((horizons + 1, len(slew))), 1 + held_out.shape[1] // MOST_KEPT_STEPS
    slower, quick = np.minimum(np.arange(horizons) + SLOWER, horizons), averages[:-1]
    changes = []
    for step, deviation in enumerate(held_out.T):  # as `Limits.step` does it
        pull = rates * np.minimum(np.maximum(deviation - quick, -slew), slew)
        np.add(quick, pull, out=quick, where=pull == pull)
        if step % stride == 0:
            changes.append((np.abs(quick - averages[slower]) + 0 * deviation).astype(np.float32))
    tails, usual = np.zeros((2, len(slew), horizons))
    for signal, own in enumerate(np.transpose(changes, (2, 0, 1))):
        if len(known := own[~np.isnan(own[:, 0])]):
            high, rare = np.quantile(known, [0.99, RARE], axis=0)
            tails[signal] = RARE_MARGIN * rare
            usual[signal] = USUAL * np.sqrt((np.minimum(known, high) ** 2).mean(axis=0))
    doubt = doubt_for(held_out.shape[1], step_ticks)
    return doubt * tails, doubt * usual


def doubt_for(steps: int, step_ticks: int | None) -> float:
    """What limits are multiplied by. A short record saw little, and relates things by chance."""
    by_ticks = (SHORT_TICKS / (steps * step_ticks)) ** 2 if step_ticks else 0
    return (1 + min((SHORT_STEPS / steps) ** 2, MOST_DOUBT)) * (1 + min(by_ticks, MOST_CHANCE))
