"""`--exclude START/END`: stretches that training leaves out."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calad_edge.data.table import Table
from calad_runtime.arrays import Floats
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import iso, one_time_s


def stamps_of(table: Table) -> Floats:
    """Each row's time in seconds; without times, its number."""
    return np.arange(len(table), dtype=float) if table.times_s is None else table.times_s


def as_stretch(first: float, last: float, table: Table) -> str:
    """As `--exclude` takes it."""
    if table.times_ns is None or (not table.zoned and abs(last) < 1e8):  # rows, or elapsed seconds
        return f"{first:.10g}/{last:.10g}"
    return "/".join(str(iso(stamp, zoned=table.zoned)) for stamp in (first, last))


def excluding(tables: Sequence[Table], stretches: Sequence[str]) -> list[Table]:
    """The rows in those stretches are labelled anomalous."""
    tables = list(tables)
    for stretch in stretches:
        first, last = ends_of(stretch)
        insides = [(first <= own) & (own <= last) for own in map(stamps_of, tables)]
        if not any(inside.any() for inside in insides):
            stamps = stamps_of(tables[0])
            whole = as_stretch(stamps[0], stamps[-1], tables[0])
            raise InputError(f"No row lies in --exclude {stretch}. The data covers {whole}.")
        tables = [
            replace(table, labels=inside if table.labels is None else table.labels | inside)
            for table, inside in zip(tables, insides, strict=True)
        ]
    return tables


def ends_of(stretch: str) -> tuple[float, float]:
    try:
        start, end = map(str.strip, stretch.split("/"))
        is_day = re.fullmatch(r"\d{4}-\d\d-\d\d", end)
        return one_time_s(start), one_time_s(end) + (86_399.999 if is_day else 0)
    except ValueError:
        raise InputError(
            f"--exclude is {stretch!r}. Write START/END, as in 2026-03-02T08:00/2026-03-04, or "
            "row numbers for data without times."
        ) from None
