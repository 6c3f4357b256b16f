"""The files that commands write: scores, events and the clean table."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from pyarrow.parquet import ParquetWriter

from calad_edge.data.reading.grid import Column
from calad_edge.data.table import NANOSECONDS, Table
from calad_runtime import Event, InputError, Result
from calad_runtime.arrays import Flags, Ints
from calad_runtime.engines.events import LEAST_SHARE
from calad_runtime.model.cells import stored_format
from calad_runtime.model.files import atomic_write
from calad_runtime.model.graph import Singles

Scored = Iterable[tuple[Table, Result]]
WriteScores = Callable[[Scored, Sequence[str], str | None], None]
PARQUET_SUFFIXES = (".parquet", ".pq")
TOP_CHANNELS = 3
STATUSES = pa.array(["good", "degraded", "warming_up"])
UNQUOTED = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
BLOCK_ROWS = 50_000
TIME_UNITS = {"s": NANOSECONDS, "ms": 10**6, "us": 10**3, "ns": 1}
EVENT_COLUMNS = (
    "start",
    "end",
    "peak",
    "start_row",
    "end_row",
    "peak_row",
    "peak_score",
    "threshold",
    "is_open",
    "channels",
    "kind",
    "cause",
    "measured",
    "expected",
    "message",
    "incident",
    "learnt",
)
LATER_EVENT_COLUMNS = ("priority", "suspect", "unit", "known_as")  # after `machine`


@contextmanager
def output(path: Path | None) -> Iterator[IO[bytes]]:
    """A file, written atomically; or standard output."""
    if path is None or str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_write(path) as file:
            yield file


def text_cell(text: str) -> str:
    """Users' text as a CSV cell that no spreadsheet takes for a formula."""
    text = f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;"\t\r\n') else text


def write_scores(
    file: IO[bytes],
    scored: Iterable[tuple[Table, Result]],
    channels: Sequence[str],
    *,
    machine: str | None = None,
    has_header: bool = True,
) -> None:
    unit = "s"
    for table, result in scored:
        columns = _score_columns(table, result, channels, machine, text_cell)
        columns["threshold"] = _mostly_alike(result.threshold)
        if table.times_ns is not None and pa.types.is_timestamp(columns["time"].type):
            unit = _time_unit(table.times_ns, unit)
            columns["time"] = _iso(table.times_ns, unit, zoned=table.zoned)
        if has_header:
            file.write(",".join(columns).encode() + b"\n")
            has_header = False
        _write_rows(file, list(columns.values()))


@contextmanager
def scores_output(path: Path | None) -> Iterator[WriteScores]:
    """Parquet if the name says so, and CSV otherwise. Each call writes one machine's scores."""
    with output(path) as file, ExitStack() as stack:
        writers: list[Any] = []

        def write(scored: Scored, channels: Sequence[str], machine: str | None) -> None:
            if not (path and path.suffix.lower() in PARQUET_SUFFIXES):
                write_scores(file, scored, channels, machine=machine, has_header=not writers)
                writers.append(file)
                return
            for table, result in scored:
                block = pa.table(_score_columns(table, result, channels, machine, str))
                if not writers:
                    writers.append(stack.enter_context(ParquetWriter(file, block.schema)))
                writers[0].write_table(block.cast(writers[0].schema))

        yield write


