"""Gathers messages into rows. Channels may come one by one, out of order, or only on change."""

from __future__ import annotations

import bisect
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.detector import Detector
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import number
from calad_runtime.sources.dialect import Dialect
from calad_runtime.sources.interface import Message

WAIT_S = 1.0  # for the rest of a row
MOST_PENDING = 5000
MOST_FILLED_TICKS = 100_000


@dataclass
class Row:
    values: Floats
    given: Flags
    time_s: float | None
    touched_s: float = 0.0
    bookmark: Any = None


class Rows:
    """`repeats_values`: the source reports changes only. None: so does a tag that comes alone and
    never repeats its value."""

    def __init__(
        self, detector: Detector, *, repeats_values: bool | None, is_network: bool = False
    ) -> None:
        self._inputs, self._channels = detector.inputs, detector.spec.channels
        self._repeats, self._is_network = repeats_values, is_network
        self._period_s, self._window = detector.spec.period_s or 0.0, detector.window
        self._dialect = Dialect(None)
        self._pending: list[Row] = []
        self._standing = np.full(len(self._channels), np.nan)
        self._stands = np.full(len(self._channels), bool(repeats_values))
        self._is_periodic = np.full(len(self._channels), repeats_values is False)
        self._heard = np.full(len(self._channels), np.nan)
        self._origins: dict[int, list[str]] = {}
        self._last: Row | None = None
        self.bad_cells = self.folded = 0

    def add(self, message: Message) -> list[Row]:
        """The rows that are ready now. Raises ValueError for a message that cannot be read."""
        values, given = self._read(message)
        time_s = (
            message.time
            if message.time is None or type(message.time) is float
            else self._dialect.time_s(message.time)
        )
        if message.single and self._repeats is None:
            self._is_periodic |= given & (values == self._heard)
            self._heard[given] = values[given]
            self._stands = (self._stands | given) & ~self._is_periodic
        pending, ready = self._pending, []
        if time_s is not None and (message.single or self._is_network):
            place, joins = self._place_in_time(time_s, given)
        else:  # in order: it continues the last row, or ends it
            joins = (
                bool(pending)
                and pending[-1].time_s == time_s
                and (time_s is not None or (message.single and self._folds(given)))
            )
            ready = [] if joins else self.take(len(pending))
            place = len(pending) - joins
        if not joins:
            pending.insert(place, Row(values, given, time_s, time.monotonic()))
        row = pending[place]
        row.values[given], row.given = values[given], row.given | given
        row.touched_s = row.touched_s if time_s is None else time.monotonic()
        row.bookmark = message.bookmark
        is_whole = row.given.all() or (time_s is None and not message.single)
        return ready + self.take(place + 1 if is_whole else len(pending) - MOST_PENDING)

    def overdue(self) -> list[Row]:
        """Rows that have waited long enough; and ticks on which nothing has changed."""
        now_s, count = time.monotonic(), 0
        for row in self._pending:
            wait_s = max(
                WAIT_S,
                self._period_s if row.time_s is None else min(self._period_s / 2, 5 * WAIT_S),
            )
            if row.touched_s > now_s - wait_s:
                break
            count += 1
        if (
            count
            or self._pending
            or not (self._repeats and self._period_s and (last := self._last))
        ):
            return self.take(count)
        if now_s - last.touched_s < 2 * self._period_s + WAIT_S:
            return []
        time_s = None if last.time_s is None else last.time_s + self._period_s
        self._last = Row(
            self._standing.copy(), ~self._is_periodic, time_s, last.touched_s + self._period_s
        )
        return [self._last]

    def take(self, count: int = MOST_PENDING + 1) -> list[Row]:
        taken, rows = self._pending[: max(count, 0)], []
        del self._pending[: len(taken)]
        for row in taken:
            if self._stands.any():
                rows += self._unchanged_before(row)
                row.values = np.where(row.given | ~self._stands, row.values, self._standing)
                self._standing = np.where(self._stands, row.values, np.nan)
                is_late = self._last and (row.time_s or 0) < (self._last.time_s or 0)
                self._last = self._last if is_late else row
            rows.append(row)
        return rows

    def lose_link(self) -> list[Row]:
        """Nothing stands any more. Returns what was waiting."""
        rows, self._last = self.take(), None
        self._standing[:] = self._heard[:] = np.nan
        return rows

    def _read(self, message: Message) -> tuple[Floats, Flags]:
        values, given = np.full(len(self._channels), np.nan), np.zeros(len(self._channels), bool)
        for name, value in message.values.items():
            if (place := self._inputs.place_of(name)) is None:
                continue
            self._check_origin(place, message.origin)
            given[place] = value != ""
            try:
                values[place] = number(value, self._channels[place])
            except (TypeError, ValueError, OverflowError):
                self.bad_cells += 1
        return values, given

    def _check_origin(self, place: int, origin: str) -> None:
        """A sender may be renamed. But two that take turns are two machines."""
        origins = self._origins.setdefault(place, [origin])
        if origin == origins[-1]:
            return
        if origin in origins:
            raise InputError(
                f"{self._channels[place].name!r} comes from both {origin!r} and {origins[-1]!r}, "
                "which would mix two machines. "
                "Narrow the source to one, or list them in a site file."
            )
        origins[:] = [*origins[-1000:], origin]

    def _place_in_time(self, time_s: float, given: Flags) -> tuple[int, bool]:
        """It joins a row within half a period, unless that has one of its channels already."""
        pending, reach_s = self._pending, self._period_s / 2
        first = bisect.bisect_left(pending, time_s - reach_s, key=_time_of)
        for place in range(first, bisect.bisect_right(pending, time_s + reach_s, key=_time_of)):
            if pending[place].time_s == time_s or not (pending[place].given & given).any():
                return place, True
        return bisect.bisect_right(pending, time_s, key=_time_of), False

    def _folds(self, given: Flags) -> bool:
        """Without times, a repeated channel starts a row only if the model has no clock."""
        repeats = bool((self._pending[-1].given & given).any())
        self.folded += repeats and bool(self._period_s)
        return not repeats or bool(self._period_s)

    def _unchanged_before(self, row: Row) -> list[Row]:
        """A broker's link says nothing of the sender's, so there a long pause stays a gap."""
        if (
            not (self._last and self._period_s)
            or row.time_s is None
            or (since_s := self._last.time_s) is None
        ):
            return []
        ticks = round((row.time_s - since_s) / self._period_s)
        if ticks > (MOST_FILLED_TICKS if self._repeats else self._window):
            return []
        return [
            Row(self._standing, self._stands, since_s + i * self._period_s) for i in range(1, ticks)
        ]


def _time_of(row: Row) -> float:
    return -math.inf if row.time_s is None else row.time_s
