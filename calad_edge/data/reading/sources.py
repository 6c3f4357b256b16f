"""Finds the files that a user means, and opens each by its content, not its extension."""

from __future__ import annotations

import glob
import gzip
import json
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from calad_edge.data.reading.decoding import TextFile
from calad_edge.data.reading.delimited import delimited_grid
from calad_edge.data.reading.grid import BLOCK_CELLS, Block, Grid, from_rows, in_memory, simplified
from calad_edge.data.reading.header import find_header
from calad_edge.data.reading.options import ReadOptions
from calad_runtime.errors import InputError
from calad_runtime.limits import (
    MOST_CHANNELS,
    MOST_PACKING_RATIO,
    MOST_UNPACKED_BYTES,
    MOST_WORKBOOK_BYTES,
)

SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".lvm",
    ".gz",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".npy",
    ".npz",
    ".jsonl",
    ".ndjson",
}
MOST_COLUMNS = 2 * MOST_CHANNELS + 16  # room for a quality column beside each channel


def find_files(given: str | Path) -> list[Path]:
    """A file, a folder's data files or a glob's matches, in natural order. "-" stays as it is."""
    path = Path(given)
    if str(given) == "-" or (path.exists() and not path.is_dir()):
        return [path]
    found = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(given), recursive=True))
    files = [p for p in found if p.is_file() and not p.name.startswith((".", "~$"))]
    if path.is_dir():
        files = [
            p
            for p in files
            if p.suffix.lower() in SUFFIXES and not re.match("(?i)readme|licen[sc]e", p.name)
        ]
    if not files:
        raise InputError(f"There is no data file at {given}. Check the path.")
    return sorted(files, key=lambda p: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(p)))


