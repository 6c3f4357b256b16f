"""Tells, by shape alone, whether a column names the source of each row: a tag, or a machine."""

from __future__ import annotations

import numpy as np

from calad_edge.data.reading.evenness import even_share
from calad_edge.data.table import NANOSECONDS
from calad_runtime.arrays import Floats, Ints

LEAST_ROWS_EACH = 4
SHARED = 0.2  # of the rows, that have the time of another
SWITCHING = 0.3  # a state lasts for rows; sources take turns
EVEN = 0.8
STAMP_STEPS_NS = [seconds * NANOSECONDS for seconds in (1, 60, 3600, 86_400)]


def names_sources(
    key: Ints, times_ns: Ints, values: Floats, *, is_text: bool, may_count: bool
) -> bool:
    """`key` numbers the column's distinct cells. `values` is (rows, some channels).

    `may_count`: its numbers start at 0 or 1.
    """
    count = len(np.unique(key))
    if not 1 < count <= len(key) / LEAST_ROWS_EACH:
        return False
    in_time, by_source = np.argsort(times_ns, kind="stable"), np.lexsort((times_ns, key))
    same_key = np.diff(key[by_source]) == 0
    own_steps = np.diff(times_ns[by_source])[same_key]
    shared, shared_within = (np.diff(times_ns[in_time]) == 0).mean(), (own_steps == 0).mean()
    gain = _jumpiness(values[in_time]) / max(_jumpiness(values[by_source]), 1e-12)
    switching = (np.diff(key[in_time]) != 0).mean()
    if _follow_each_other(key, times_ns):
        return True
    if shared > SHARED and shared_within < shared / 2 and switching > SWITCHING:
        return not may_count or gain > 0.8  # else it counts the rows within one stamp
    if shared > SHARED and switching > SWITCHING and gain > 2:
        return True
    is_each_even = even_share(np.r_[0, np.cumsum(own_steps)]) > EVEN
    is_all_even = even_share(times_ns[in_time]) > EVEN
    if is_text:
        return bool(switching > SWITCHING and (is_each_even or (gain > 2 and not is_all_even)))
    return bool(switching > SWITCHING and not is_all_even and (is_each_even or gain > 4))


def _follow_each_other(key: Ints, times_ns: Ints) -> bool:
    """Each source's rows lie together, and the time starts again with the next."""
    changes, steps = np.diff(key) != 0, np.diff(times_ns)
    if changes.sum() >= 2 * len(np.unique(key)) or changes.all():
        return False
    direction = np.sign(np.sign(steps[~changes]).sum())
    within, between = (direction * steps[where] < 0 for where in (~changes, changes))
    return bool(within.mean() < 0.01 and between.mean() >= 0.5 and within.sum() <= between.sum())


def _jumpiness(values: Floats) -> float:
    jumps = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    spread = np.array(
        [own[np.isfinite(own)].std() if np.isfinite(own).any() else 0 for own in values.T]
    )
    return float((jumps.mean(axis=0) / np.maximum(spread, 1e-12)).sum())


def is_faster_than_stamps(times_ns: Ints, values: Floats) -> bool:
    """Whether rows, in order, share a stamp because it lacks their seconds or their fraction."""
    steps = np.diff(times_ns)
    same = steps == 0
    if (steps < 0).mean() > 0.01 or same.mean() < SHARED or same.all():
        return False
    if np.median(steps[steps > 0]) not in STAMP_STEPS_NS:
        return False
    differ = np.count_nonzero(np.abs(np.diff(values, axis=0)) > 0, axis=1) > 0
    rows_each = max(2, round(1 / (1 - same.mean())))
    apart = np.concatenate([values[first::rows_each] for first in range(rows_each)])
    # If rows a stamp apart are far more alike than neighbours, sources take turns.
    return bool(differ[same].mean() > SHARED and _jumpiness(values) < 1.5 * _jumpiness(apart))


def spread_out(times_ns: Ints) -> Ints:
    """The rows of each stamp, evenly until the next."""
    firsts = np.flatnonzero(np.diff(times_ns, prepend=times_ns[0] - 1))
    counts = np.diff(firsts, append=len(times_ns))
    step_ns = int(np.median(np.diff(times_ns[firsts]))) if len(firsts) > 1 else NANOSECONDS
    place = np.arange(len(times_ns)) - firsts.repeat(counts)
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], int(np.median(counts)))  # these may be cut short
    place[: counts[0]] += (slots[0] - counts[0]) * (len(counts) > 1)
    spread_ns: Ints = times_ns + place * step_ns // slots.repeat(counts) // 1000 * 1000
    return spread_ns
