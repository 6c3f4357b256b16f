"""Gathers messages into rows. Channels may come one by one, and out of order."""

from __future__ import annotations

import bisect
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.detector import Detector
from calad_runtime.inputs import one_time_s, seconds
from calad_runtime.links.interface import Message

WAIT_S = 1.0  # for the rest of a row
MOST_PENDING = 5000


@dataclass
class Row:
    values: Floats
    given: Flags
    time_s: float | None
    touched_s: float = 0.0
    bookmark: Any = None


class Rows:
    def __init__(self, detector: Detector, *, repeats_values: bool) -> None:
        self._inputs, self._repeats = detector.inputs, repeats_values
        self._half_period_s = (detector.spec.period_s or 0) / 2
        self._pending: list[Row] = []
        self._standing = np.full(len(detector.channels), np.nan)

    def add(self, message: Message) -> list[Row]:
        """The rows that are ready now. Raises ValueError for a message that cannot be read."""
        values, given = self._inputs.values(message.values), np.zeros(len(self._standing), bool)
        if values.ndim != 1:
            raise ValueError("a value is a list")
        given[
            [place for name in message.values if (place := self._inputs.place_of(name)) is not None]
        ] = True
        time_s, ready, pending = _time_s(message.time), [], self._pending
        if time_s is not None and message.single:
            place = bisect.bisect_left(
                pending, time_s - self._half_period_s, key=lambda row: row.time_s or -math.inf
            )
            joins = (
                place < len(pending)
                and (pending[place].time_s or 0) <= time_s + self._half_period_s
            )
        else:  # in order: it continues the last row, or ends it
            joins = bool(pending) and pending[-1].time_s == time_s
            joins = joins and (
                time_s is not None or (message.single and not (pending[-1].given & given).any())
            )
            ready = [] if joins else self.take(len(pending))
            place = len(pending) - joins
        if not joins:
            pending.insert(place, Row(values, given, time_s))
        row = pending[place]
        row.values[given], row.given = values[given], row.given | given
        row.touched_s, row.bookmark = time.monotonic(), message.bookmark
        is_whole = row.given.all() or (time_s is None and not message.single)
        return ready + self.take(place + 1 if is_whole else len(pending) - MOST_PENDING)

    def overdue(self) -> list[Row]:
        deadline_s = time.monotonic() - max(WAIT_S, min(self._half_period_s, 5 * WAIT_S))
        return self.take(
            next(
                (i for i, row in enumerate(self._pending) if row.touched_s > deadline_s),
                len(self._pending),
            )
        )

    def take(self, count: int = MOST_PENDING + 1) -> list[Row]:
        rows = self._pending[: max(count, 0)]
        del self._pending[: len(rows)]
        for row in rows if self._repeats else ():
            row.values = self._standing = np.where(row.given, row.values, self._standing)
        return rows


def _time_s(given: Any) -> float | None:
    """Epoch times come in any unit from seconds to nanoseconds."""
    if given is None:
        return None
    try:
        time_s = one_time_s(given)
    except (TypeError, OverflowError) as error:
        raise ValueError("its time is no number and no text") from error
    per_second = 1e9 if time_s > 1e17 else 1e6 if time_s > 1e14 else 1e3 if time_s > 1e11 else 1
    return float(seconds(time_s / per_second, 1)[0])
