"""Cells as a file holds them, before any meaning is given to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from calad_runtime.arrays import Flags
from calad_runtime.errors import InputError

Column = Any  # a pyarrow array
Block = dict[int, Column]  # some rows, by column number
BLOCK_CELLS = 1_000_000


class LayoutError(InputError):
    """The table may start elsewhere than we think. The message then shows the file's lines."""

    def __init__(self, message: str, *, line: int | None = None, cell: str = "") -> None:
        super().__init__(message)
        self.line, self.cell = line, cell


@dataclass(frozen=True, kw_only=True)
class Grid:
    names: list[str]  # "" where a column has none
    blocks: Callable[[Sequence[int]], Iterator[Block]]  # of these columns; can be called again
    units: Sequence[str] = ()  # from a row of units
    decimal: str | None = None  # what the format suggests, if the numbers do not show it
    start: str | None = None  # the time from which a column of elapsed seconds counts
    step_s: float | None = None  # the rows' interval, if the file gives it in place of times
    parts: Sequence[Grid] = ()  # tables with clocks of their own, in place of the columns
    parts_share_names: bool = False  # then a name in two of them is one channel
    settings: dict[str, Any] = field(default_factory=dict)  # the options that would read it
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def in_memory(columns: Sequence[Column]) -> Callable[[Sequence[int]], Iterator[Block]]:
    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        rows = max(1000, BLOCK_CELLS // max(1, len(columns)))
        for first in range(0, len(columns[0]) if columns else 0, rows):
            yield {i: columns[i].slice(first, rows) for i in wanted}

    return blocks


def some_columns(grid: Grid, columns: Sequence[int]) -> Grid:
    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        for block in grid.blocks([columns[i] for i in wanted]):
            yield {i: block[columns[i]] for i in wanted}

    units = [grid.units[i] if i < len(grid.units) else "" for i in columns]
    return replace(grid, names=[grid.names[i] for i in columns], units=units, blocks=blocks)


def from_rows(rows: Sequence[Sequence[str]], width: int) -> list[Column]:
    return [
        pa.array([(row[i] or None) if i < len(row) else None for row in rows], pa.string())
        for i in range(width)
    ]


def cell_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def is_text(column: Column) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def simplified(column: Column) -> Column:
    """One array of text, numbers or timestamps."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_duration(kind):
        return pc.divide(
            column.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9
        )
    if pa.types.is_boolean(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return column
    if pa.types.is_nested(kind):
        return pa.nulls(len(column), pa.float64())
    return column.cast(pa.string())


def words(column: Column) -> tuple[list[str], NDArray[np.int64]]:
    """The distinct cells, trimmed, and which of them each row holds."""
    encoded = pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)


def matches(column: Column, pattern: str) -> Flags:
    found = pc.match_substring_regex(column, f"^(?:{pattern})$", ignore_case=True).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False), bool)
