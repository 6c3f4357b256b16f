"""What the other machines of a fleet do at each moment: their median, on a common scale.

Each moment is sorted once, whatever the number of machines. Arrays are (moments, machines,
channels), and NaN where a machine says nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.model.siblings import Siblings

AVERAGED_MOMENTS = (8, 256)  # a machine's quick and its slow distance from the fleet
MOST_GAP = 3.0  # on the fleet's scale, so that a gross fault is soon forgotten
BLOCK_MOMENTS = 32


class Agreed(NamedTuple):
    medians: Floats  # for each machine, of the others
    counts: Ints  # (moments, machines): of the others that had a value


class Consensus:
    """A machine that has strayed from the fleet has no say, so its fault moves no other."""

    def __init__(self, members: Sequence[Siblings]) -> None:
        self.period_s = max(own.period_s for own in members)
        self.channels = sorted({each.name for own in members for each in own.shared})
        table = np.full((4, len(members), len(self.channels)), np.nan)
        for member, own in enumerate(members):
            for name, *numbers in own.shared:
                table[:, member, self.channels.index(name)] = numbers
        self.centre, self.scale, self._limits = table[0], table[1], table[2:]
        self.distances = np.zeros(self._limits.shape)

    def moments_of(self, times_s: Floats) -> Ints:
        return moments_of(times_s, self.period_s)

    def agree(self, values: Floats) -> tuple[Agreed, Floats]:
        """Takes the next moments, in users' units. Also returns the voices, for `of_others`."""
        scaled = (values - self.centre) / self.scale
        averages = distances_from_fleet(scaled, self.distances)
        self.distances = averages[:, -1].copy()
        has_strayed = (np.abs(averages) > self._limits[:, None]).any(axis=0)
        voices = np.where(has_strayed, np.nan, scaled)
        return self.of_others(voices), voices

    def of_others(self, voices: Floats) -> Agreed:
        has_voice = np.isfinite(voices).any(axis=2)
        counts = has_voice.sum(axis=1, keepdims=True) - has_voice
        return Agreed(self.centre + self.scale * median_of_others(voices), counts)


def moments_of(times_s: Floats, period_s: float) -> Ints:
    """The edges lie off the round times, where loggers jitter."""
    return np.floor(times_s / period_s + 0.3).astype(np.int64)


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
    ends = (np.take_along_axis(ordered, own.clip(0), axis=1) for own in ((count - 1) // 2, count // 2))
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
