"""Labels for a table: from its own column, from a file of 0 and 1, or from a list of ranges."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from calad_edge.data.reading.dates import NO_TIME, looks_like_time
from calad_edge.data.reading.grid import Grid, words
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.reader import Reader
from calad_edge.data.reading.roles import anomalous
from calad_edge.data.reading.sources import explained, open_grid
from calad_edge.data.reading.times import read_times, settle_zone
from calad_edge.data.table import Table
from calad_runtime.arrays import Flags
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain

RANGE_NAMES = (r"(start|from|begin|first).*", r"(end|to$|stop|last|until).*")


def read_labels(path: Path, table: Table, options: ReadOptions) -> Flags:
    options = ReadOptions(
        date_order=options.date_order, timezone=options.timezone, time_unit=options.time_unit
    )
    if not path.exists():
        raise InputError(f"There is no file of labels at {path}. Check the path.")
    with explained(str(path)):
        grid = open_grid(path, options)
        if columns := _range_columns(grid):
            return _from_ranges(grid, columns, table, options)
    reader = Reader(path, options)
    with explained(str(path)):
        return _from_column(reader, table)


def _range_columns(grid: Grid) -> list[int]:
    named = [
        next((i for i, name in enumerate(grid.names) if re.fullmatch(end, plain(name))), -1)
        for end in RANGE_NAMES
    ]
    first = next(grid.blocks(range(len(grid.names))), {})
    dated = [
        i
        for i, column in first.items()
        if looks_like_time(cell := str(column[0]).strip()) and not re.match(r"\d\d?:", cell)
    ]
    return named if min(named) >= 0 else dated if len(dated) == 2 else []


def _from_ranges(grid: Grid, columns: list[int], table: Table, options: ReadOptions) -> Flags:
    """Both ends count. They are row numbers if the header says "row", or the data has no times."""
    cells = [pa.concat_arrays([block[i] for block in grid.blocks(columns)]) for i in columns]
    by_row = table.times_ns is None or "row" in plain(grid.names[columns[0]])
    if by_row and looks_like_time(str(cells[0][0]).strip()):
        raise InputError(
            "Its ranges are times, and the data has none. Give row numbers, counted from 0."
        )
    found = read_times(
        cells, grid.names[columns[0]], replace(options, time_unit="ns") if by_row else options
    )
    ends = found.values_ns.reshape(2, -1)
    if (ends == NO_TIME).any() or (ends[1] < ends[0]).any():
        raise InputError("A range lacks an end, or ends before it starts. Mend it.")
    if options.timezone and not (by_row or found.zoned):
        ends = np.stack([settle_zone(side, options.timezone) for side in ends])
    places = np.arange(len(table)) if by_row or table.times_ns is None else table.times_ns
    labels = np.zeros(len(table), bool)
    for first, last in ends.T:
        labels[np.searchsorted(places, first) : np.searchsorted(places, last, "right")] = True
    if not labels.any():
        raise InputError(
            "None of its ranges holds a row of the data. Check the dates and the time zone."
        )
    return labels


def _from_column(reader: Reader, table: Table) -> Flags:
    columns = list(reader.roles.channels) if reader.roles.label is None else [reader.roles.label]
    if len(columns) != 1 or len(words(cells := reader.column(columns[0]))[0]) > 32:
        raise InputError('It needs a column "label" of 0 and 1, or the columns "start" and "end".')
    flags = anomalous(cells)
    if reader.times_ns is not None and table.times_ns is not None:
        if not np.isin(table.times_ns, reader.times_ns).all():
            raise InputError(
                "It lacks some times of the data. "
                'Label every row, or give ranges with "start" and "end".'
            )
        return np.isin(table.times_ns, reader.times_ns[flags])
    rows = np.arange(len(table)) if table.of_input is None else table.of_input
    if len(flags) != len(rows):
        raise InputError(
            f"It has {len(flags):,} labels for {len(rows):,} rows of data. Give one per row."
        )
    return np.isin(np.arange(len(table)), rows[flags])
