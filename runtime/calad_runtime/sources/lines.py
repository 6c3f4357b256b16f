"""CSV or JSON Lines, from standard input or from a file that grows."""

from __future__ import annotations

import csv
import importlib
import itertools
import json
import re
import sys
from collections.abc import Iterator, Sequence
from typing import IO, Any

from calad_runtime.errors import InputError
from calad_runtime.model.inputs import NO_VALUE
from calad_runtime.model.limits import MOST_LINE_BYTES
from calad_runtime.model.spec import column_order, plain, told_apart
from calad_runtime.sources.interface import Inbox, Message, Notice
from calad_runtime.sources.payloads import NAME_KEYS, VALUE_KEYS, Payloads
from calad_runtime.sources.stamps import SPACED_CELL, DayLines

MOST_TITLE_LINES, MOST_UNIT_LINES = 50, 3
DIGIT = re.compile(r"[-+(]?\d")
GUARD = re.compile(r"^'(?=[-=+@])")
TIME_NAMES = {"time", "timestamp", "datetime", "date", "ts", "t_stamp", "_time"}


def message_of(fields: Any, **more: Any) -> Message:
    if not isinstance(fields, dict) or not fields:
        raise ValueError("it is no JSON object with values")
    time_name = next((name for name in fields if name.strip().lower() in TIME_NAMES), None)
    time = fields.pop(time_name, None)
    return Message(fields, time, **more)


