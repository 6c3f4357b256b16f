"""Writes the record. While it cannot, what is owed waits in memory, and scoring goes on."""

from __future__ import annotations

import json
import math
import sqlite3
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from calad_runtime.errors import CaladError
from calad_runtime.site.record import upkeep
from calad_runtime.site.record.pruning import prune
from calad_runtime.site.record.reader import Reader
from calad_runtime.site.record.schema import Place, connect

MOST_WAITING_BYTES, MOST_WAITING_MESSAGES = 32_000_000, 10_000
LOCK_PATIENCE_S, RETRY_S = 0.5, 2.0
IN_MEMORY_BYTES = 32_000_000
ADD_ROWS = "INSERT INTO rows VALUES (NULL, ?, ?, ?, ?, ?, ?)"
Found = TypeVar("Found")


class Recorder:
    """For one thread. Without a path, the record lives in memory."""

    def __init__(self, path: Path | None, most_bytes: int = IN_MEMORY_BYTES) -> None:
        self.file, self._most_bytes = path, most_bytes
        self.path: Place = path or uuid.uuid4().hex
        self._database: sqlite3.Connection | None = None
        self._rows: deque[tuple[Any, ...]] = deque()
        self._messages: deque[tuple[str, str]] = deque(maxlen=MOST_WAITING_MESSAGES)
        self._statements: dict[object, tuple[str, Any]] = {}  # a later one replaces its like
        self._forgotten: list[tuple[str, int]] = []
        self._rows_bytes, self._failed_s, self._is_too_large = 0, -math.inf, True
        self.error: str | None = None
        self.lost_rows = self._inode = 0
        self._claim = None
        if path:
            with suppress(OSError):  # it shows below
                path.parent.mkdir(parents=True, exist_ok=True)
            self._claim = upkeep.claim(path)
            try:
                upkeep.check(path)
            except BaseException:  # or the lock would stay until it is collected
                if self._claim:
                    self._claim.close()
                raise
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

    def forget_rows(self, machine: str, first_row: int) -> None:
        """Before any rows that wait are added."""
        self._forgotten.append((machine, first_row))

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
        owed = self._forgotten, self._rows, self._messages, self._statements
        if not (any(owed) or self._is_too_large or self.error):
            return True
        try:
            self._write(syncs)
        except sqlite3.Error as error:
            self._fail(error)
            return False
        for waiting in owed:
            waiting.clear()
        self._rows_bytes, self.error = 0, None
        return True

    def mend_if_gone(self) -> str | None:
        """A deleted file lives on while it is open, so it can be written anew. Returns the news."""
        if not (self.file and self._database) or _inode_of(self.file) == self._inode:
            return None
        try:
            (path := self.file.resolve()).parent.mkdir(parents=True, exist_ok=True)
            draft = upkeep.back_up(self._database, path)
            self._database.close()
            self._database = None
            kept = upkeep.put_in_place(draft, path)
        except (sqlite3.Error, OSError, CaladError) as error:
            self._fail(f"it was deleted or replaced, and: {error}")
            return None
        if self._claim:
            self._claim.close()
        self._claim, self._is_too_large = upkeep.claim(path), True
        self.flush(insists=True)
        what = f"replaced by a file that is now {kept.name}" if kept else "deleted"
        return f"the record {self.file} was {what}, and has been written anew"

    def close(self) -> None:
        self.mend_if_gone()
        self.flush(syncs=True, insists=True)
        for own in (self._database, self._claim):
            if own:
                own.close()
        self._database = None

    def _write(self, syncs: bool) -> None:
        if self._database is None:
            self._database = connect(self.path, creates=True, patience_s=LOCK_PATIENCE_S)
            self._database.execute("PRAGMA journal_size_limit = 8000000")
            self._inode = _inode_of(self.file)
        self._database.execute(f"PRAGMA synchronous = {'FULL' if syncs else 'NORMAL'}")
        with self._database as database:
            database.executemany(
                "DELETE FROM rows WHERE machine = ? AND last_row >= ?", self._forgotten
            )
            database.executemany(ADD_ROWS, self._rows)
            for statement, values in self._statements.values():
                database.execute(statement, values)
            database.executemany("INSERT INTO messages VALUES (NULL, ?, ?)", self._messages)
            self._is_too_large = prune(database, self._most_bytes)
        if self._is_too_large:  # so that the file shrinks, if its size has been lowered
            with suppress(sqlite3.Error):
                self._database.executescript("PRAGMA incremental_vacuum(2000)")

    def _fail(self, error: object) -> None:
        self._failed_s = time.monotonic()
        self.error = f"the record {self.file or 'in memory'} cannot be written: {error}"


def _inode_of(path: Path | None) -> int:
    with suppress(OSError):
        return path.stat().st_ino if path else 0
    return -1
