"""The last check of a reading of times: a wrong one reorders rows, or makes the clock ragged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calad_edge.data.reading.dates import DAY_NS, NO_TIME
from calad_runtime.arrays import Flags, Ints

STRAY_NS = 5 * 365 * DAY_NS


class Flaws(NamedTuple):
    """Less is better, the first first."""

    reordered: float  # the share of the steps that go against the others
    leaps: float  # the share of the span that is taken by steps far above the usual one


def flaws_of(times_ns: Ints) -> Flaws:
    steps = np.diff(times_ns[times_ns != NO_TIME]).astype(np.float64)
    if not len(steps := steps[steps != 0]):
        return Flaws(0.0, 0.0)
    sizes = np.abs(steps)
    leaps = sizes[sizes > 1.5 * np.median(sizes)].sum() / sizes.sum()
    return Flaws(float(min((steps < 0).mean(), (steps > 0).mean())), float(leaps))


def is_clearly_better(own: Ints, other: Ints) -> bool:
    first, second = flaws_of(own), flaws_of(other)
    if first.reordered != second.reordered:
        return first.reordered < second.reordered
    return 1 - first.leaps > 1.1 * (1 - second.leaps)


def even_share(times_ns: Ints) -> float:
    """Of sorted times: the share of steps within a fifth of the usual one."""
    steps = np.diff(times_ns)
    usual = np.median(steps) if len(steps) else 0
    return float((np.abs(steps - usual) <= usual / 5).mean()) if usual else 0.0


def strays(times_ns: Ints) -> Flags:
    """A few rows that lie years from all others, as before a logger's clock is set."""
    known = times_ns != NO_TIME
    low, high = np.quantile(times_ns[known], [0.02, 0.98], method="nearest").astype(np.float64)
    reach = max(STRAY_NS, 20 * (high - low))
    found: Flags = known & ((times_ns < low - reach) | (times_ns > high + reach))
    return found
