"""Each row's time: from which columns, in which zone, and how rows share a stamp."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from calad_edge.data.reading.dates import NO_TIME, parse_stamps
from calad_edge.data.reading.evenness import flaws_of, strays
from calad_edge.data.reading.grid import (
    Column,
    LayoutError,
    words,
)
from calad_edge.data.reading.interleaving import is_faster_than_stamps, spread_out
from calad_edge.data.reading.roles import (
    as_numbers,
)
from calad_edge.data.reading.row_sources import MOST_PROBES, PROBED_ROWS, find_sources
from calad_edge.data.reading.sheet import Sheet
from calad_edge.data.reading.time_parts import joined
from calad_edge.data.reading.times import read_times, settle_zone
from calad_edge.data.table import NANOSECONDS
from calad_runtime.arrays import Ints


def times_of(sheet: Sheet) -> Ints | None:
    grid, columns = sheet.grid, sheet.roles.time
    if grid.step_s and not columns:
        rows = sum(len(block[0]) for block in sheet.blocks([]))
        times_ns = (np.arange(rows) * grid.step_s * NANOSECONDS).round().astype(np.int64)
    elif columns:
        name = " + ".join(grid.names[i] or f"column {i + 1}" for i in columns)
        parts = sheet.roles.time_parts
        cells = (
            block[columns[0]] if "time" in parts else joined({p: block[parts[p]] for p in parts})
            for block in sheet.blocks(columns)
        )
        options = replace(sheet.options, time_unit="s") if grid.start else sheet.options
        times_ns, sheet.zoned, form, settings = read_times(cells, name, options)
        sheet.settings |= settings or {}
        sheet.notes.append(f"Time: {name!r}, as {form}.")
    else:
        sheet.notes.append("Time: none, so rows count as evenly spaced.")
        find_sources(sheet, None)
        return None
    known = times_ns != NO_TIME
    if not known.any():
        raise LayoutError("No row has a time. Choose another column with --time-column, or none.")
    if grid.start:
        times_ns[known] += parse_stamps(pa.array([grid.start])).day_first[0]
    times_ns[strays(times_ns)] = NO_TIME
    if not (known := times_ns != NO_TIME).all():
        sheet.notes.append(f"Skipped: {(~known).sum():,} row(s) without a usable time.")
    find_sources(sheet, times_ns)
    _settle(sheet, times_ns, np.flatnonzero(known))
    return times_ns


def _settle(sheet: Sheet, times_ns: Ints, known: Ints) -> None:
    """Zones, and rows that are faster than their stamps. Each tag has its own clock."""
    groups = [known]
    if sheet.roles.tags:
        _, tag = words(sheet.column(sheet.roles.tags[0]))
        ordered = known[np.argsort(tag[known], kind="stable")]
        groups = np.split(ordered, np.flatnonzero(np.diff(tag[ordered])) + 1)
    probes: list[Column] = []
    for rows in groups:
        rows = rows[::-1] if newest_first(times_ns[rows]) else rows
        if not sheet.zoned:
            times_ns[rows] = settle_zone(times_ns[rows], sheet.options.timezone)
        if (
            len(rows) > 1
            and (np.diff(times_ns[rows]) == 0).mean() > 0.1
            and sheet.roles.channels
            and len(sheet.roles.tags) < 2
        ):
            probes = probes or list(
                sheet.columns(list(sheet.roles.channels)[:MOST_PROBES], PROBED_ROWS).values()
            )
            seen = rows[rows < len(probes[0])]
            if len(seen) > 1 and is_faster_than_stamps(
                times_ns[seen], np.stack([as_numbers(own.take(seen)) for own in probes], 1)
            ):
                times_ns[rows] = spread_out(times_ns[rows])
                sheet.warn(
                    "Its rows come faster than their stamps, and are spread evenly within each."
                )
        if flaws_of(times_ns[rows]).reordered > 0.25:
            sheet.warn(
                "Most rows are out of order, and are sorted. If that is a surprise, check "
                "how the times are read."
            )
    if sheet.options.timezone:
        sheet.zoned, sheet.settings["timezone"] = True, sheet.options.timezone


def newest_first(times_ns: Ints) -> bool:
    steps = np.diff(times_ns)
    return bool((steps < 0).sum() > (steps > 0).sum())
