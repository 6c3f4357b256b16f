"""Keeps a machine's stream and its journal across restarts: in a file, or in the record."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, Protocol

from calad_runtime.errors import ModelError
from calad_runtime.model.files import pack_arrays, read_bytes, unpack_arrays, write_bytes
from calad_runtime.site.journal import Journal
from calad_runtime.site.record.recorder import Recorder
from calad_runtime.streams import STATE_KIND, STATE_VERSION, Stream


class Store(Protocol):
    def read(self) -> bytes | None: ...

    def write(self, data: bytes) -> None:
        """Raises OSError."""

    def set_aside(self) -> str:
        """Keeps a copy, and returns its name."""


class InFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> bytes | None:
        return read_bytes(self._path, STATE_KIND) if self._path.is_file() else None

    def write(self, data: bytes) -> None:
        write_bytes(self._path, data)

    def set_aside(self) -> str:
        if data := self.read():
            write_bytes(f"{self._path}.old", data)
        return f"{self._path}.old" if data else ""


class InMemory:
    """It outlasts only a failure of the machine, and not a restart."""

    def __init__(self) -> None:
        self._data: bytes | None = None

    def __str__(self) -> str:
        return "The state"

    def read(self) -> bytes | None:
        return self._data

    def write(self, data: bytes) -> None:
        self._data = data

    def set_aside(self) -> str:
        return ""


class InRecord:
    """It is written with the record's next rows, so the two always fit."""

    def __init__(self, recorder: Recorder, name: str) -> None:
        self._recorder, self._name = recorder, name

    def __str__(self) -> str:
        return f"The state in {self._recorder.path}"

    def read(self) -> bytes | None:
        if waiting := self._recorder.waiting(("state", self._name)):
            return bytes(waiting[1])
        return self._recorder.read(lambda own: own.state(self._name))

    def write(self, data: bytes) -> None:
        query = "REPLACE INTO states VALUES (?, ?)"
        self._recorder.put(("state", self._name), query, (self._name, data))

    def set_aside(self) -> str:
        return ""


class Keeper:
    """It also serves a machine that cannot be opened, whose stream then stays as it was saved."""

    def __init__(self, store: Store, journal: Journal) -> None:
        self.store, self.journal = store, journal
        self.facts: dict[str, Any] = {}  # the watch's own, such as its place in the source
        self.saved_s, self.owes = time.monotonic(), False
        self.stream: Stream | None = None  # while its machine runs
        self.error: str | None = None
        try:
            stored = self._stored()[0].get("bookmark")
        except (ModelError, OSError):  # it shows again when the stream is restored
            stored = None
        if isinstance(stored, dict):
            journal.resume(stored)
            journals_own = journal.to_json()
            self.facts = {k: v for k, v in stored.items() if k not in journals_own}
        elif stored is not None:
            self.facts = {"source": stored}

    def restore(self, stream: Stream) -> bool:
        """Returns whether there was a state. Raises ModelError for one that does not fit."""
        if not self._stored()[1]:
            return False
        stream.from_bytes(self.store.read() or b"", self.store)
        return True

    def save(self, *, syncs: bool = True) -> None:
        """Raises OSError."""
        self.saved_s, track, stream = time.monotonic(), self.journal.track, self.stream
        bookmark = self.facts | self.journal.to_json()
        self.owes = any(bookmark["owed"].values())
        if track and isinstance(self.store, InFile):  # the record never lacks what a state has
            track.recorder.flush(syncs=syncs)
        if stream:
            stream.bookmark = bookmark
        self.store.write(stream.to_bytes() if stream else self._with(bookmark))
        if track and syncs:
            track.recorder.flush(syncs=True)

    def save_or_say(self, *, syncs: bool = True) -> None:
        """A full disk must not end the watch."""
        try:
            self.save(syncs=syncs)
            self.error = None
        except OSError as error:
            self.error = f"a state cannot be saved: {error}"
            if self.journal.is_news("file", str(error)):
                self.journal.say("file_error", detail=str(error))
        self.journal.is_durable = not self.error

    def send(self) -> None:
        """What the journal has said, once it is saved."""
        self.journal.send(self.save_or_say)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        data = self.store.read()
        return unpack_arrays(data, STATE_KIND, STATE_VERSION, self.store) if data else ({}, {})

    def _with(self, bookmark: dict[str, Any]) -> bytes:
        try:
            header, arrays = self._stored()
        except ModelError:
            self.store.set_aside()
            header, arrays = {}, {}
        own = {"model": header.get("model"), "bookmark": bookmark}
        return pack_arrays(STATE_KIND, header.get("version", STATE_VERSION), own, arrays)
