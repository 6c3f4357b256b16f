"""Bytes -> text, in blocks of whole lines, within the limits."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, cast

from calad_runtime.errors import InputError
from calad_runtime.model.limits import MOST_LINE_BYTES, MOST_PACKING_RATIO, MOST_UNPACKED_BYTES

HEAD_BYTES = 4 * 2**20
BLOCK_CHARACTERS = 4 * 2**20
SMALL_GZIP_BYTES = 16 * 2**20
CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "gb18030", "cp932", "cp949", "big5"]
MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TextFile:
    """Plain or gzipped. Every kind of line end becomes a newline."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._errors = path, "strict"
        self.warnings: list[str] = []
        with path.open("rb") as file:
            self._gzipped = file.read(2) == b"\x1f\x8b"
        with self._open() as file:
            head = file.read(HEAD_BYTES)
        marked = next((name for mark, name in MARKS if head.startswith(mark)), None)
        self.encoding = marked or encoding or self._guess(head)
        if self._gzipped:
            _check_gzip(path)
        self.start = head.decode(self.encoding, "replace").replace(
            "\r", "\n"
        )  # may end in mid-line
        if not self.start.strip():
            raise InputError("It is empty. Export it again.")
        lines = self.start[:4096].split("\n")  # a logger may pad a title's field with zero bytes
        if (
            re.search("[\x01-\x08]", self.start[:4096])
            or sum("\0" in own for own in lines) > len(lines) / 10
        ):
            raise InputError(
                "It holds control bytes, so it is damaged, or no text and no format that "
                "calad-edge reads. Save it as CSV or Parquet."
            )

    @cached_property
    def head(self) -> str:
        return next(self.blocks(), "")

    def whole(self, most_characters: int) -> str:
        with io.TextIOWrapper(self._open(), self.encoding, self._errors) as file:
            text = file.read(most_characters + 1)
        if len(text) > most_characters:
            raise InputError("It is one JSON document of over 256 MiB. Write it as JSON Lines.")
        return text

    def blocks(self) -> Iterator[str]:
        characters, packed_bytes = 0, self._path.stat().st_size
        with io.TextIOWrapper(self._open(), self.encoding, self._errors) as file:
            try:
                while block := file.read(BLOCK_CHARACTERS):
                    block += file.readline(MOST_LINE_BYTES + 1)
                    for _ in range(100):  # a quoted cell may hold line ends
                        if '"' not in block or block.count('"') % 2 == 0:
                            break
                        block += file.readline(MOST_LINE_BYTES + 1)
                    _check_lines(block)
                    check_unpacked(characters := characters + len(block), packed_bytes)
                    yield block
            except UnicodeError as error:
                raise InputError(
                    f"It is not valid {self.encoding} throughout. "
                    "Name its code page, as in --encoding cp1252."
                ) from error

    def _open(self) -> IO[bytes]:
        return cast("IO[bytes]", gzip.open(self._path)) if self._gzipped else self._path.open("rb")

    def _guess(self, head: bytes) -> str:
        odd, even = head[1:2000:2].count(0), head[:2000:2].count(0)
        if max(odd, even) > min(len(head), 2000) / 4 and min(odd, even) < max(odd, even) / 10:
            return "utf-16-le" if odd > even else "utf-16-be"
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            return "utf-8"
        except UnicodeDecodeError:
            text = head.decode(errors="replace")
            if len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd") - 1:
                self.warnings.append(
                    "Some bytes are not valid UTF-8, and are read as \ufffd. See --encoding."
                )
                self._errors = "replace"
                return "utf-8"
            encoding = "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", head) else "cp1252"
        if re.search(b"[\x80-\xff]{3}", head):  # whole words: no Western language
            from charset_normalizer import from_bytes

            lines = [line for line in head.splitlines() if not line.isascii()]
            best = from_bytes(b"\n".join(lines[:200]), cp_isolation=CODE_PAGES).best()
            encoding = best.encoding if best else encoding
        self.warnings.append(
            f"It is not UTF-8, and was read as {encoding}. If names look wrong, give --encoding."
        )
        return encoding


def check_unpacked(unpacked_bytes: int, packed_bytes: int, most: int = MOST_UNPACKED_BYTES) -> None:
    if unpacked_bytes > min(most, 2**28 + MOST_PACKING_RATIO * packed_bytes):
        raise InputError("It unpacks to more than the limit. Split it, or save it as plain CSV.")


def _check_gzip(path: Path) -> None:
    """Counting is far faster than parsing, so a small file that swells is refused at once."""
    unpacked_bytes, packed_bytes = 0, path.stat().st_size
    with gzip.open(path) as file:
        while packed_bytes < SMALL_GZIP_BYTES and (data := file.read(HEAD_BYTES)):
            check_unpacked(unpacked_bytes := unpacked_bytes + len(data), packed_bytes)


def _check_lines(block: str) -> None:
    start = 0
    while len(block) - start > MOST_LINE_BYTES:
        if not (start := block.rfind("\n", start, start + MOST_LINE_BYTES + 1) + 1):
            raise InputError(
                "A line is over 1 MiB, the limit. Check that this is a table with a row per line."
            )
