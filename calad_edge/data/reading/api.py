"""The three ways in which commands read data."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

from calad_edge.data.reading.merging import join
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.reader import Reader
from calad_edge.data.reading.sources import find_files
from calad_edge.data.table import Table
from calad_runtime.spec import plain

AS_SAVED = ReadOptions()


def read_table(source: Any, options: ReadOptions = AS_SAVED) -> Table:
    """A file, folder, glob, data frame or array, as one table."""
    tables = [Reader(part, options).table() for part in _parts(source)]
    return tables[0] if len(tables) == 1 else join(tables, str(source))


def read_blocks(source: Any, options: ReadOptions = AS_SAVED) -> Iterator[Table]:
    """The same rows, in pieces where the source allows. The last piece has the warnings."""
    parts = _parts(source)
    return (
        Reader(parts[0], options).blocks()
        if len(parts) == 1
        else iter([read_table(source, options)])
    )


def read_recordings(sources: Sequence[Any], options: ReadOptions = AS_SAVED) -> list[Table]:
    """One table per file, for training. Files that each hold other channels are one recording."""
    tables = [Reader(part, options).table() for source in sources for part in _parts(source)]
    names = [plain(name) for table in tables for name in table.names]
    if (
        len(tables) > 1
        and len(set(names)) == len(names)
        and all(t.times_ns is not None for t in tables)
    ):
        return [join(tables, "the files")]
    return tables


def _parts(source: Any) -> list[Any]:
    return find_files(os.fspath(source)) if isinstance(source, str | os.PathLike) else [source]
