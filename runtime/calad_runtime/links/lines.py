"""CSV or JSON Lines, from standard input or from a file that grows."""

from __future__ import annotations

import csv
import json
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from calad_runtime.errors import InputError
from calad_runtime.limits import MOST_LINE_BYTES
from calad_runtime.links.interface import POLL_S, Inbox, Message, Notice
from calad_runtime.spec import column_order, plain

TIME_NAMES = {"time", "timestamp", "datetime", "date", "ts", "t_stamp", "_time"}


def message_of(fields: Any, **more: Any) -> Message:
    if not isinstance(fields, dict) or not fields:
        raise ValueError("it is no JSON object with values")
    time_name = next((name for name in fields if name.strip().lower() in TIME_NAMES), None)
    time = fields.pop(time_name, None)
    return Message(fields, time, **more)


class LineParser:
    """The first line decides: a JSON object, or the header of a CSV table."""

    def __init__(self, channels: Sequence[str]) -> None:
        self._channels, self._separator = channels, ","
        self._header: list[str] | None = None
        self._is_json = False

    def parse(self, line: bytes, bookmark: Any = None) -> Message | Notice | None:
        try:
            if len(line) > MOST_LINE_BYTES:
                raise ValueError("a line is over 1 MiB")
            if not (text := line.decode("utf-8-sig").strip("\r\n ")):
                return None
            self._is_json = self._is_json or (self._header is None and text.startswith("{"))
            if self._is_json:
                return message_of(json.loads(text), bookmark=bookmark)
            if self._header is None:
                self._separator = max("\t;,", key=text.count) if set(text) & set("\t;,") else ","
            cells = [
                cell.strip()
                for cell in next(
                    csv.reader([text], delimiter=self._separator, skipinitialspace=True)
                )
            ]
            if self._header is None or cells == self._header:
                column_order(self._channels, cells)
                self._header = cells
                return None
            if any(cells[len(self._header) :]):
                raise ValueError("a row has more cells than the header")
            if self._separator == ";":
                cells = [cell.replace(",", ".") for cell in cells]
            fields = {
                name: cell
                for name, cell in zip(self._header, cells, strict=False)
                if cell or plain(name) in TIME_NAMES
            }
            return message_of(fields or {self._channels[0]: None}, bookmark=bookmark)
        except InputError:
            raise
        except (ValueError, csv.Error, RecursionError) as error:
            if self._header is None and isinstance(error, UnicodeError) and not self._is_json:
                raise InputError(
                    "The source is not UTF-8 text. Convert it, as `calad-edge inspect -o` does."
                ) from None
            return Notice("malformed", str(error)[:120])


def read_lines(file: IO[bytes]) -> Iterator[bytes]:
    """Lines, the last perhaps unfinished. Of an overlong one, only enough to show that it is."""
    while line := file.readline(MOST_LINE_BYTES + 1):
        rest = line
        while len(rest) > MOST_LINE_BYTES and not rest.endswith(b"\n"):
            rest = file.readline(MOST_LINE_BYTES + 1)
        yield line if rest is line else line + rest[-1:]


class StandardInput:
    repeats_values = False

    def __init__(self, channels: Sequence[str]) -> None:
        self._parser = LineParser(channels)

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        # Our own reader: Python cannot exit while a thread waits in that of sys.stdin.
        with open(sys.stdin.fileno(), "rb", closefd=False) as stream:
            for line in read_lines(stream):
                if item := self._parser.parse(line):
                    inbox.put(item)
        inbox.put(Notice("ended"))


class GrowingFile:
    """Read from its start, or from the bookmark, and followed through rotation and truncation."""

    repeats_values = False

    def __init__(self, path: Path, channels: Sequence[str]) -> None:
        if not path.is_file():
            raise InputError(
                f"There is no file at {path}. A source is -, a file, mqtt://... or opc.tcp://..."
            )
        self._path, self._channels = path, channels

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        while not inbox.stop.is_set():
            try:
                with self._path.open("rb") as file:
                    self._follow(file, inbox, bookmark)
                bookmark = None
            except FileNotFoundError:  # in the middle of a rotation
                inbox.stop.wait(POLL_S)

    def _follow(self, file: IO[bytes], inbox: Inbox, bookmark: Any) -> None:
        parser, opened = LineParser(self._channels), os.fstat(file.fileno())
        offset = 0
        if bookmark and bookmark[0] == opened.st_ino and bookmark[1] <= opened.st_size:
            parser.parse(next(filter(bytes.strip, read_lines(file)), b""))
            offset = bookmark[1]
        while not inbox.stop.is_set():
            now = self._path.stat()  # before reading, so that a rotated file is read to its end
            file.seek(offset)
            for line in read_lines(file):
                if not line.endswith(b"\n") or inbox.stop.is_set():
                    break
                offset = file.tell()
                if item := parser.parse(line, [opened.st_ino, offset]):
                    inbox.put(item)
            if now.st_ino != opened.st_ino or os.fstat(file.fileno()).st_size < offset:
                return
            inbox.stop.wait(POLL_S)
