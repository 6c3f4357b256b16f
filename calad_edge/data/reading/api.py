"""The ways in which commands read data."""

from __future__ import annotations

import os
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from calad_edge.data.reading.grid import Grid, in_memory, words
from calad_edge.data.reading.merging import join, named_by_source
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.reader import Reader
from calad_edge.data.reading.roles import named_column
from calad_edge.data.reading.sources import explained, find_files, name_of, open_grid
from calad_edge.data.table import Table
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain

AS_SAVED = ReadOptions()


def read_table(source: Any, options: ReadOptions = AS_SAVED) -> Table:
    """A file, folder, glob, data frame or array, as one table."""
    _refuse_by(options)
    tables = named_by_source(_tables(_parts(source), options))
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
    _refuse_by(options)
    tables = list(
        named_by_source(_tables([part for source in sources for part in _parts(source)], options))
    )
    names = [plain(name) for table in tables for name in table.names]
    if (
        len(tables) > 1
        and len(set(names)) == len(names)
        and all(t.times_ns is not None for t in tables)
    ):
        return [join(tables, "the files")]
    return tables


def read_machines(sources: Sequence[Any], options: ReadOptions) -> dict[str, Table]:
    """One table for each name in the column `options.by`."""
    found: dict[str, list[Table]] = {}
    for part in (part for source in sources for part in _parts(source)):
        with explained(name_of(part)):
            grids = _split(open_grid(part, options), str(options.by))
        for machine, grid in grids.items():
            tables = found.setdefault(machine, [])
            own = _with_units(options, tables)
            tables.append(Reader(grid, own, f"{name_of(part)}, {machine}").table())
    return {
        machine: own[0] if len(own) == 1 else join(own, machine) for machine, own in found.items()
    }


def _tables(parts: list[Any], options: ReadOptions) -> list[Table]:
    tables: list[Table] = []
    for part in parts:
        tables.append(Reader(part, _with_units(options, tables)).table())
    return tables


def _with_units(options: ReadOptions, earlier: list[Table]) -> ReadOptions:
    """A channel keeps the unit that it has in the first file."""
    units = ChainMap(
        dict(options.units or {}), *((t.reading or {}).get("units", {}) for t in earlier)
    )
    return replace(options, units=dict(units)) if units else options


def _split(grid: Grid, by: str) -> dict[str, Grid]:
    column, blocks = named_column(grid, by, "--by"), list(grid.blocks(range(len(grid.names))))
    if not blocks:
        raise InputError("It has no rows of data. Export it again.")
    whole = [pa.concat_arrays([block[i] for block in blocks]) for i in range(len(grid.names))]
    machines, which = words(whole.pop(column))
    if len(machines) > max(len(which) / 2, 1):
        raise InputError(f"--by {by!r} has another value in most rows, so it names no machines.")
    names = grid.names[:column] + grid.names[column + 1 :]
    rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    nameless = sum(len(own) for machine, own in zip(machines, rows, strict=True) if not machine)
    warnings = grid.warnings + [f"{nameless:,} row(s) name no machine, and are left out."] * bool(
        nameless
    )
    return {
        machine: replace(
            grid,
            names=names,
            blocks=in_memory([cells.take(own) for cells in whole]),
            warnings=warnings,
        )
        for machine, own in zip(machines, rows, strict=True)
        if machine and machine != grid.names[column]
    }


def _refuse_by(options: ReadOptions) -> None:
    if options.by:
        raise InputError("--by does not apply here. Give one machine's data.")


def _parts(source: Any) -> list[Any]:
    return find_files(os.fspath(source)) if isinstance(source, str | os.PathLike) else [source]
