"""A stream's last ticks, kept so that they can be marked as normal."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats, Ints


class History:
    """A ring. Each entry is a row that took a tick: its number, its time or NaN, and the values.

    The compiled core writes to the same two arrays.
    """

    def __init__(self, ticks: int, channels: int) -> None:
        self.ring = np.full((ticks, 2 + channels), np.nan)
        self.count = np.zeros(1, np.int64)

    def add(self, rows: Ints, times_s: Floats | None, values: Floats) -> None:
        size = len(self.ring)
        entries = np.c_[rows, np.full(len(rows), np.nan) if times_s is None else times_s, values]
        self.ring[(self.count + np.arange(len(rows)))[-size:] % size] = entries[-size:]
        self.count += len(rows)

    def entries(self) -> tuple[Ints, Floats, Floats]:
        """Oldest first: the rows' numbers, their times and their values."""
        size, count = len(self.ring), int(self.count[0])
        found = self.ring[np.arange(max(0, count - size), count) % max(size, 1)]
        return found[:, 0].astype(np.int64), found[:, 1].copy(), found[:, 2:].copy()
