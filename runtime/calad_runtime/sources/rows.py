"""Gathers messages into rows. Channels may come one by one, out of order, or only on change."""

from __future__ import annotations

import bisect
import math
import time

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.detector import Detector
from calad_runtime.model.inputs import LATEST_S, number
from calad_runtime.sources.dialect import Dialect
from calad_runtime.sources.interface import Message
from calad_runtime.sources.senders import Senders
from calad_runtime.sources.timeline import Row, Timeline

WAIT_S = 1.0  # for the rest of a row
EARLIEST_S = -6e10  # no date lies before the year 1
MOST_PENDING = 5000
MOST_FILLED_TICKS = 100_000
# Nothing has changed only once a gateway that gathers its changes would have sent them.
LEAST_LAG_S, MOST_LAG_S = 30.0, 3600.0


class Rows:
    """`repeats_values`: the source reports changes only. None: so does a tag that comes alone and
    never repeats its value."""

    def __init__(
        self, detector: Detector, *, repeats_values: bool | None, is_network: bool = False
    ) -> None:
        self._inputs, self._channels = detector.inputs, detector.spec.channels
        self._repeats, self._is_network = repeats_values, is_network
        self._period_s, self._window = detector.spec.period_s or 0.0, detector.window
        self._own_count = detector.spec.own_count
        self._dialect = Dialect(None)
        self._pending: list[Row] = []
        self._standing = np.full(len(self._channels), np.nan)
        self._stands = np.full(len(self._channels), bool(repeats_values))
        self._is_periodic = np.full(len(self._channels), repeats_values is False)
        self._heard = np.full(len(self._channels), np.nan)
        self._is_context = np.array([own.role == "context" for own in self._channels])
        self._senders, self.timeline = Senders(detector.channels), Timeline(detector.spec)
        self._last: Row | None = None
        self._lag_s, self._is_assumed = max(LEAST_LAG_S, self._period_s + WAIT_S), False
        self.bad_cells = self.folded = 0

    @property
    def ticks_on(self) -> bool:
        """Its link is alive and reports only changes, so silence means that nothing has changed."""
        return bool(self._repeats and self._period_s and self._last)

    def add(self, message: Message) -> list[Row]:
        """The rows that are ready now. Raises ValueError for a message that cannot be read."""
        values, given = self._read(message)
        time_s = (
            message.time
            if message.time is None or type(message.time) is float
            else self._dialect.time_s(message.time)
        )
        if time_s is not None and not EARLIEST_S < time_s < LATEST_S:
            raise ValueError(f"{time_s:g} s is out of range as a time")
        if message.age == "retained":
            return self._let_stand(values, given)
        is_passed = message.age == "repeat" and self.timeline.has_passed(time_s)
        if is_passed and self.timeline.judge(Row(values, given, time_s)) != "fills":
            return []
        if self._repeats is None and not message.single:
            self._stands &= ~given
        elif self._repeats is None:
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
        row.bookmark, row.is_snapshot = message.bookmark, message.age == "snapshot"
        is_whole = row.given[: self._own_count].all() or (time_s is None and not message.single)
        is_whole = is_whole and not row.is_snapshot  # stored values from before it may follow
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
        if self._pending:
            return self.take(count)
        rows = []
        while self.ticks_on and (last := self._last):
            if now_s - last.touched_s < self._period_s + self._lag_s:
                break
            time_s = None if last.time_s is None else last.time_s + self._period_s
            if time_s is not None and last.is_snapshot:
                time_s = max(time_s, time.time() - self._lag_s)
            touched_s, self._is_assumed = last.touched_s + self._period_s, True
            self._last = Row(self._standing.copy(), ~self._is_periodic, time_s, touched_s)
            self.timeline.note(self._last)
            rows.append(self._last)
        return rows

    def take(self, count: int | None = None) -> list[Row]:
        """The oldest rows that wait; without a count, all."""
        taken, rows = self._pending[: None if count is None else max(count, 0)], []
        del self._pending[: len(taken)]
        for row in taken:
            if row.is_snapshot and self.timeline.has_passed(row.time_s):
                row.time_s, self._last = self.timeline.newest_s, None
                self._with_standing(row)
            else:
                rows += self._go_on(self.timeline.admit(row))
        return rows + (self._go_on(self.timeline.release()) if count is None else [])

    def _go_on(self, admitted: list[Row]) -> list[Row]:
        rows = []
        for row in admitted:
            if row.is_late:
                row.stands = self._stands.copy() if self._stands.any() else None
                rows.append(row)
                continue
            self._last = self._last if (stands := np.count_nonzero(self._stands)) else None
            for own in self._with_standing(row) if stands else [row]:
                self.timeline.note(own)
                rows.append(own)
        return rows

    def _with_standing(self, row: Row) -> list[Row]:
        """The row with the values that stand, after the ticks on which nothing changed."""
        late_s = (self._last.time_s or 0) - (row.time_s or 0) if self._last else 0
        if self._is_assumed and 0 < late_s < MOST_LAG_S:
            self._lag_s = min(self._lag_s + 2 * late_s, MOST_LAG_S)
        rows, self._is_assumed = [] if row.follows_jump else self._unchanged_before(row), False
        row.values = np.where(row.given | ~self._stands, row.values, self._standing)
        self._standing = np.where(self._stands, row.values, np.nan)
        self._last = self._last if late_s > 0 and not row.follows_jump else row
        return [*rows, row]

    def _let_stand(self, values: Floats, given: Flags) -> list[Row]:
        """An old value makes no row. It counts only where values are known to stand."""
        stands = given & ~self._is_periodic & (self._is_context | bool(self._repeats))
        self._standing, self._stands = (
            np.where(stands, values, self._standing),
            self._stands | stands,
        )
        return []

    def unscored(self) -> list[Row]:
        """Those that wait for more channels, or for others to agree with their clock."""
        return [*self.timeline.held, *self._pending]

    def resume(self, rows: list[Row]) -> None:
        self._pending = rows + self._pending

    def take_over(self, other: Rows) -> None:
        """For a new model of the same channels: what stood still stands."""
        self._standing, self._stands, self._last = other._standing, other._stands, other._last

    def lose_link(self) -> list[Row]:
        """Nothing stands any more. Returns what was waiting."""
        rows, self._last = self.take(len(self._pending)), None
        self._standing[:] = self._heard[:] = np.nan
        return rows

    def _read(self, message: Message) -> tuple[Floats, Flags]:
        values, given, places = [math.nan] * len(self._channels), [False] * len(self._channels), []
        for name, value in message.values.items():
            if (place := self._inputs.place_of(name)) is None:
                continue
            places.append(place)
            given[place] = value != ""
            try:
                values[place] = (
                    value if type(value) is float else number(value, self._channels[place])
                )
            except (TypeError, ValueError, OverflowError):
                self.bad_cells += 1
        if message.age != "retained":
            self._senders.admit(message.origin, places)
        return np.array(values, np.float64), np.array(given)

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
        """A long pause is filled only as far as we saw the sender's link alive in it."""
        if (
            not (self._last and self._period_s)
            or row.time_s is None
            or (since_s := self._last.time_s) is None
        ):
            return []
        ticks = round((row.time_s - since_s) / self._period_s)
        seen_s = row.touched_s - self._last.touched_s + self._lag_s if self._repeats else 0
        if ticks > min(self._window + max(seen_s, 0) / self._period_s, MOST_FILLED_TICKS):
            return []
        return [
            Row(self._standing, self._stands, since_s + i * self._period_s) for i in range(1, ticks)
        ]


def _time_of(row: Row) -> float:
    return -math.inf if row.time_s is None else row.time_s
