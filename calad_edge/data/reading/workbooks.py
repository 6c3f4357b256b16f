"""Spreadsheets: one sheet's table, or several sheets that are joined by time."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from calad_edge.data.reading.grid import Grid, cell_text, from_rows, in_memory
from calad_edge.data.reading.header import find_header, kind_of
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.roles import VALUE_NAME
from calad_runtime.errors import InputError
from calad_runtime.model.limits import MOST_CHANNELS
from calad_runtime.model.spec import plain

Rows = list[list[str]]
SAMPLE_ROWS = 300


def workbook_grid(path: Path, options: ReadOptions) -> Grid:
    sheets = _sheets(path)
    wanted = [options.sheet] if options.sheet else (options.sheets or "all").split(",")
    tallest = max(map(len, sheets.values()), default=0)
    filled = [name for name, rows in sheets.items() if len(rows) > tallest / 4]  # not a cover
    chosen = filled if wanted == ["all"] else [name.strip() for name in wanted]
    choice = InputError(
        f"Choose the sheet that has the data with --sheet, or join several with --sheets: "
        f"{', '.join(sheets)}."
    )
    if not chosen or not all(sheets.get(name) for name in chosen):
        raise choice
    grids = [_grid(name, sheets[name], options, is_alone=len(chosen) == 1) for name in chosen]
    if len(grids) == 1:
        return grids[0]
    names = [plain(name) for grid in grids for name in grid.names[1:]]
    has_times = all(kind_of(sheets[name][-1][0]) == "time" for name in chosen)
    if not options.sheets and not (has_times and len(set(names)) == len(names)):
        raise choice
    return Grid(names=[], blocks=lambda _: iter(()), parts=grids, parts_share_names=True)


def _grid(sheet: str, rows: Rows, options: ReadOptions, *, is_alone: bool) -> Grid:
    header = find_header(rows[: SAMPLE_ROWS + int(options.first_row or 0)], options)
    body = rows[header.first_row :]
    names = header.names + [""] * (max(map(len, body)) - len(header.names))
    if len(names) > 2 * MOST_CHANNELS + 16:  # for the caller to refuse, before it is parsed
        return Grid(names=names, blocks=lambda _: iter(()))
    grid = Grid(
        names=names,
        units=header.units,
        blocks=in_memory(from_rows(body, len(names))),
        notes=[f"Format: workbook, sheet {sheet!r}.", *header.notes],
    )
    own = [sheet if VALUE_NAME.fullmatch(plain(name)) else name for name in names]
    return grid if is_alone else replace(grid, names=own)


def _sheets(path: Path) -> dict[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        found = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        sheets = {name: _text(own.to_python(skip_empty_area=False)) for name, own in found.items()}
    except CalamineError as error:
        try:
            sheets = _leniently(path)
        except (KeyError, ValueError, TypeError, OSError, SyntaxError, zipfile.BadZipFile):
            raise InputError(
                f"It is no readable workbook ({error}). If it is an archive, unpack it."
            ) from error
    return sheets


def _leniently(path: Path) -> dict[str, Rows]:
    """openpyxl is slower, and forgives flaws that some building systems write."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {own.title: _text(own.iter_rows(values_only=True)) for own in book.worksheets}


def _text(rows: Iterable[Iterable[object]]) -> Rows:
    """Rows keep their numbers. Empty rows below the table and columns left of it go."""
    text = [list(map(cell_text, row)) for row in rows]
    while text and not any(text[-1]):
        text.pop()
    left = min(
        (next(i for i, cell in enumerate(row) if cell) for row in text if any(row)), default=0
    )
    return [row[left:] for row in text] if left else text
