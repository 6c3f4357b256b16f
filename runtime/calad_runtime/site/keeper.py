"""Keeps a machine's stream and its journal across restarts: in the record, or in a state file."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from calad_runtime.errors import ModelError
from calad_runtime.model.files import pack_arrays, read_bytes, unpack_arrays, write_bytes
from calad_runtime.site.journal import Journal
from calad_runtime.streams import STATE_KIND, STATE_VERSION, Stream


class Keeper:
    """It also serves a machine that cannot be opened, whose stream then stays as it was saved."""

    def __init__(self, journal: Journal, file: Path | None = None) -> None:
        self.journal, self.file, self._track = journal, file, journal.track
        self.saved_s, self.owed_count = time.monotonic(), 0
        self.stream: Stream | None = None  # while its machine runs
        self.error: str | None = None
        try:
            stored = self._stored()[0].get("bookmark")
        except (ModelError, OSError):  # it shows again when the stream is restored
            stored = None
        # The watch's own, such as its place in the source
        self.facts: dict[str, Any] = stored if isinstance(stored, dict) else {"source": stored}
        journal.resume(self.facts)

    def restore(self, stream: Stream) -> bool:
        """Returns whether there was a state. Raises ModelError for one that does not fit."""
        if not self._stored()[1]:
            return False
        stream.from_bytes(self._read() or b"", self._name)
        return True

    def save(self, *, syncs: bool = True) -> None:
        """Raises OSError. In the record, it is written with the next rows, so the two fit."""
        self.saved_s, stream = time.monotonic(), self.stream
        bookmark = self.facts | self.journal.to_json()
        self.owed_count = sum(map(len, bookmark["owed"].values()))
        if stream:
            stream.bookmark = bookmark
        data = stream.to_bytes() if stream else self._with(bookmark)
        if not self.file:
            self._track.put("states", data)
        if syncs or self.file:  # the record never lacks what a state file has
            self._track.recorder.flush(syncs=syncs)
        if self.file:
            write_bytes(self.file, data)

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

    def set_aside(self) -> str:
        """Keeps a copy of a state file, and returns its name."""
        if not (self.file and (data := self._read())):
            return ""
        write_bytes(f"{self.file}.old", data)
        return f"{self.file}.old"

    @property
    def _name(self) -> str:
        return str(self.file or f"The state in {self._track.recorder.file or 'memory'}")

    def _read(self) -> bytes | None:
        if self.file:
            return read_bytes(self.file, STATE_KIND) if self.file.is_file() else None
        return self._track.blob("states")

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        data = self._read()
        return unpack_arrays(data, STATE_KIND, STATE_VERSION, self._name) if data else ({}, {})

    def _with(self, bookmark: dict[str, Any]) -> bytes:
        try:
            header, arrays = self._stored()
        except ModelError:
            self.set_aside()
            header, arrays = {}, {}
        own = {"model": header.get("model"), "bookmark": bookmark}
        return pack_arrays(STATE_KIND, header.get("version", STATE_VERSION), own, arrays)
