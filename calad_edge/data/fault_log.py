"""`--faults FILE`: a maintenance log. Its periods are left out of training, and named."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calad_edge.data.excluding import stamps_of
from calad_edge.data.reading.grid import words
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.sources import explained, open_grid
from calad_edge.data.table import Table
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain
from calad_runtime.sources.dialect import Dialect

COLUMNS = {
    "start": "start|begin|from",
    "end": "end|stop|to|until",
    "name": "name|fault",
    "advice": "advice",
    "machine": "machine",
}
DAY_S = 86_400


class Logged(NamedTuple):
    start: str
    end: str
    name: str
    advice: str = ""
    machine: str = ""  # empty: any


def read_log(path: Path) -> tuple[Logged, ...]:
    with explained(str(path)):
        grid = open_grid(path, ReadOptions())
        places = {
            column: place
            for place, name in reversed(list(enumerate(grid.names)))
            for column, pattern in COLUMNS.items()
            if re.fullmatch(rf"({pattern})([ _]?(time|date))?", plain(name))
        }
        if lacking := [own for own in Logged._fields[:3] if own not in places]:
            raise InputError(f"It has no column {lacking[0]}. Begin it with: start,end,name")
        rows = []
        for block in grid.blocks(list(places.values())):
            cells = [[found[i] for i in which] for found, which in map(words, block.values())]
            rows += [
                Logged(**dict(zip(places, own, strict=True))) for own in zip(*cells, strict=True)
            ]
        if empty := [own for own in rows if not all(own[:3])]:
            raise InputError(f"The row {','.join(empty[0][:3])!r} has an empty cell. Fill it in.")
    return tuple(rows)


def rows_of(fault: Logged, tables: Sequence[Table]) -> Iterator[tuple[int, slice]]:
    """In each table that it lies in. Times are read as the data's are; a date is its whole day."""
    for place, table in enumerate(tables):
        reading = {
            k: v for k, v in (table.reading or {}).items() if k in ("timezone", "date_order")
        }
        try:
            first, last = map(Dialect(reading).time_s, fault[:2])
        except ValueError as error:
            raise InputError(
                f"--faults, {fault.name!r}: {error}. Write 2026-03-02 08:00."
            ) from None
        last += (DAY_S - 1e-3) * bool(re.fullmatch(r"[^:]+[-./ ][^:]+[-./ ][^:]+", fault.end))
        if last < first:
            raise InputError(f"--faults: {fault.name!r} ends before it starts. Check {fault.end}.")
        if len(inside := np.flatnonzero((first <= stamps_of(table)) & (stamps_of(table) <= last))):
            yield place, slice(int(inside[0]), int(inside[-1]) + 1)


def without_faults(tables: Sequence[Table], log: Sequence[Logged]) -> list[Table]:
    labels = [
        np.zeros(len(own), bool) if own.labels is None else own.labels.copy() for own in tables
    ]
    for place, rows in (each for fault in log for each in rows_of(fault, tables)):
        labels[place][rows] = True
    return [replace(table, labels=own) for table, own in zip(tables, labels, strict=True)]
