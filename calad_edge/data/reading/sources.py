"""Finds the files that a user means, and opens each by its content, not its extension."""

from __future__ import annotations

import glob
import gzip
import re
import sys
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from calad_edge.data.reading.arrays import array_grid, frame_grid, npz_grid
from calad_edge.data.reading.containers import container_grid
from calad_edge.data.reading.decoding import TextFile, check_unpacked
from calad_edge.data.reading.delimited import delimited_grid
from calad_edge.data.reading.grid import (
    BLOCK_CELLS,
    Block,
    Grid,
    LayoutError,
    simplified,
)
from calad_edge.data.reading.json_tables import STARTS_AS_JSON, json_grid
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.workbooks import workbook_grid
from calad_runtime.errors import InputError
from calad_runtime.model.limits import (
    MOST_CHANNELS,
    MOST_UNPACKED_BYTES,
    MOST_WORKBOOK_BYTES,
)

SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".lvm", ".gz", ".jsonl", ".ndjson", ".xlsx", ".xlsm", ".xls"),
    *(".parquet", ".npy", ".npz", ".tdms", ".h5", ".hdf5", ".mat"),
}
CONTAINERS = {rb"TDSm": "TDMS", rb"(.{512})?\x89HDF\r\n": "HDF5", rb"MATLAB 5": "MATLAB"}
UNREAD = {
    rb"SQLite format": "an SQLite database",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"CDF[\x01\x02\x05]": "a classic netCDF file",
    rb"\xcd\xf3\x00\x01|\xcd\xf2\x60\x02": "a NASA CDF file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"(MDF     |UnFinMF )\d": "an ASAM MDF file",
    rb"TDSh": "the index of a TDMS file",
    rb"SIMPLE  =": "a FITS file",
    rb"#ROSBAG|\x89MCAP": "a ROS recording",
    rb"RIFF....WAVE": "a WAV file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[XA]\d\n": "an R data file",
    rb"....Standard (Jet|ACE)": "an Access database",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar": "a tar archive",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE|html)": "XML or HTML",
}
SHOWN_LINES = 5
MOST_COLUMNS = 2 * MOST_CHANNELS + 16  # room for a quality column beside each channel


def find_files(given: str | Path) -> list[Path]:
    """A file, a folder's data files or a glob's matches, in natural order. "-" stays as it is."""
    path = Path(given)
    if str(given) == "-" or (path.exists() and not path.is_dir()):
        return [path]
    found = path.rglob("*") if path.is_dir() else map(Path, glob.glob(str(given), recursive=True))
    files = [p for p in found if p.is_file() and not p.name.startswith((".", "~$"))]
    if path.is_dir():  # beside other tables, a .json file is more likely about them
        suffixes = SUFFIXES if any(p.suffix.lower() in SUFFIXES for p in files) else {".json"}
        files = [
            p
            for p in files
            if p.suffix.lower() in suffixes and not re.match("(?i)readme|licen[sc]e", p.name)
        ]
    if not files:
        raise InputError(f"There is no data file at {given}. Check the path.")
    return sorted(files, key=lambda p: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(p)))


@contextmanager
def explained(source: str) -> Iterator[None]:
    """Name the source in every error, and turn the parsers' own errors into ours."""
    try:
        yield
    except LayoutError as error:
        raise InputError(f"{source}: {error}{_lines_around(Path(source), error)}") from None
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


def _lines_around(path: Path, error: LayoutError) -> str:
    """Of a text file: the lines at which reading went wrong, and the ways out."""
    hint = "\nIf the table starts elsewhere, see --header-rows, --first-row and --column-names."
    try:
        blocks = TextFile(path, None).blocks()
        lines = (line for block in blocks for line in block.removesuffix("\n").split("\n"))
        shown: deque[str] = deque(maxlen=SHOWN_LINES)
        for number, line in enumerate(lines, 1):
            shown.append(f"\n{number:>6} | {line[:110]}")
            if (error.cell in line) if error.cell else number == (error.line or SHOWN_LINES):
                break
    except (InputError, OSError):
        return hint
    return "".join(shown) + hint


def name_of(source: Any) -> str:
    if not isinstance(source, Path):
        return "the data"
    return "standard input" if str(source) == "-" else str(source)


def open_grid(source: Any, options: ReadOptions) -> Grid:
    if isinstance(source, Grid):
        return source
    if isinstance(source, Path):
        grid = _file_grid(
            source if source.is_file() and str(source) != "-" else _spooled(source)[0], options
        )
    else:
        grid = frame_grid(source) if hasattr(source, "columns") else array_grid(source)
    _check_width(len(grid.names))
    return grid


def _file_grid(path: Path, options: ReadOptions) -> Grid:
    with path.open("rb") as file:
        start = file.read(520)
    if start.startswith(b"PAR1"):
        return _parquet_grid(path)
    if start.startswith(b"\x93NUMPY"):
        return array_grid(np.load(path, mmap_mode="r", allow_pickle=False))
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        is_npz = all(member.filename.endswith(".npy") for member in members)
        check_unpacked(
            sum(m.file_size for m in members),
            path.stat().st_size,
            MOST_UNPACKED_BYTES if is_npz else MOST_WORKBOOK_BYTES,
        )
        return npz_grid(path, options) if is_npz else workbook_grid(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return workbook_grid(path, options)
    for pattern, kind in CONTAINERS.items():
        if re.match(pattern, start, re.DOTALL):
            return container_grid(path, kind, options)
    for pattern, kind in UNREAD.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(
                f"It is {kind}, which calad-edge does not read. Save it as CSV or Parquet."
            )
    text = TextFile(path, options.encoding)
    if re.match(r'\s*(```|//|#).*\n\s*\[?\s*\{\s*"', text.start):
        raise InputError("It is JSON after a comment or a fence. Remove what is not JSON.")
    grid = (
        json_grid(text) if re.match(STARTS_AS_JSON, text.start) else delimited_grid(text, options)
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
        about = pyarrow.parquet.read_metadata(path)
    except OSError as error:
        raise ValueError(error) from error
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    unpacked_bytes = sum(max(g.total_byte_size, 8 * g.num_rows * g.num_columns) for g in groups)
    check_unpacked(unpacked_bytes, path.stat().st_size)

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