def _score_columns(
    table: Table,
    result: Result,
    channels: Sequence[str],
    machine: str | None,
    as_cell: Callable[[str], str],
) -> dict[str, Column]:
    names, columns = pa.array([*map(as_cell, channels), ""]), {}
    if table.times_ns is not None:
        is_elapsed = not table.zoned and np.abs(table.times_ns).max(initial=0) < 1e17
        stamps = pa.array(table.times_ns, pa.timestamp("ns", "UTC" if table.zoned else None))
        columns["time"] = pa.array(table.times_ns / NANOSECONDS) if is_elapsed else stamps
    is_stale = np.zeros(len(table), bool)
    is_stale[np.flatnonzero(result.stale) // len(channels)] = True
    columns |= {
        "score": pa.array(result.score, from_pandas=True),
        "threshold": pa.array(result.threshold),
        "label": pa.array(result.label),
        "status": STATUSES.take(np.where(np.isnan(result.score), 2, is_stale)),
        "drift": pa.array(result.drift.view(np.int8)),
        "marked": pa.array(result.marked.view(np.int8)),
    }
    for rank, top in enumerate(_most_blamed(result.contribution), 1):
        columns[f"top_channel_{rank}"] = names.take(top)
    columns["stale"] = _named_sets(result.stale, is_stale, channels, as_cell)
    columns["condition"] = pa.array(result.condition)
    if machine is not None:
        columns["machine"] = pa.repeat(as_cell(machine), len(table))
    return columns


def _mostly_alike(numbers: Singles) -> Column:
    """As text. Each run of one number is formatted once."""
    begins = np.r_[True, numbers[1:] != numbers[:-1]][: len(numbers)]
    return pa.array(numbers[begins]).cast(pa.string()).take(np.cumsum(begins) - 1)


def _most_blamed(contribution: Singles) -> Iterator[Ints]:
    """Each row's first channels; past the last, where none is to blame. Faster than a sort."""
    left, rows, least = contribution.copy(), np.arange(len(contribution)), None
    for _ in range(min(TOP_CHANNELS, left.shape[1])):
        top = left.argmax(axis=1)
        least = LEAST_SHARE * left[rows, top] if least is None else least
        yield np.where(left[rows, top] > least, top, left.shape[1])
        left[rows, top] = -1


def refuse_parquet(*paths: Path | None) -> None:
    for path in filter(None, paths):
        if path.suffix.lower() in PARQUET_SUFFIXES:
            raise InputError(f"Only scores can be written as Parquet. Give {path} another ending.")


def write_table(
    file: IO[bytes], table: Table, *, by: tuple[str, str] | None = None, has_header: bool = True
) -> None:
    """`time` in ISO form, then the channels; and with `by`, that column and its value."""
    unit = "" if table.times_ns is None else _time_unit(table.times_ns, "s")
    if has_header:
        names = map(text_cell, [*table.names, *(by or ())[:1]])
        file.write(",".join([*["time"] * bool(unit), *names]).encode() + b"\n")
    for first in range(0, len(table), BLOCK_ROWS):
        block = table[first : first + BLOCK_ROWS]
        columns = [] if block.times_ns is None else [_iso(block.times_ns, unit, zoned=False)]
        for name, values in zip(block.names, block.values.T, strict=True):
            cells = pa.array(values, from_pandas=True)
            words = table.states.get(name)
            if stored_format(table.reading or {}, name).is_hex:  # or a model would read it as such
                cells = pc.binary_join_element_wise(cells.cast(pa.string()), "0", ".")
            columns.append(
                pa.array(map(text_cell, words)).take(cells.cast(pa.int64())) if words else cells
            )
        _write_rows(file, columns + ([pa.repeat(text_cell(by[1]), len(block))] if by else []))


def write_events(path: Path, events: Sequence[Event], *, zoned: bool) -> None:
    write_records(path, [event.to_json(zoned=zoned) for event in events])


def write_records(path: Path, records: list[dict[str, Any]], *, has_machines: bool = False) -> None:
    """CSV or a JSON list if the name says so; otherwise JSON Lines."""
    columns = (*EVENT_COLUMNS, *["machine"] * has_machines, *LATER_EVENT_COLUMNS)
    if path.suffix.lower() == ".csv":
        lines = [
            ",".join(columns),
            *(",".join(_cell(record[name]) for name in columns) for record in records),
        ]
    else:
        lines = (
            [json.dumps(records, indent=2)]
            if path.suffix.lower() == ".json"
            else list(map(json.dumps, records))
        )
    with output(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _cell(value: Any) -> str:
    if isinstance(value, tuple | str):
        return text_cell(value if isinstance(value, str) else "|".join(value))
    return "" if value is None else str(value)


def _write_rows(file: IO[bytes], columns: list[Column]) -> None:
    cells = [
        column.cast(pa.string()).fill_null("" if len(columns) > 1 else "NaN") for column in columns
    ]
    with suppress(pa.ArrowInvalid):  # this is quicker, and refuses a cell that is quoted already
        table, text = pa.table(cells, names=[""] * len(cells)), pa.BufferOutputStream()
        pyarrow.csv.write_csv(table, text, UNQUOTED)
        file.write(text.getvalue())
        return
    cells[-1] = pc.binary_join_element_wise(cells[-1], "", "\n")
    lines = pa.ListArray.from_arrays([0, len(cells[0])], pc.binary_join_element_wise(*cells, ","))
    file.write(pc.binary_join(lines, "")[0].as_buffer())


def _named_sets(
    flags: Flags, has_any: Flags, names: Sequence[str], as_cell: Callable[[str], str]
) -> Column:
    rows, which = np.flatnonzero(has_any), np.zeros(len(flags), np.int64)
    sets, inverse = np.unique(flags[rows], axis=0, return_inverse=True)
    which[rows] = 1 + inverse.ravel()
    return pa.array(["", *(as_cell("|".join(np.array(names)[chosen])) for chosen in sets)]).take(
        which
    )


def _time_unit(times_ns: Ints, at_least: str) -> str:
    return next(
        u
        for u, ns in TIME_UNITS.items()
        if ns <= TIME_UNITS[at_least] and not (times_ns % ns).any()
    )


def _iso(times_ns: Ints, unit: Any, *, zoned: bool) -> Column:
    text = pa.array(times_ns // TIME_UNITS[unit], pa.timestamp(unit)).cast(pa.string())
    text = pc.replace_substring(text, " ", "T")
    return pc.binary_join_element_wise(text, "", "Z") if zoned else text
