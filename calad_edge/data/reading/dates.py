"""Dates and clock times as text."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.grid import Column, is_text, matches, words
from calad_edge.data.table import NANOSECONDS
from calad_runtime.arrays import Flags, Ints
from calad_runtime.sources.stamps import (
    COMPACT,
    DOTTED_CLOCK,
    ORDERS,
    STAMP,
    STAMP_PATTERN,
    TO_CLOCK,
    days_of,
    offset_s_of,
    written_out,
)

NO_TIME = np.iinfo(np.int64).min
MOST_OFFSETS = 3
DAY_NS = 86_400 * NANOSECONDS


class Stamps(NamedTuple):
    """Nanoseconds since 1970 under each reading of 01/02/03; NO_TIME where one is impossible."""

    day_first: Ints
    month_first: Ints
    zoned: Flags
    year_first: Ints
    dated: Flags  # False: a clock time alone

    @classmethod
    def plain(cls, times_ns: Ints, *, zoned: bool) -> Stamps:
        yes = np.ones(len(times_ns), bool)
        return cls(times_ns, times_ns, yes & zoned, times_ns, yes)


def looks_like_time(cell: str) -> bool:
    found = STAMP_PATTERN.match(written_out(cell) if " " in cell or ":" in cell else cell)
    is_clock = bool(re.match(r"\d\d?:\d\d", cell))
    return bool(found and (found["date"] or is_clock)) or bool(
        re.fullmatch(
            r"(\d{8}|\d{4}-\d\d-\d\d)[T _-]\d\d([:-]?\d\d){1,2}(\.\d+)?(Z|[+-]\d\d:?\d\d)?", cell
        )
    )


def has_intervals(column: Column) -> bool:
    """The end of 08:00-08:15 changes from row to row, and a zone's offset does not."""
    ends = (re.search(TO_CLOCK, str(cell)) for cell in column[:100].to_pylist())
    return len({end[2] for end in ends if end}) > MOST_OFFSETS


def parse_stamps(column: Column, timezone: str | None = None) -> Stamps:
    if has_intervals(column):
        column = pc.replace_substring_regex(column, TO_CLOCK, r"\1")
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:  # ISO 8601 throughout, which Arrow reads fastest. A failed cast is slow, so try one.
            column[:1].cast(kind)
            times = np.asarray(column.cast(kind).cast(pa.int64()).fill_null(NO_TIME))
            return Stamps.plain(times, zoned=kind.tz is not None)
        except pa.ArrowInvalid:
            continue
    cells = pc.utf8_trim_whitespace(column)
    for pattern, plainly in COMPACT:
        cells = pc.replace_substring_regex(cells, pattern, plainly)
    parts = pc.extract_regex(cells.fill_null(""), STAMP)
    field = {kind.name: pc.struct_field(parts, kind.name).fill_null("") for kind in parts.type}

    def number(name: str, digits: int = 0) -> Ints:
        text = pc.utf8_slice_codeunits(pc.utf8_rpad(field[name], digits, "0"), 0, 9)
        return np.asarray(pc.utf8_lpad(text, 1, "0").cast(pa.int64()))

    hour, minute, second = number("hour"), number("minute"), number("second")
    halves, which = words(field["half"])
    half = np.array([word[:1].lower() for word in halves], "U1")[which]
    valid = (minute < 60) & (second <= 60) & (hour <= np.where(half == "", 24, 12))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    zones, which = words(field["zone"])
    offset_s = np.array([offset_s_of(zone, timezone) for zone in zones], np.float64)[which]
    zoned = np.array([zone != "" for zone in zones], bool)[which]
    valid &= np.isfinite(offset_s)
    clock_ns = (
        hour * 3600 + minute * 60 + second - np.nan_to_num(offset_s).astype(np.int64)
    ) * NANOSECONDS + number("part", 9)
    dates, which = words(field["date"])
    has_clock = np.asarray(pc.match_substring(cells, ":").fill_null(False)) & np.asarray(
        parts.is_valid()
    )
    dated = np.array([text != "" for text in dates], bool)[which]
    valid &= has_clock | dated
    readings = []
    for order in ORDERS:
        days = np.array([days_of(text, order) for text in dates], np.float64)[which]
        times = np.nan_to_num(days).astype(np.int64) * DAY_NS + clock_ns
        readings.append(np.where(valid & np.isfinite(days), times, NO_TIME))
    return Stamps(readings[0], readings[1], zoned, readings[2], dated)


def typical_cell(column: Column) -> str:
    """From the middle, since a stray row is likeliest at an end."""
    cells = column.drop_null()
    return str(cells[len(cells) // 2]).strip() if len(cells) else ""


def with_colons(clock: Column) -> Column:
    """06.00.00, 060000 or 600 -> 06:00:00"""
    clock = pc.utf8_trim_whitespace(clock.cast(pa.string()))
    if re.fullmatch(r"\d{1,6}", typical_cell(clock)):
        digits = pc.max(pc.utf8_length(clock)).as_py()
        clock = pc.utf8_rpad(pc.utf8_lpad(clock, digits + digits % 2, "0"), 6, "0")
        return pc.replace_substring_regex(clock, r"^(\d\d)(\d\d)(\d\d)$", r"\1:\2:\3")
    clock = pc.replace_substring_regex(clock, r"^(\d\d?)\.(\d\d)\.", r"\1:\2:")
    return pc.replace_substring_regex(clock, r"^(\d\d?)\.(\d\d)$", r"\1:\2")


def is_dotted_clock(column: Column) -> bool:
    """06.00.00 looks like a date too, but soon has a month or a day that none has."""
    if not is_text(column) or not re.fullmatch(DOTTED_CLOCK, typical_cell(column)):
        return False
    cells = pc.utf8_trim_whitespace(column.drop_null())
    return bool(
        matches(cells, DOTTED_CLOCK).mean() > 0.9
        and (parse_stamps(cells).day_first == NO_TIME).any()
    )
