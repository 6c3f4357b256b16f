"""Scores a machine's rows in the order of their times, also when they come in another.

At a gap, the stream's state goes into the record as a checkpoint. A late row that fills the gap
takes the stream back there, and the recorded rows are scored again with it. After a gap or a late
row, rows wait for a moment, so that a burst of stored rows costs one such pass.
"""

from __future__ import annotations

import bisect
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.events import QUIET_ROWS
from calad_runtime.engines.result import Result
from calad_runtime.site.keeper import Keeper
from calad_runtime.site.record.reader import Recorded
from calad_runtime.sources.timeline import Row, Verdict
from calad_runtime.streams import Stream

HOLE_PERIODS = 1.5  # between two rows: one is missing
MOST_LATE_S, MOST_LATE_ROWS = 14 * 86_400, 100_000  # behind the newest row
CHECKPOINT_ROWS = MOST_LATE_ROWS // 8  # between two, at least
FIRST_ROWS = 512  # a stream that has seen no more can still be given older ones
QUIET_S, MOST_WAIT_S, MOST_WAITING_ROWS = 1.0, 5.0, 4096
DISPROVED = "rows that came late do not show it"
PUT_CHECKPOINT = "REPLACE INTO checkpoints VALUES (?, ?, ?)"
DROP_CHECKPOINTS = "DELETE FROM checkpoints WHERE machine = ? AND row < ?"


