"""Each channel's own averages in training, from minutes to days: the ranges of its plain signal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.signal import lfilter

from calad_edge.signals.limits import doubt_for
from calad_edge.signals.steps import Steps
from calad_runtime.arrays import Flags, Floats
from calad_runtime.model.ranges import MARGIN, STUCK_TICKS, Extent, Ranges, UsualRange
from calad_runtime.model.signals import STILL_STEPS, horizon_steps
from calad_runtime.model.spec import Channel

RARE = 0.001  # of the steps lie beyond each end of a usual range
LEAST_SPAN = 1.0  # in scale units, for a channel that hardly moved
DECADES, STEADY_FLOOR = 3, 0.3  # it is taken in logarithms, if its low values are no mere noise
AT_REST, RESTING_SHARE = 0.03, 0.25  # it runs now and then, if it is so near its floor so often
MISSED_RUNS = 0.3  # of an average's least height above that floor, is then its margin
PARTS, IRREGULARITY, NOISE_MARGIN = 4, 2.0, 4.0
SEASON_LEEWAY = 2.0  # slower averages move with seasons that training has not seen
MOST_LOG_MARGIN = np.log(10)  # ten times the usual is a fault, however many decades it spans
STEADY_SHARE = 0.85  # of the ticks have a row
STUCK_MARGIN = 1.5  # times the longest usual standstill


def learn_ranges(
    steps: Steps, channels: Sequence[Channel], is_suspect: Flags, horizons: int
) -> Ranges:
    pairs = [_of_channel(steps, *each, is_suspect, horizons) for each in enumerate(channels)]
    return Ranges(
        extents=tuple(extent for extent, _ in pairs),
        usual=tuple(usual for _, usual in pairs),
        stuck_steps=_stuck_steps(steps, is_suspect),
        is_steady=steps.news_share > STEADY_SHARE,
    )


def _of_channel(
    steps: Steps, place: int, channel: Channel, is_suspect: Flags, horizons: int
) -> tuple[Extent, tuple[UsualRange, ...]]:
    levels, roughness = (_trusted(own[place], is_suspect) for own in (steps.level, steps.roughness))
    unlimited = (UsualRange(),) * horizons
    if not len(levels) or not len(roughness):
        return Extent(), unlimited
    calmest, roughest = np.quantile(roughness, [0.01, 0.99]).tolist()
    if channel.has_no_level:
        return Extent(calmest=calmest, roughest=roughest), unlimited
    span = max(float(np.ptp(np.quantile(levels, [RARE, 1 - RARE]))), LEAST_SPAN)
    values = channel.centre + channel.scale * levels
    is_log = _spans_decades(values)
    extent = Extent(float(levels.min()), float(levels.max()), span, is_log, calmest, roughest)
    if not steps.watched[place]:
        return extent, unlimited
    doubt = doubt_for(len(levels), steps.ticks)
    if is_log:
        return extent, _usual_ranges(np.log(values), horizons, doubt, MOST_LOG_MARGIN)
    return extent, _usual_ranges(levels, horizons, doubt)


def _usual_ranges(
    levels: Floats, horizons: int, doubt: float, most_margin: float = np.inf
) -> tuple[UsualRange, ...]:
    floor, ceiling = np.quantile(levels, [RARE, 1 - RARE]).tolist()
    span = max(ceiling - floor, LEAST_SPAN)
    resting = levels[levels < floor + AT_REST * span]
    ranges = []
    for horizon, length in enumerate(horizon_steps(horizons)):
        margin = doubt * min(MARGIN * span * (SEASON_LEEWAY if horizon else 1), most_margin)
        centred = lfilter([1 / length], [1, 1 / length - 1], levels - levels.mean())
        averages = levels.mean() + centred
        low, high = np.quantile(averages, [RARE, 1 - RARE]).tolist()
        low_margin = margin
        if len(resting) > RESTING_SHARE * len(levels) and len(levels) > PARTS * length:
            low_margin = min(margin, _schedule_margin(averages, resting, length))
        ranges.append(UsualRange(low, high, low_margin, margin))
    return tuple(ranges)


def _schedule_margin(averages: Floats, resting: Floats, length: int) -> float:
    """If a channel runs to a schedule, its average dips equally far in each part of the record."""
    heights = np.array([part.min() for part in np.array_split(averages, PARTS)]) - resting.mean()
    noise = NOISE_MARGIN * resting.std() / np.sqrt(length)
    margin = max(MISSED_RUNS * heights.min(), IRREGULARITY * np.ptp(heights), noise)
    return float(margin) if 0 < margin < heights.min() / 2 else np.inf


def _spans_decades(values: Floats) -> bool:
    if (
        values.min() <= 0
        or np.ptp(np.quantile(logs := np.log10(values), [0.05, 1 - RARE])) < DECADES
    ):
        return False
    is_low = logs[1:] < np.median(logs)
    return bool(is_low.any() and np.quantile(np.abs(np.diff(logs))[is_low], 0.9) < STEADY_FLOOR)


def _stuck_steps(steps: Steps, is_suspect: Flags) -> int:
    is_stuck = steps.is_stuck & ~is_suspect
    lengths = np.diff(np.flatnonzero(np.diff(np.r_[False, is_stuck, False])).reshape(-1, 2))
    usual = np.sort(np.r_[0, 0, 0, lengths.ravel()])[-3]  # the longest two may be faults
    return max(STILL_STEPS, STUCK_TICKS // steps.ticks, int(STUCK_MARGIN * usual) + 1)


def _trusted(values: Floats, is_suspect: Flags) -> Floats:
    return values[~is_suspect & ~np.isnan(values)]