@contextmanager
def explained(source: str) -> Iterator[None]:
    """Name the source in every error, and turn the parsers' own errors into ours."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (
        pa.ArrowException,
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        ValueError,
    ) as error:
        raise InputError(
            f"{source} is damaged or cut short ({str(error)[:200]}). Export it again."
        ) from error


def open_grid(source: Any, options: ReadOptions) -> Grid:
    if isinstance(source, Path):
        grid = _file_grid(
            source if source.is_file() and str(source) != "-" else _spooled(source)[0], options
        )
    else:
        grid = (
            _frame_grid(source) if hasattr(source, "columns") else _array_grid(np.asarray(source))
        )
    _check_width(len(grid.names))
    return grid


def _file_grid(path: Path, options: ReadOptions) -> Grid:
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"PAR1"):
        return _parquet_grid(path)
    if magic.startswith(b"\x93NUMPY"):
        return _array_grid(np.load(path, mmap_mode="r", allow_pickle=False))
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        is_npz = all(member.filename.endswith(".npy") for member in members)
        most = MOST_UNPACKED_BYTES if is_npz else MOST_WORKBOOK_BYTES
        if sum(m.file_size for m in members) > min(
            most, 2**28 + MOST_PACKING_RATIO * path.stat().st_size
        ):
            raise InputError("It unpacks to more than the limit. Export it as CSV or Parquet.")
        return _npz_grid(path, options) if is_npz else _workbook_grid(path, options)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return _workbook_grid(path, options)
    text = TextFile(path, options.encoding)
    if re.match(r'\s*(\[|(```|//|#).*\n)\s*\{\s*"', text.head):
        raise InputError(
            "It is JSON, but not JSON Lines. Write one object per line, and nothing else."
        )
    grid = (
        _json_lines_grid(text)
        if text.head.lstrip().startswith("{")
        else delimited_grid(text, options)
    )
    grid.notes.insert(0, f"Encoding: {text.encoding}.")
    grid.warnings.extend(text.warnings)
    return grid


@cache
def _spooled(pipe: Path) -> tuple[Path, object]:
    """A pipe, kept in a temporary file for as long as the program runs: we read it twice."""
    folder = tempfile.TemporaryDirectory()
    path = Path(folder.name) / "input"
    stream = sys.stdin.buffer if str(pipe) == "-" else pipe.open("rb")
    with stream, path.open("wb") as file:
        while data := stream.read(2**20):
            file.write(data)
            if file.tell() > MOST_UNPACKED_BYTES:
                raise InputError("It is longer than the limit of 64 GiB. Split it.")
    return path, folder


def _check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"It has {columns:,} columns, and the limit is {MOST_CHANNELS:,} channels. Keep fewer; "
            "or, if each row is a channel, transpose it."
        )


def _parquet_grid(path: Path) -> Grid:
    try:
        names = pyarrow.parquet.read_schema(path).names
    except OSError as error:
        raise ValueError(error) from error

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        with pyarrow.parquet.ParquetFile(path, buffer_size=2**18, pre_buffer=False) as file:
            rows = max(1000, BLOCK_CELLS // len(names))
            for batch in file.iter_batches(
                rows, columns=[names[i] for i in wanted], use_threads=False
            ):
                yield {i: simplified(batch.column(names[i])) for i in wanted}

    return Grid(
        names=[re.sub(r"^__index_level_\d+__$", "", n) for n in names],
        blocks=blocks,
        notes=["Format: Parquet."],
    )


def _frame_grid(frame: Any) -> Grid:
    """A pandas frame, with its index if that is more than a row number; or any Arrow-like frame."""
    if not hasattr(frame, "iloc"):
        table = pa.table(frame)
        return Grid(
            names=table.column_names, blocks=in_memory([simplified(c) for c in table.columns])
        )
    names = ["" if isinstance(name, int) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    if frame.index.nlevels == 1 and (frame.index.name or frame.index.dtype.kind not in "iuf"):
        names.insert(
            0,
            str(
                frame.index.name
                or ("time" if frame.index.dtype.kind in "Mm" and any(names) else "")
            ),
        )
        columns.insert(0, frame.index.to_series())
    arrays = [
        pa.array(c.astype("string") if c.dtype == object else c, from_pandas=True) for c in columns
    ]
    return Grid(names=names, blocks=in_memory([simplified(array) for array in arrays]))


def _array_grid(array: Any) -> Grid:
    if array.dtype.names and array.ndim == 1:
        return _named_arrays({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"It holds {array.dtype} of shape {array.shape}. "
            "Give numbers of shape (rows, channels)."
        )
    table = array.reshape(len(array), -1)

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        rows = max(1000, BLOCK_CELLS // table.shape[1])
        for first in range(0, len(table), rows):
            yield {
                i: pa.array(np.array(table[first : first + rows, i], np.float64)) for i in wanted
            }

    return Grid(names=[""] * table.shape[1], blocks=blocks, notes=["Format: NumPy array."])


def _named_arrays(arrays: dict[str, Any]) -> Grid:
    columns = [
        pa.array(a.astype("M8[ns]") if a.dtype.kind == "M" else np.ascontiguousarray(a))
        for a in arrays.values()
    ]
    return Grid(names=list(arrays), blocks=in_memory([simplified(column) for column in columns]))


def _npz_grid(path: Path, options: ReadOptions) -> Grid:
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    if options.sheet in arrays:
        return _array_grid(arrays[str(options.sheet)])
    if not options.sheet and len(arrays) == 1:
        return _array_grid(*arrays.values())
    if (
        not options.sheet
        and len({a.shape for a in arrays.values()}) == 1
        and all(a.ndim == 1 for a in arrays.values())
    ):
        return _named_arrays(arrays)
    raise InputError(f"It holds the arrays {', '.join(arrays)}. Choose one with --sheet.")


def _workbook_grid(path: Path, options: ReadOptions) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name)
            for name in book.sheet_names
            if options.sheet in (None, name)
        }
    except CalamineError as error:
        raise InputError(
            f"It is no readable workbook ({error}). If it is an archive, unpack it."
        ) from error
    tallest = max((sheet.height for sheet in sheets.values()), default=0)
    filled = [name for name, sheet in sheets.items() if sheet.height > tallest / 4]  # not a cover
    if len(filled) != 1:
        raise InputError(
            f"Choose the sheet that has the data with --sheet: {', '.join(book.sheet_names)}."
        )
    _check_width(sheets[filled[0]].width)
    rows = [[_cell_text(cell) for cell in row] for row in sheets[filled[0]].iter_rows()]
    while rows and not any(rows[-1]):
        rows.pop()
    header = find_header(rows[:300])
    body = rows[header.first_row :]
    names = header.names + [""] * (max(map(len, body)) - len(header.names))
    notes = [f"Format: workbook, sheet {filled[0]!r}.", *header.notes]
    return Grid(names=names, blocks=in_memory(from_rows(body, len(names))), notes=notes)


def _cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def _json_lines_grid(text: TextFile) -> Grid:
    def records(block: str) -> Iterator[dict[str, str]]:
        for line in filter(str.strip, block.split("\n")):
            try:
                yield dict(_flat(json.loads(line)))
            except (ValueError, AttributeError, RecursionError):
                raise InputError(
                    f"The line {line[:60]!r} is no JSON object. Write one object per line."
                ) from None

    names = list(
        {name: None for block in text.blocks() for record in records(block) for name in record}
    )

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        for block in text.blocks():
            rows = [[record.get(names[i], "") for i in wanted] for record in records(block)]
            yield dict(zip(wanted, from_rows(rows, len(wanted)), strict=True))

    return Grid(names=names, blocks=blocks, notes=["Format: JSON Lines."])


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, _cell_text(value)
