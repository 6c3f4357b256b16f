"""A stream's last ticks, kept so that they can be marked as normal."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats, Ints


class History:
    """A ring. Each entry is a row that took a tick: its number, its time or NaN, and the values."""

    def __init__(self, ticks: int, channels: int) -> None:
        self._ring = np.full((ticks, 2 + channels), np.nan)
        self._count = 0

    def add(self, rows: Ints, times_s: Floats | None, values: Floats) -> None:
        size = len(self._ring)
        if len(rows) == 1:
            places: int | Ints = self._count % size
        else:
            rows = rows[-size:]
            values = values[-size:]
            times_s = None if times_s is None else times_s[-size:]
            places = (self._count + np.arange(len(rows))) % size
        entries = (
            self._ring[places, None]
            if isinstance(places, int)
            else np.empty((len(rows), self._ring.shape[1]))
        )
        entries[:, 0] = rows
        entries[:, 1] = np.nan if times_s is None else times_s
        entries[:, 2:] = values
        if not isinstance(places, int):
            self._ring[places] = entries
        self._count += len(rows)

    def entries(self) -> tuple[Ints, Floats, Floats]:
        """Oldest first: the rows' numbers, their times and their values."""
        size = len(self._ring)
        found = self._ring[np.arange(max(0, self._count - size), self._count) % max(size, 1)]
        return found[:, 0].astype(np.int64), found[:, 1].copy(), found[:, 2:].copy()
