"""What each channel does by itself: its range, its roughness, and how long it stands still."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calad_runtime.arrays import Floats
from calad_runtime.expectations import (
    HORIZON_STEPS,
    LEAST_ROUGH_SHARE,
    NO_PARTNER,
    ROUGH_STEPS,
    STEP_TICKS,
    UNBOUNDED,
    Habit,
    Relation,
    Term,
)
from calad_runtime.spec import Channel

LEAST_EXCESS = 0.5  # of its range, before a channel has left it
DRIFTING_EXCESS = 1.5
GROWTH_MARGIN = 3.0  # over how far the second half of training left the range of the first
STILL_MARGIN = 4.0  # over the longest standstill in training
LEAST_FROZEN_STEPS = 4
LEAST_RUNS = 100
LEAST_ROUGH_STEPS = 100
ROUGH_MARGIN = 1.25
SHORT_RECORD_STEPS = 2000  # a record this long needs twice the margin


def habit_of(column: Floats, channel: Channel) -> Habit:
    values = column[np.isfinite(column)]
    low, high = ((end - channel.centre) / channel.scale for end in (values.min(), values.max()))
    starts = np.flatnonzero(np.r_[True, np.diff(values) != 0])
    runs, levels = np.diff(np.r_[starts, len(values)]), values[starts]
    # A stopped machine reads one value, at an end of the range or zero, for as long as it likes.
    at_ends = np.isin(levels, (values.min(), values.max(), 0))
    rest = levels[at_ends][runs[at_ends].argmax()] if (runs[at_ends] > 3).any() else 0.0
    longest = max(STILL_MARGIN * runs[levels != rest].max(initial=0), 2 * channel.hold_rows)
    can_freeze = channel.role == "monitored" and len(runs) >= LEAST_RUNS and not channel.states
    frozen_steps = max(LEAST_FROZEN_STEPS, math.ceil(longest / STEP_TICKS)) * can_freeze
    rough = (
        _roughness((column - channel.centre) / channel.scale) if can_freeze else (UNBOUNDED, 0.0)
    )
    return Habit(float(low), float(high), frozen_steps, float(rest), *rough)


def _roughness(scaled: Floats) -> tuple[float, float]:
    """A line over the level, since a machine at load is noisier than one at rest."""
    steps = scaled[: len(scaled) - len(scaled) % STEP_TICKS].reshape(-1, STEP_TICKS)
    steps = steps[np.isfinite(steps).all(axis=1)]
    if len(steps) < LEAST_ROUGH_STEPS:
        return UNBOUNDED, 0.0
    level, rough = steps.mean(axis=1), np.abs(np.diff(steps)).mean(axis=1)
    low, high = np.array_split(np.argsort(level), 2)
    slope = (np.median(rough[high]) - np.median(rough[low])) / max(
        level[high].mean() - level[low].mean(), 1e-6
    )
    usual = max(float(rough.mean()), 1e-3)
    line = usual * np.maximum(1 + slope / usual * level, LEAST_ROUGH_SHARE)
    lasting = sliding_window_view(rough / line, ROUGH_STEPS).min(axis=1).max()
    factor = max(float(lasting), 1) * ROUGH_MARGIN * (1 + min(SHORT_RECORD_STEPS / len(steps), 3))
    return usual * factor, float(slope * factor)


def range_relation(column: Floats, channel: Channel, target: int) -> Relation | None:
    """Expects the nearest value within the training range. A counter has no range to keep."""
    values = (column[np.isfinite(column)] - channel.centre) / channel.scale
    if channel.has_no_level:
        return None
    earlier, later = np.array_split(values, 2)
    growth = max(np.median(later) - earlier.max(), earlier.min() - np.median(later))
    low, high = float(values.min()), float(values.max())
    excess = DRIFTING_EXCESS if channel.drifting else LEAST_EXCESS
    limit = min(max(excess * max(high - low, 1), GROWTH_MARGIN * float(growth)), UNBOUNDED / 4)
    return Relation(
        target=target,
        bias=0.0,
        terms=(Term(target, low, high, NO_PARTNER, 1.0),),
        limits=(4 * limit, *[limit] * (len(HORIZON_STEPS) - 1)),
        noise=limit / 4,
        inputs=(),
        is_range=True,
    )