class LineParser:
    """JSON Lines, or a table whose header names the channels. Titles above it are passed over."""

    def __init__(self, channels: Sequence[str] | Payloads) -> None:
        self._payloads = channels if isinstance(channels, Payloads) else Payloads(channels)
        self._separator, self._days = ",", DayLines()
        self._heading: list[list[str]] = []  # the latest lines that may have been names
        self._header: list[str] | None = None
        self.header_line = ""
        self._is_json = False
        self._unit_lines = 0  # that may still follow the header
        self._titles: list[list[str]] = []

    def parse(self, line: bytes, bookmark: Any = None) -> Message | Notice | None:
        """The first of `items`."""
        return next(iter(self.items(line, bookmark)), None)

    def items(self, line: bytes, bookmark: Any = None) -> Sequence[Message | Notice]:
        try:
            if len(line) > MOST_LINE_BYTES:
                raise ValueError("a line is over 1 MiB")
            if not (text := self._decoded(line).strip("\r\n \0")):
                return []
            self._is_json = self._is_json or (self._header is None and text.startswith("{"))
            fields = json.loads(text) if self._is_json else self._fields(text)
            return [] if fields is None else self._payloads.messages(fields, bookmark=bookmark)
        except (ValueError, csv.Error, RecursionError) as error:
            if isinstance(error, InputError) and self._header is None and not self._is_json:
                raise  # without a header, no later line could be read either
            return [Notice("malformed", str(error)[:160])]

    def check_header(self) -> None:
        """Raises if lines have come, and none was the header."""
        if self._header is None and self._titles and not self._is_json:
            column_order(list(self._payloads.sought.values()), self._titles[0])

    def _decoded(self, line: bytes) -> str:
        if line.startswith((b"\xff\xfe", b"\xfe\xff")) or (
            self._header is None and line.strip(b"\0\r\n").count(0) > len(line) / 3 > 2
        ):
            raise InputError(
                "The source is not UTF-8 text. Convert it, as `calad-edge inspect -o` does."
            )
        try:
            return line.decode("utf-8-sig")
        except UnicodeDecodeError:
            stored = self._payloads.dialect.reading.get("encoding", "utf")
            return line.decode("cp1252" if stored.startswith("utf") else stored, "replace")

    def _fields(self, text: str) -> dict[str, str] | None:
        stored = self._payloads.dialect.reading
        if stored.get("day_lines") and not (text := self._days.dated(text)):
            return None
        cells = _cells(text, self._separator)
        may_be_header = self._header in (None, told_apart(cells)) or not any(
            map(DIGIT.match, cells)
        )
        if (may_be_header or self._is_heading(cells)) and self._takes_stored_names(text):
            if stored.get("heading"):
                return None
            cells, may_be_header = _cells(text, self._separator), False
        if (may_be_header and self._takes_as_header(text)) or self._header is None:
            return None
        has_words = may_be_header and not all(NO_VALUE.fullmatch(plain(own)) for own in cells)
        self._unit_lines = self._unit_lines - 1 if has_words else -1
        if self._unit_lines >= 0:
            return None
        if any(cells[len(self._header) :]):
            raise ValueError("a row has more cells than the header")
        return dict(zip(self._header, itertools.chain(cells, itertools.repeat("")), strict=False))

    def _is_heading(self, cells: list[str]) -> bool:
        return cells in self._payloads.dialect.reading.get("heading", ())

    def _takes_stored_names(self, text: str) -> bool:
        """Names from several rows, or from --column-names, hold where the same rows come again."""
        stored = self._payloads.dialect.reading
        cells = _cells(text, separator := stored.get("separator", ","))
        self._heading = [*self._heading, cells][-len(stored.get("heading") or [0]) :]
        if "names" not in stored:
            return False
        if stored.get("heading"):
            fits = bool(self._heading == stored["heading"])
        else:
            fits = self._header is None and len(cells) == len(stored["names"])
        if fits:
            self._take_header(stored["names"], separator, text)
        return fits

    def _take_header(self, names: list[str], separator: str, text: str) -> None:
        self._header, self._separator, self.header_line = names, separator, text
        self._unit_lines = MOST_UNIT_LINES
        self._payloads.dialect.take_separator(separator)

    def _takes_as_header(self, text: str) -> bool:
        stored, sought = self._payloads.dialect.reading, list(self._payloads.sought.values())
        tries = {
            own: _cells(text, own)
            for own in dict.fromkeys([stored.get("separator", ","), *"\t;,| "])
        }
        tries = {
            own: told_apart([GUARD.sub("", cell) for cell in cells]) for own, cells in tries.items()
        }
        separator = max(
            tries,
            key=lambda own: (
                sum(bool(self._payloads.channel_of(c)) for c in tries[own]),
                own != " " and len(tries[own]),
            ),
        )
        cells = tries[separator]
        names = set(map(plain, cells))
        found = {self._payloads.channel_of(cell) for cell in cells} - {None}
        is_long = (names & {*VALUE_KEYS} and names & {*NAME_KEYS}) or set(
            stored.get("long", [None])
        ) <= set(cells)
        if not is_long and len(found) < len(sought):
            if self._header is None:
                self._titles.append(cells)
                if found and len(cells) > 1 and "names" not in stored:
                    column_order(sought, cells)
                if len(self._titles) > MOST_TITLE_LINES:
                    self.check_header()
            return False
        self._take_header(cells, separator, text)
        return True


def _cells(text: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in SPACED_CELL.findall(text)]
    return [
        cell.strip()
        for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    ]


def read_lines(file: IO[bytes]) -> Iterator[bytes]:
    """Lines, the last perhaps unfinished. Of an overlong one, only enough to show that it is."""
    while line := file.readline(MOST_LINE_BYTES + 1):
        rest = line
        while len(rest) > MOST_LINE_BYTES and not rest.endswith(b"\n"):
            rest = file.readline(MOST_LINE_BYTES + 1)
        yield line if rest is line else line + rest[-1:]


class StandardInput:
    repeats_values = False

    def __init__(self, channels: Sequence[str] | Payloads) -> None:
        self._parser = LineParser(channels)

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        # Our own reader: Python cannot exit while a thread waits in that of sys.stdin.
        with open(sys.stdin.fileno(), "rb", closefd=False) as stream:
            for line in read_lines(stream):
                for item in self._parser.items(line):
                    inbox.put(item)
        self._parser.check_header()
        inbox.put(Notice("ended"))


def __getattr__(name: str) -> Any:
    if name == "GrowingFile":  # it was released here
        return importlib.import_module("calad_runtime.sources.files").GrowingFile
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
