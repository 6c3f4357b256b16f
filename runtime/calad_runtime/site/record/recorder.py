"""Writes the record. While it cannot, what is owed waits in memory, and scoring goes on."""

from __future__ import annotations

import hashlib
import json
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.errors import InputError
from calad_runtime.model.graph import Singles
from calad_runtime.model.inputs import one_time_s
from calad_runtime.site.record.pruning import BEFORE_ROWS, prune
from calad_runtime.site.record.reader import Reader, Recorded
from calad_runtime.site.record.schema import RATIO, TIME, VALUES, connect
from calad_runtime.sources.timeline import reach_s

MOST_WAITING_BYTES, MOST_WAITING_MESSAGES = 32_000_000, 10_000
CHUNK_ROWS = 256
LOCK_PATIENCE_S, RETRY_S = 0.5, 2.0
CONTEXT_WINDOWS = 2
ADD_ROWS = "INSERT INTO rows VALUES (NULL, ?, ?, ?, ?, ?, ?)"
# An event keeps its place, its incident and the time when it was first told.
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
        body = :body, last_row = coalesce(:last_row, last_row)
"""
Found = TypeVar("Found")


class Recorder:
    """For one thread."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.path, self._most_bytes = path, most_bytes
        self._database: sqlite3.Connection | None = None
        self._rows: deque[tuple[Any, ...]] = deque()
        self._messages: deque[tuple[str, str]] = deque(maxlen=MOST_WAITING_MESSAGES)
        self._statements: dict[object, tuple[str, Any]] = {}  # a later one replaces its like
        self._rows_bytes, self._failed_s, self._is_too_large = 0, -math.inf, True
        self.error: str | None = None
        self.lost_rows = 0
        with suppress(OSError):  # it shows below
            path.parent.mkdir(parents=True, exist_ok=True)
        self._claim = _claim(path)
        self.flush()

    def read(self, question: Callable[[Reader], Found]) -> Found | None:
        try:
            return question(Reader(self._database)) if self._database else None
        except sqlite3.Error as error:
            self._fail(error)
            return None

    def put(self, key: object, statement: str, values: Any) -> None:
        self._statements[key] = statement, values

    def waiting(self, key: object) -> Any:
        return self._statements.get(key, (None, None))[1]

    def add_message(self, machine: str, record: dict[str, Any]) -> None:
        self._messages.append((machine, json.dumps(record)))

    def add_rows(self, *chunk: Any) -> None:
        self._rows.append(chunk)
        self._rows_bytes += len(chunk[-1])
        while self.error and self._rows_bytes > MOST_WAITING_BYTES:
            _, first_row, last_row, *_, data = self._rows.popleft()
            self._rows_bytes -= len(data)
            self.lost_rows += last_row + 1 - first_row

    @property
    def is_due(self) -> bool:
        return self._rows_bytes > min(MOST_WAITING_BYTES, self._most_bytes) // 16

    def flush(self, *, syncs: bool = False, insists: bool = False) -> bool:
        """Returns whether all is written. Only with `syncs` is it sure to outlast a power cut."""
        if time.monotonic() - self._failed_s < RETRY_S and not insists:
            return False
        if not (
            self._rows or self._messages or self._statements or self._is_too_large or self.error
        ):
            return True
        try:
            self._write(syncs)
        except sqlite3.Error as error:
            self._fail(error)
            return False
        for waiting in (self._rows, self._messages, self._statements):
            waiting.clear()
        self._rows_bytes, self.error = 0, None
        return True

    def close(self) -> None:
        self.flush(syncs=True, insists=True)
        for own in (self._database, self._claim):
            if own:
                own.close()
        self._database = None

    def _write(self, syncs: bool) -> None:
        if self._database is None:
            self._database = connect(self.path, creates=True, patience_s=LOCK_PATIENCE_S)
            self._database.execute("PRAGMA journal_size_limit = 8000000")
        self._database.execute(f"PRAGMA synchronous = {'FULL' if syncs else 'NORMAL'}")
        with self._database as database:
            database.executemany(ADD_ROWS, self._rows)
            for statement, values in self._statements.values():
                database.execute(statement, values)
            database.executemany("INSERT INTO messages VALUES (NULL, ?, ?)", self._messages)
            self._is_too_large = prune(database, self._most_bytes)
        if self._is_too_large:  # so that the file shrinks, if its size has been lowered
            with suppress(sqlite3.Error):
                self._database.executescript("PRAGMA incremental_vacuum(2000)")

    def _fail(self, error: sqlite3.Error) -> None:
        self._failed_s = time.monotonic()
        self.error = f"the record {self.path} cannot be written: {error}"


