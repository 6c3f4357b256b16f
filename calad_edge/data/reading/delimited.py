"""CSV and its kin: finds the separator, and cuts lines into cells."""

from __future__ import annotations

import csv
import io
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import pyarrow as pa
import pyarrow.csv

from calad_edge.data.reading.decoding import TextFile
from calad_edge.data.reading.grid import Block, Grid, LayoutError, from_rows
from calad_edge.data.reading.header import find_header, kind_of
from calad_edge.data.reading.options import ReadOptions
from calad_runtime.errors import InputError
from calad_runtime.sources.stamps import DATE, DAY_LINE, ROW_CLOCK, SPACED_CELL, DayLines

SAMPLE_LINES = 300
END_LINE = r"(?i)\W*end( of\b.*)?\W*$"
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "spaces"}


def delimited_grid(text: TextFile, options: ReadOptions) -> Grid:
    count = SAMPLE_LINES + int(options.first_row or 0)
    lines = text.head.replace("\0", "").split("\n", count)[:count]
    if has_day_lines := _has_day_lines(lines):
        lines = list(map(DayLines().dated, lines))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    separator = options.separator or (declared[1] if declared else _find_separator(lines))
    rows, line_after = [], [0]
    for row, line in _rows("\n".join(lines), separator):
        rows.append(row)
        line_after.append(line)
    ends = [i + 1 for i, row in enumerate(rows) if row[:1] == ["***End_of_Header***"]][:2]
    preamble = rows[: ends[-1]] if ends else []
    header = find_header([[] for _ in preamble] + rows[len(preamble) :], options)
    width = len(header.names)

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        skipped = line = line_after[header.first_row]
        pieces, days = text.blocks(), DayLines()
        if has_day_lines:
            pieces = ("\n".join(map(days.dated, own.split("\n"))) for own in pieces)
        block: str | None = next(pieces).split("\n", skipped)[-1]
        while block is not None:
            if (following := next(pieces, None)) is None:  # bare separators below the data
                block = block[
                    : block.find("\n", len(block.rstrip(f"{separator}\n \x1a"))) + 1 or None
                ]
            if following is None and re.match(
                END_LINE, (parts := block.rstrip().rpartition("\n"))[2]
            ):
                block = parts[0]
            if block.strip():
                yield _cells(block, separator, width, wanted, line)
            line += block.count("\n")
            block = following

    grid = Grid(
        names=header.names, units=header.units, blocks=blocks,
        decimal="," if separator == ";" else None,
        notes=[f"Separator: {SEPARATORS.get(separator, separator)}.", *header.notes],
        settings={"separator": separator, "encoding": text.encoding, **header.settings,
                  "day_lines": has_day_lines},
    )  # fmt: skip
    return _with_labview_clock(grid, preamble) if preamble else grid


def _has_day_lines(lines: list[str]) -> bool:
    """A date's line, with rows right below it that start with a clock time and have no date."""
    filled = [line for line in lines if line.strip()]
    return any(
        DAY_LINE.match(line) and ROW_CLOCK.match(row) and not re.search(DATE, row)
        for line, row in pairwise(filled)
    )


def _find_separator(lines: list[str]) -> str:
    body = "\n".join([line for line in lines if line.strip()][-40:])

    unquoted = re.sub('"[^"]*"', '""', body).split("\n")

    def splits(separator: str) -> bool:
        return sum(separator in line.strip(" ") for line in unquoted) > len(unquoted) / 3

    def values_found(separator: str) -> tuple[int, int]:
        """How many cells are numbers or times; and, as a loss, how many are text."""
        kinds = [kind_of(cell) for row, _ in _rows(body, separator) for cell in row]
        return kinds.count("number") + kinds.count("time"), -kinds.count("text")

    found = max(filter(splits, "\t;|,"), key=values_found, default=",")
    is_better = all(map(operator.ge, values_found(" "), values_found(","))) or (
        not splits(",") and values_found(" ")[0] > 2 * values_found(",")[0]
    )
    spaced = found == "," and splits(" ") and is_better and values_found(" ") != values_found(",")
    return " " if spaced else found


def _rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row's cells, and how many lines have been read with it."""
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            yield (
                [cell.strip('"') for cell in SPACED_CELL.findall(re.sub("^[#%] ", "", line))],
                number,
            )
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield [cell.strip() for cell in row], reader.line_num
    except csv.Error as error:
        raise InputError(
            f"A cell has no end ({error}). Look for a quote that is not closed."
        ) from error


def _cells(
    block: str, separator: str, width: int, wanted: Sequence[int], lines_before: int
) -> Block:
    quoted = '"' in block
    if separator != " " and not (quoted and (f'{separator} "' in block or block.count('"') % 2)):
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(width))), use_threads=False, block_size=2**25
                ),
                pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(
                    column_types={str(i): pa.string() for i in wanted},
                    include_columns=list(map(str, wanted)),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
            return {i: table[str(i)].combine_chunks() for i in wanted}
        except pa.ArrowInvalid:
            pass  # rows of differing length, which the slower parser below takes
    rows, before = [], 0
    for row, line in _rows(block, separator):
        if any(row[width:]):
            raise LayoutError(
                f"Line {lines_before + line} has {len(row)} cells, and the table has {width} "
                "columns. Mend that line; or, if a decimal comma is taken for a separator, give "
                "--separator.",
                line=lines_before + line,
            )
        if line > before + 1 and any(
            cell.count(separator) >= max(1, width - 1) and "\n" in cell for cell in row
        ):
            raise InputError(
                f"Line {lines_before + before + 1} opens a quote that swallows later rows. "
                "Close or remove it."
            )
        if len(row) > 1 or any(row):
            rows.append(row)
        before = line
    columns = from_rows(rows, width)
    return {i: columns[i] for i in wanted}


def _with_labview_clock(grid: Grid, preamble: list[list[str]]) -> Grid:
    """LabVIEW counts seconds from a time in its header, or gives only the first and the step."""
    facts = {row[0]: row[1].replace(",", ".") for row in preamble if len(row) > 1}
    start = f"{facts['Date']} {facts['Time']}" if {"Date", "Time"} <= set(facts) else None
    grid = replace(
        grid,
        start=start,
        decimal="," if ["Decimal_Separator", ","] in [r[:2] for r in preamble] else ".",
    )
    return (
        replace(grid, step_s=float(facts["Delta_X"]))
        if facts.get("X_Columns") == "No" and "Delta_X" in facts
        else grid
    )
