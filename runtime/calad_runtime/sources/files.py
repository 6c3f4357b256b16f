"""Files that grow. One thread follows them all, in turns."""

from __future__ import annotations

import glob
import os
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from calad_runtime.errors import CaladError, InputError
from calad_runtime.model.limits import MOST_LINE_BYTES
from calad_runtime.sources.interface import POLL_S, Inbox
from calad_runtime.sources.lines import LineParser, read_lines
from calad_runtime.sources.payloads import Payloads

TURN_LINES, MOST_AHEAD = 256, 2048  # messages that wait to be scored
Turns = Iterator[bool]  # each says whether there is more to read


class _Follower:
    def __init__(self) -> None:
        self._files: dict[Inbox, Turns] = {}
        self._thread: threading.Thread | None = None

    def add(self, inbox: Inbox, turns: Turns) -> None:
        self._files[inbox] = turns
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._run, daemon=True)
            self._thread.start()

    def _run(self) -> None:
        while True:
            waits_s = [self._turn(*own) for own in list(self._files.items())]
            time.sleep(min(waits_s, default=POLL_S))

    def _turn(self, inbox: Inbox, turns: Turns) -> float:
        """Returns how long this file can wait for its next."""
        if inbox.queue.qsize() > MOST_AHEAD and not inbox.stop.is_set():
            return POLL_S / 20
        try:
            return 0 if next(turns) else POLL_S
        except StopIteration:
            pass
        except Exception as error:  # or its watch would go on, deaf
            is_ours = isinstance(error, CaladError)
            inbox.put(error if is_ours else InputError(f"The source failed: {error}"))  # type: ignore[arg-type]
        del self._files[inbox]
        return POLL_S


FOLLOWER = _Follower()


class GrowingFile:
    """Read from its start, or from the bookmark, and followed through rotation and truncation.

    A bookmark is the file's inode, the offset, the last line's length and checksum, and the header.
    """

    repeats_values = False

    def __init__(self, path: Path, channels: Sequence[str] | Payloads) -> None:
        if not path.is_file():
            raise InputError(
                f"There is no file at {path}. A source is -, a file, or an address such as mqtt://..."
            )
        self._path, self._parser = path, LineParser(channels)
        self._place: list[Any] = [0, 0]

    def start(self, inbox: Inbox, bookmark: Any) -> None:
        FOLLOWER.add(inbox, self._turns(inbox, bookmark))

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        for has_more in self._turns(inbox, bookmark):
            inbox.stop.wait(0 if has_more else POLL_S)

    def _turns(self, inbox: Inbox, bookmark: Any) -> Turns:
        self._place = list(bookmark or [0, 0])
        path = self._path
        if bookmark:  # it may have been rotated meanwhile
            like = [path, *path.parent.glob(f"{glob.escape(path.stem)}*")]
            path = next(
                (own for own in like if own.is_file() and own.stat().st_ino == bookmark[0]), path
            )
            if len(bookmark) > 4:
                self._parser.items(bookmark[4].encode())
            else:
                with path.open("rb") as file:
                    self._parser.items(next(filter(bytes.strip, read_lines(file)), b""))
        while not inbox.stop.is_set():
            try:
                with path.open("rb") as file:
                    yield from self._follow(file, inbox)
            except FileNotFoundError:  # in the middle of a rotation
                yield False
            path = self._path

    def _follow(self, file: IO[bytes], inbox: Inbox) -> Turns:
        inode = os.fstat(file.fileno()).st_ino
        while not inbox.stop.is_set():
            is_replaced = self._has_successor(inode)  # first, so the old one is read to its end
            offset = self._place[1] if self._is_unchanged(file, inode) else 0
            self._place = self._place if offset else [inode, 0]
            file.seek(0, os.SEEK_END)  # drops what is buffered
            file.seek(offset)
            for count, line in enumerate(read_lines(file), 1):
                if not (line.endswith(b"\n") or is_replaced) or inbox.stop.is_set():
                    break
                kept = line if len(line) <= MOST_LINE_BYTES else b""
                self._place = [
                    inode,
                    file.tell(),
                    len(kept),
                    zlib.crc32(kept),
                    self._parser.header_line,
                ]
                for item in self._parser.items(line, self._place):
                    inbox.put(item)
                if not count % TURN_LINES:
                    yield True
            if is_replaced:
                return
            yield False

    def _has_successor(self, inode: int) -> bool:
        """A logger writes on to a renamed file, until it starts the new one."""
        with suppress(FileNotFoundError):
            now = self._path.stat()
            return now.st_ino != inode and now.st_size > 0
        return False

    def _is_unchanged(self, file: IO[bytes], inode: int) -> bool:
        """Whether the last line that was read still ends where it did."""
        known, offset, length, checksum = [*self._place, 0, 0][:4]
        if known != inode or os.fstat(file.fileno()).st_size < offset:
            return False
        file.seek(0, os.SEEK_END)
        file.seek(offset - length)
        return bool(zlib.crc32(file.read(length)) == checksum)
