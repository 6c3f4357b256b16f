"""One machine's part of the record."""

from __future__ import annotations

import hashlib
import json
import math
import time

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event
from calad_runtime.model.graph import Singles
from calad_runtime.model.inputs import one_time_s
from calad_runtime.site.incident import Line, StoredEvent
from calad_runtime.site.record.pruning import BEFORE_ROWS
from calad_runtime.site.record.reader import Recorded
from calad_runtime.site.record.recorder import Recorder
from calad_runtime.site.record.schema import RATIO, TIME, VALUES
from calad_runtime.sources.timeline import reach_s
from calad_runtime.streams import Stream

CHUNK_ROWS = 256
CONTEXT_WINDOWS = 2
# A trend has a point every so many steps. Older ones are thinned to one a day.
TREND_STEPS, MOST_TREND_INTERVAL_S, RECENT_POINTS, TREND_DAYS = 64, 21_600, 500, 730
THIN_TREND = f"""
    DELETE FROM trends WHERE machine = :machine AND time_s < :time_s - {RECENT_POINTS} * :every_s
    AND (time_s % 86400 >= :every_s OR time_s < :time_s - {TREND_DAYS} * 86400)
"""
PLACE = ("model", "first_row", "last_row", "context_s")
# An event keeps its incident and the time when it was first told.
PUT_EVENT = f"""
    INSERT INTO events VALUES (
        :id, :machine, :incident, :kind, :is_open, :at_s, :model,
        min(:first_row - {BEFORE_ROWS}, coalesce((
            SELECT last_row FROM rows
            WHERE :context_s IS NOT NULL AND machine = :machine AND last_s < :context_s
            AND last_row BETWEEN :first_row - 100000 AND :first_row ORDER BY last_row DESC LIMIT 1
        ), :first_row)),
        :first_row, :last_row, :body
    )
    ON CONFLICT (id) DO UPDATE SET is_open = :is_open, model = coalesce(:model, model),
        body = :body, last_row = coalesce(:last_row, last_row),
        first_row = coalesce(min(:first_row, first_row), first_row)
"""


class Track:
    def __init__(self, recorder: Recorder, machine: str | None) -> None:
        self.recorder, self.machine = recorder, machine or ""
        self.first_row = 0  # the record's number for the stream's row 0
        self.lately: dict[str, Line] = {}  # the latest message of each type

    def follow(self, detector: Detector, model: str) -> None:
        channels = json.dumps({own.name: own.states for own in detector.spec.channels})
        self._detector, spec = detector, detector.spec
        self._step_s = (spec.period_s or 0) * (spec.watched.step_ticks if spec.watched else 0)
        self._trend_s = math.ceil(min(TREND_STEPS * self._step_s, MOST_TREND_INTERVAL_S))
        self._trend_due_s = -math.inf if self._trend_s and self.recorder.file else math.inf
        self._layout = int(hashlib.sha256(channels.encode()).hexdigest()[:11], 16)
        query = "REPLACE INTO layouts VALUES (?, ?)"
        self.recorder.put(("layouts", self._layout), query, (self._layout, channels))
        self.put("machines", model)

    def put(self, table: str, value: object) -> None:
        """In a table that has one value for each machine."""
        query = f"REPLACE INTO {table} VALUES (?, ?)"
        self.recorder.put((table, self.machine), query, (self.machine, value))

    def blob(self, table: str) -> bytes | None:
        if waiting := self.recorder.waiting((table, self.machine)):
            return bytes(waiting[1])
        return self.recorder.read(lambda own: own.blob(table, self.machine))

    def next_row(self) -> int:
        """Without the record, a number that no stored row can have."""
        self.recorder.flush()
        known = self.recorder.read(lambda own: own.next_row(self.machine))
        return time.time_ns() // 1000 if known is None or self.recorder.error else known

    def rows_from(self, row: int) -> Recorded | None:
        return self.recorder.read(lambda own: own.rows(self.machine, self._detector.spec, row))

    def forget_from(self, row: int) -> None:
        """They will come again."""
        self.recorder.forget_rows(self.machine, row)

    def add_rows(
        self, stream_row: int, times_s: Floats | None, ratios: Singles, values: Floats
    ) -> None:
        table = np.empty((len(values), VALUES + values.shape[1]), "<f8")
        table[:, TIME] = np.nan if times_s is None else times_s
        table[:, RATIO], table[:, VALUES:] = ratios, values
        for first in range(0, len(table), CHUNK_ROWS):
            chunk, row = table[first : first + CHUNK_ROWS], self.first_row + stream_row + first
            last_s = float(chunk[-1, TIME])
            self.recorder.add_rows(
                self.machine, row, row + len(chunk) - 1, last_s, self._layout, chunk.tobytes()
            )

    def add_trend(self, stream: Stream, time_s: float) -> None:
        if time_s < self._trend_due_s or stream.rows < self._detector.window or stream.is_stopped:
            return
        time_s = int(time_s // self._trend_s * self._trend_s)
        self._trend_due_s = time_s + self._trend_s
        data = stream.distances(self._trend_s / self._step_s).astype("<f4").tobytes()
        query, values = "REPLACE INTO trends VALUES (?, ?, ?, ?)", (self.machine, time_s)
        self.recorder.put(("trend", *values), query, (*values, self._layout, data))
        fields = {"machine": self.machine, "time_s": time_s, "every_s": self._trend_s}
        self.recorder.put(("trends", self.machine), THIN_TREND, fields)

    def add_message(self, line: Line) -> None:
        self.lately[line["type"]] = line
        self.recorder.add_message(self.machine, line)

    def place(self, line: Line, event: Event | None) -> StoredEvent:
        """With an event of the stream that runs now, the line is tied to its rows."""
        if event is None:
            return StoredEvent(time.time(), None, None, None, None, line)
        rows = self.first_row + event.start_row, self.first_row + event.end_row
        return StoredEvent(time.time(), self._detector.source, None, *rows, line)

    def put_event(self, event: StoredEvent, *, is_raised: bool) -> None:
        line, fields = event.body, event._asdict() | {"machine": self.machine, "context_s": None}
        if event.model and line["start"]:
            context_s = CONTEXT_WINDOWS * reach_s(self._detector.spec)
            fields["context_s"] = one_time_s(line["start"]) - context_s
        elif not event.model and (waiting := self.recorder.waiting(("event", line["id"]))):
            fields |= {name: waiting[name] for name in PLACE}
        fields |= {name: line[name] for name in ("id", "kind", "is_open")}
        fields |= {"incident": line["incident_id"], "body": json.dumps(line)}
        self.recorder.put(("event", line["id"]), PUT_EVENT, fields)
        if is_raised:
            query = (
                "INSERT INTO actions VALUES (NULL, :at_s, :machine, :incident, 'raised', '', '{}')"
            )
            self.recorder.put(("raised", line["incident_id"]), query, fields)
