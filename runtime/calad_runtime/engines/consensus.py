"""What the other machines of a fleet do at each moment: their median, on a common scale.

Each moment is sorted once, whatever the number of machines. Arrays are (moments, machines,
channels), and NaN where a machine says nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.model.files import Arrays
from calad_runtime.model.siblings import Siblings

AVERAGED_MOMENTS = (8, 256)  # a machine's quick and its slow distance from the fleet
MOST_GAP = 3.0  # on the fleet's scale, so that a gross fault is soon forgotten
MOMENT_LEAD = 0.3  # periods before a round time, so that a logger's jitter crosses no edge
OPEN_MOMENTS = 2  # the latest, to which a machine can still add
KEPT_MOMENTS = 4096  # before them: a late machine still learns what the others did
BLOCK_MOMENTS, BLOCK_CELLS = 32, 2_000_000


class Consensus:
    """A machine that has strayed from the fleet has no say, so its fault moves no other."""

    STATE = ("distances", "open_moments", "open_values", "kept_moments", "kept")

    def __init__(self, members: Sequence[Siblings]) -> None:
        self.period_s = max((own.period_s for own in members), default=1.0)
        self.channels = sorted({each.name for own in members for each in own.shared})
        column = {name: place for place, name in enumerate(self.channels)}
        self.places = [np.array([column[each.name] for each in own.shared], int) for own in members]
        table = np.full((4, len(members), len(self.channels)), np.nan)
        for member, own in enumerate(members):
            table[:, member, self.places[member]] = np.reshape(
                [s[1:] for s in own.shared], (-1, 4)
            ).T
        self.centre, self.scale, self._limits = table[0], table[1], table[2:]
        self.distances = np.zeros(self._limits.shape)  # before the open moments
        self.open_moments, self.kept_moments = np.zeros((2, 0), np.int64)
        self.open_values = np.zeros((0, *self.centre.shape))
        self.kept = np.zeros((0, len(self.channels) + 1))  # the median of all, and their number

    def push(self, rows: Mapping[int, tuple[Floats, Floats]]) -> dict[int, Floats]:
        """Takes each member's values of its shared channels, and their times.

        For each row, it returns what the others suggest for those channels, and how many they are.
        """
        members = np.repeat(list(rows), [len(times_s) for _, times_s in rows.values()]).astype(int)
        moments = moments_of(
            np.concatenate([[], *(own for _, own in rows.values())]), self.period_s
        )
        values, ends = np.full((len(members), len(self.channels)), np.nan), [0]
        for member, (own, _) in rows.items():
            ends.append(ends[-1] + len(own))
            values[ends[-2] : ends[-1], self.places[member]] = own
        scaled = (values - self.centre[members]) / self.scale[members]
        found = self._of_others(members, moments, np.where(np.isfinite(scaled), scaled, np.nan))
        found[:, :-1] = self.centre[members] + self.scale[members] * found[:, :-1]
        return {
            member: found[first:end, [*self.places[member], -1]]
            for member, first, end in zip(rows, ends, ends[1:], strict=False)
        }

    def state(self) -> Arrays:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, arrays: Arrays) -> None:
        vars(self).update({name: arrays[name].copy() for name in self.STATE})

    def _of_others(self, members: Ints, moments: Ints, scaled: Floats) -> Floats:
        found = np.empty((len(members), len(self.channels) + 1))
        is_late = np.isin(moments, self.kept_moments)
        if is_late.any():
            order = self.kept_moments.argsort()
            found[is_late] = self.kept[
                order[self.kept_moments.searchsorted(moments[is_late], sorter=order)]
            ]
        due = np.flatnonzero(~is_late)
        due = due[moments[due].argsort(kind="stable")]
        firsts = np.flatnonzero(np.diff(moments[due], prepend=moments[due[:1]] - 1))
        for rows in np.split(due, firsts[:: 1 + BLOCK_CELLS // (1 + self.centre.size)][1:]):
            found[rows] = self._agree(members[rows], moments[rows], scaled[rows])
        return found

    def _agree(self, members: Ints, moments: Ints, scaled: Floats) -> Floats:
        each = np.union1d(self.open_moments, moments)
        if not len(moments):
            return np.zeros((0, len(self.channels) + 1))
        grid, at = np.full((len(each), *self.centre.shape), np.nan), each.searchsorted(moments)
        grid[each.searchsorted(self.open_moments)] = self.open_values
        rows, channels = np.nonzero(np.isfinite(scaled))
        grid[at[rows], members[rows], channels] = scaled[rows, channels]
        averages = distances_from_fleet(grid, self.distances)
        voices = np.where((np.abs(averages) > self._limits[:, None]).any(axis=0), np.nan, grid)
        # One more machine, which never speaks, hears all the others.
        voices = np.concatenate([voices, np.full_like(voices[:, :1], np.nan)], axis=1)
        has_voice = np.isfinite(voices).any(axis=2)
        found = np.dstack([median_of_others(voices), has_voice.sum(1, keepdims=True) - has_voice])
        if closed := max(len(each) - OPEN_MOMENTS, 0):
            self.distances = averages[:, closed - 1].copy()
            self.kept_moments = np.r_[self.kept_moments, each[:closed]][-KEPT_MOMENTS:]
            self.kept = np.r_[self.kept, found[:closed, -1]][-KEPT_MOMENTS:]
        self.open_moments, self.open_values = each[closed:], grid[closed:].copy()
        return np.asarray(found[at, members])


def moments_of(times_s: Floats, period_s: float) -> Ints:
    return np.floor(times_s / period_s + MOMENT_LEAD).astype(np.int64)


def median_of_others(values: Floats) -> Floats:
    ordered, is_known = np.sort(values, axis=1), np.isfinite(values)
    others = is_known.sum(axis=1, keepdims=True) - is_known

    def nth(places: Ints) -> Floats:
        """Of the others. From a machine's own value on, they lie one place further."""
        at, after = (
            np.take_along_axis(ordered, own.clip(0, values.shape[1] - 1), axis=1)
            for own in (places, places + 1)
        )
        return np.where(at >= values, after, at)

    return np.where(others > 0, (nth((others - 1) // 2) + nth(others // 2)) / 2, np.nan)


def distances_from_fleet(scaled: Floats, before: Floats) -> Floats:
    """The quick and the slow average at each moment. Two machines cannot tell who has strayed."""
    ordered, count = np.sort(scaled, axis=1), np.isfinite(scaled).sum(axis=1, keepdims=True)
    ends = (
        np.take_along_axis(ordered, own.clip(0), axis=1) for own in ((count - 1) // 2, count // 2)
    )
    gaps = (scaled - sum(ends) / 2).clip(-MOST_GAP, MOST_GAP)
    is_known = np.isfinite(gaps) & (count > 2)
    rates = is_known / np.reshape(AVERAGED_MOMENTS, (-1, 1, 1, 1))
    averages, gaps = np.empty(rates.shape), np.where(is_known, gaps, 0)
    for first in range(0, len(scaled), BLOCK_MOMENTS):  # in longer ones, `kept` would underflow
        own = slice(first, first + BLOCK_MOMENTS)
        kept = np.cumprod(1 - rates[:, own], axis=1)
        pulls = np.cumsum(rates[:, own] * gaps[own] / kept, axis=1)
        averages[:, own] = kept * (before[:, None] + pulls)
        before = averages[:, own][:, -1]
    return averages