class Track:
    """One machine's part of the record."""

    def __init__(self, recorder: Recorder, machine: str | None) -> None:
        self.recorder, self._machine = recorder, machine or ""
        self._detector: Detector | None = None
        self._layout = 0
        self.first_row = 0  # the record's number for the stream's row 0

    def follow(self, detector: Detector, model: str) -> None:
        channels = json.dumps({own.name: own.states for own in detector.spec.channels})
        self._detector = detector
        self._layout = int(hashlib.sha256(channels.encode()).hexdigest()[:11], 16)
        for table, key, value in (
            ("layouts", self._layout, channels),
            ("machines", self._machine, model),
        ):
            self.recorder.put((table, key), f"REPLACE INTO {table} VALUES (?, ?)", (key, value))

    def next_row(self) -> int:
        """Without the record, a number that no stored row can have."""
        self.recorder.flush()
        known = self.recorder.read(lambda own: own.next_row(self._machine))
        return time.time_ns() // 1000 if known is None or self.recorder.error else known

    def rows_from(self, row: int) -> Recorded | None:
        assert self._detector
        spec = self._detector.spec
        return self.recorder.read(lambda own: own.rows(self._machine, spec, row))

    def forget_from(self, row: int) -> None:
        """Their source will give them again."""
        query = "DELETE FROM rows WHERE machine = ? AND last_row >= ?"
        self.recorder.put(("forget", self._machine), query, (self._machine, row))
        if not self.recorder.flush():  # later, it would take new rows too
            self.recorder.put(("forget", self._machine), "SELECT 1", ())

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
                self._machine, row, row + len(chunk) - 1, last_s, self._layout, chunk.tobytes()
            )

    def add(self, record: dict[str, Any], *, is_of_stream: bool) -> None:
        """`is_of_stream`: it is an event whose rows count as those of the stream that runs now."""
        if "id" not in record:
            return self.recorder.add_message(self._machine, record)
        fields = dict.fromkeys(("model", "first_row", "last_row", "context_s"))
        if is_of_stream and (detector := self._detector):
            context_s = CONTEXT_WINDOWS * reach_s(detector.spec)
            fields = {
                "model": detector.source,
                "first_row": self.first_row + record["start_row"],
                "last_row": self.first_row + record["end_row"],
                "context_s": record["start"] and one_time_s(record["start"]) - context_s,
            }
        elif waiting := self.recorder.waiting(("event", record["id"])):
            fields = {name: waiting[name] for name in fields}
        fields |= {name: record[name] for name in ("id", "kind", "is_open")}
        fields |= {"machine": self._machine, "incident": record.get("incident_id", record["id"])}
        fields |= {"at_s": time.time(), "body": json.dumps(record)}
        return self.recorder.put(("event", record["id"]), PUT_EVENT, fields)


def _claim(path: Path) -> sqlite3.Connection | None:
    """A lock that ends with the process, on any system."""
    try:
        lock = sqlite3.connect(f"{path}.lock", timeout=1)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise InputError(f"Another `watch` writes to {path}. Give each its own.") from None
        return None  # the record itself will fail, and say why
    return lock
