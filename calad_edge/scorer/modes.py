"""Holds a channel to the narrow range that it keeps in one mode, as a flow does while off."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calad_edge.scorer.steps import Steps
from calad_runtime.expectations import HORIZON_STEPS, NO_PARTNER, UNBOUNDED, Relation, Term
from calad_runtime.spec import Channel

LEAST_STEPS = 50  # in each mode
NARROW = 0.15  # of the channel's whole range
EXCESS = 0.25  # of that range: the limit


def flags_of(steps: Steps, channels: Sequence[Channel]) -> dict[int, tuple[float, float]]:
    """The context channels that have two values, with those."""
    found = {
        i: np.unique(steps.ticks[i][np.isfinite(steps.ticks[i])])
        for i, channel in enumerate(channels)
        if channel.role == "context"
    }
    return {i: (float(own[0]), float(own[1])) for i, own in found.items() if len(own) == 2}


def mode_relation(
    steps: Steps, target: int, flags: dict[int, tuple[float, float]]
) -> list[Relation]:
    """One relation, or none: the channel itself, but clipped while the flag has that value."""
    means = steps.means[target]
    span = float(np.nanmax(means) - np.nanmin(means)) if np.isfinite(means).any() else 0.0
    for flag, (off, on) in flags.items():
        for mode, other in ((off, on), (on, off)):
            inside = (np.abs(steps.means[flag] - mode) < 1e-5) & np.isfinite(means)
            inside[1:] &= inside[:-1]  # the first step is for settling
            if min(inside.sum(), (~inside).sum()) < LEAST_STEPS:
                continue
            low, high = float(means[inside].min()), float(means[inside].max())
            if high - low < NARROW * span:
                return [_relation(target, flag, mode, other, low, high, EXCESS * span)]
    return []


def _relation(
    target: int, flag: int, mode: float, other: float, low: float, high: float, limit: float
) -> Relation:
    """x + (clip(x) - x) * (flag - other) / (mode - other), multiplied out."""
    slope, offset = 1 / (mode - other), -other / (mode - other)
    clipped = Term(target, low, high, flag, 1.0)
    plain = Term(target, -UNBOUNDED, UNBOUNDED, flag, 1.0)
    return Relation(
        target=target,
        bias=0.0,
        terms=(
            clipped._replace(weight=slope),
            plain._replace(weight=-slope),
            clipped._replace(weight=offset, partner=NO_PARTNER),
            plain._replace(weight=1 - offset, partner=NO_PARTNER),
        ),
        limits=(limit,) * len(HORIZON_STEPS),
        noise=limit / 4,
        inputs=(flag,),
        is_range=True,
    )