class Scoring:
    def __init__(
        self, detector: Detector, keeper: Keeper, history_rows: int, show: Callable[[Result], None]
    ) -> None:
        self._detector, self._keeper, self._show = detector, keeper, show
        self._journal, self._track = keeper.journal, keeper.journal.track
        self._hole_s = HOLE_PERIODS * (detector.spec.period_s or math.inf)
        self.stream: Stream = detector.stream(history_rows=history_rows)
        keeper.stream = self.stream
        self._journal.listen_to(detector, self.stream)
        self.waiting: list[Row] = []
        self.filled_rows = self.unplaced_rows = 0
        self._ahead: list[Row] = []  # those of them that came in order, since any jump
        self._ready, self._has_jumped, self._stirred_s = 0, False, 0.0
        self._began_s: float | None = None  # when the rows after the ready ones began to wait
        self._newest_s = self._filling_s = -math.inf
        self._recorded: Recorded | None = None  # the latest rows, once they are needed

    @property
    def _checkpoints(self) -> list[tuple[int, float | None]]:
        """The stream's rows before each, and its newest time then."""
        return self._keeper.facts.setdefault("checkpoints", [])  # type: ignore[no-any-return]

    def judge(self, row: Row) -> Verdict:
        """Of a row that is no newer than the newest."""
        time_s, newest_s = (
            row.time_s or 0.0,
            self._newest_s if self.waiting else self.stream.newest_s,
        )
        is_next = abs(time_s - self._filling_s) < self._hole_s  # to the late row before it
        if time_s < newest_s - MOST_LATE_S or (time_s == newest_s and not is_next):
            return None
        if self._hole_s == math.inf or not (found := self._around(time_s)):
            return None
        before_s, after = found
        if after.time_s == time_s:
            if not np.array_equal(after.values[row.given], row.values[row.given], equal_nan=True):
                return None
        elif not is_next and (after.time_s or 0) - before_s <= self._hole_s:
            return None
        self._filling_s = time_s
        return "repeats" if after.time_s == time_s else "fills"

    def add(self, rows: list[Row]) -> None:
        for row in rows:
            newest_s = self._newest_s if self.waiting else self.stream.newest_s
            if row.time_s is None or row.follows_jump:
                self._ahead, self._has_jumped, newest_s = [], True, -math.inf
            elif row.is_late or row.time_s - self._hole_s > newest_s > -math.inf:
                self._stirred_s = time.monotonic()
                self._began_s = self._stirred_s if self._began_s is None else self._began_s
            self._newest_s = newest_s
            if row.time_s is not None and row.time_s > newest_s:
                self._newest_s = row.time_s
                self._ahead.append(row)
            self.waiting.append(row)
            self._ready += self._began_s is None

    def go_on(self, *, insists: bool = False) -> None:
        """Scores the rows before any gap, and those after it once they have waited long enough."""
        self._recorded = self._recorded if self.waiting else None
        if self._ready:
            ready, self.waiting = self.waiting[: self._ready], self.waiting[self._ready :]
            self._ready = 0
            self._push(ready)
        if self._began_s is not None:
            due_s = min(self._stirred_s + QUIET_S, self._began_s + MOST_WAIT_S)
            if insists or time.monotonic() > due_s or len(self.waiting) >= MOST_WAITING_ROWS:
                self._release()
        if not self.waiting:
            self._ahead, self._has_jumped, self._began_s = [], False, None

    def forget_checkpoints(self) -> None:
        self._drop_checkpoints(len(self._checkpoints))

    def _release(self) -> None:
        rows, self.waiting = self.waiting, []
        bookmark = next((row.bookmark for row in reversed(rows) if row.bookmark), None)
        is_rescored = False
        for block in _blocks(rows):
            late = [row for row in block if row.is_late]
            reached_s = -math.inf if block[0].follows_jump else self.stream.newest_s
            older = [row for row in late if (row.time_s or 0) <= reached_s]
            is_rescored |= bool(older) and self._rescore(older)
            newer = [row for row in block if not row.is_late or (row.time_s or 0) > reached_s]
            self.filled_rows += len(late) - len(older)
            if late:
                stands = any(row.stands is not None for row in late)
                newer = _in_order(newer, self._values_of(self.stream.rows - 1) if stands else None)
            self._push(newer, has_gaps=True)
        if bookmark:
            self._keeper.facts["source"] = bookmark
        if is_rescored:
            self._keeper.save_or_say()

    def _push(self, rows: list[Row], *, has_gaps: bool = False) -> None:
        stream = self.stream
        for block in _blocks(rows):
            if block[0].follows_jump:
                stream.restart_clock()
                self._keeper.facts["jumped_to_s"] = block[0].time_s
            if block[0].follows_jump or block[0].time_s is None:
                self.forget_checkpoints()
            elif has_gaps or not stream.rows:
                self._add_checkpoint()
            values = np.array([row.values for row in block])
            times_s = None if block[0].time_s is None else np.array([row.time_s for row in block])
            result = self._score(values, times_s)
            if block[-1].bookmark:
                self._keeper.facts["source"] = block[-1].bookmark
            self._journal.tell(result)
            self._show(result)

    def _score(self, values: Floats, times_s: Floats | None) -> Result:
        first_row, self._recorded = self.stream.rows, None
        if len(values) == 1:
            result = self.stream.push(values[0], None if times_s is None else float(times_s[0]))
        else:
            result = self.stream.push(values, times_s)
        self._track.add_rows(first_row, times_s, result.score / result.threshold, values)
        if times_s is not None:
            self._track.add_trend(self.stream, float(times_s[-1]))
        return result

    def _rescore(self, late: list[Row]) -> bool:
        """Returns whether it could: the record must hold the checkpoint and all rows since."""
        stream, track, first_s = self.stream, self._track, min(row.time_s or 0 for row in late)
        row = (self._checkpoint_before(first_s) or (-1,))[0]
        past = track.rows_from(track.first_row + row) if track.recorder.flush() else None
        state = track.recorder.read(lambda own: own.checkpoint(track.machine, row))
        if row < 0 or not past or len(past.rows) != stream.rows - row or (row and not state):
            self.unplaced_rows += len(late)
            return False
        before = self._values_of(row - 1)
        stream.from_bytes(state or self._detector.stream(history_rows=0).to_bytes())
        self._checkpoints[:] = [own for own in self._checkpoints if own[0] <= row]
        track.forget_from(track.first_row + row)
        same = int(np.maximum.accumulate(past.times_s).searchsorted(first_s))
        if same:  # all that these show has been told
            self._score(past.values[:same], past.times_s[:same])
            self._add_checkpoint()
        since_row = track.first_row + stream.rows - QUIET_ROWS
        closed = track.recorder.read(lambda own: own.closed_since(track.machine, since_row))
        given = np.ones(past.values.shape[1], bool)
        again = map(Row, past.values[same:], [given] * len(past.rows), past.times_s[same:].tolist())
        rows = _in_order([*again, *late], past.values[same - 1] if same else before)
        result = self._score(
            np.array([own.values for own in rows]), np.array([own.time_s for own in rows])
        )
        self._journal.take_over(DISPROVED, [result], closed or ())
        self._show(result)
        self.filled_rows += len(late)
        return True

    def _values_of(self, row: int) -> Floats | None:
        track = self._track
        past = row >= 0 and track.recorder.flush() and track.rows_from(track.first_row + row)
        return past.values[0] if past and len(past.rows) else None

    def _around(self, time_s: float) -> tuple[float, Row] | None:
        """The time of the row before, and the row at or after it; if a row can still go there."""
        ahead, stream = self._ahead, self.stream
        place = bisect.bisect_left(ahead, time_s, key=lambda row: row.time_s or 0)
        if place or self._has_jumped:
            is_inside = 0 < place < len(ahead)
            return (ahead[place - 1].time_s or 0, ahead[place]) if is_inside else None
        is_young = stream.rows + len(ahead) <= FIRST_ROWS
        if time_s > stream.newest_s:
            return (stream.newest_s, ahead[0]) if ahead and (stream.rows or is_young) else None
        if not (checkpoint := self._checkpoint_before(time_s)) or not (
            past := self._past(time_s, checkpoint[0])
        ):
            return None
        place = int(past.times_s.searchsorted(time_s))
        before_s = float(past.times_s[place - 1]) if place else checkpoint[1]
        if place == len(past.rows) or (
            before_s is None and not is_young and past.times_s[0] > time_s
        ):
            return None
        after = Row(past.values[place], np.zeros(0, bool), float(past.times_s[place]))
        return -math.inf if before_s is None else before_s, after

    def _past(self, time_s: float, first_row: int) -> Recorded | None:
        """The recorded rows from before that time on, without those that the stream ignored."""
        track, rows, count = self._track, self.stream.rows, 16
        while not (
            (past := self._recorded)
            and (past.times_s[0] < time_s or past.rows[0] <= track.first_row + first_row)
        ):
            count = min(16 * count, rows - first_row)
            found = (
                track.rows_from(track.first_row + rows - count) if track.recorder.flush() else None
            )
            if not (found and len(found.rows) == count > 0 and np.isfinite(found.times_s).all()):
                return None
            self._recorded = found.part(found.times_s == np.fmax.accumulate(found.times_s))
        return past

    def _checkpoint_before(self, time_s: float) -> tuple[int, float | None] | None:
        self._expire()
        fitting = [own for own in self._checkpoints if own[1] is None or own[1] < time_s]
        return fitting[-1] if fitting else None

    def _add_checkpoint(self) -> None:
        self._expire()
        row, machine, known = self.stream.rows, self._track.machine, self._checkpoints
        if not known or row >= known[-1][0] + CHECKPOINT_ROWS:
            known.append((row, self.stream.newest_s if row else None))
            if row:
                values = machine, row, self.stream.to_bytes()
                self._track.recorder.put(("checkpoint", machine, row), PUT_CHECKPOINT, values)

    def _expire(self) -> None:
        oldest_row = self.stream.rows - MOST_LATE_ROWS - CHECKPOINT_ROWS
        self._drop_checkpoints(sum(row < oldest_row for row, _ in self._checkpoints))

    def _drop_checkpoints(self, count: int) -> None:
        if count:
            values = self._track.machine, self._checkpoints[count - 1][0] + 1
            self._track.recorder.put(("checkpoints", *values), DROP_CHECKPOINTS, values)
            del self._checkpoints[:count]


def _in_order(rows: list[Row], before: Floats | None) -> list[Row]:
    """Late rows go to their places. They join one of their time, and take the values that stand."""
    on_time = [row.time_s or 0 for row in rows if not row.is_late]
    reached = iter(np.maximum.accumulate(on_time).tolist())
    times_s = [row.time_s or 0 if row.is_late else next(reached) for row in rows]
    ordered: list[Row] = []
    for place in np.argsort(times_s, kind="stable").tolist():
        row = rows[place]
        if row.is_late and ordered and ordered[-1].time_s == row.time_s:
            ordered[-1].values = np.where(row.given, row.values, ordered[-1].values)
            continue
        before = ordered[-1].values if ordered else before
        if row.stands is not None and before is not None:
            row.values = np.where(row.stands & ~row.given, before, row.values)
        ordered.append(row)
    return ordered


def _blocks(rows: list[Row]) -> Iterator[list[Row]]:
    """Rows that can be pushed together: on one clock, or all without a time."""
    first = 0
    for place, row in enumerate(rows):
        if place and (row.follows_jump or (row.time_s is None) != (rows[first].time_s is None)):
            yield rows[first:place]
            first = place
    if rows:
        yield rows[first:]
