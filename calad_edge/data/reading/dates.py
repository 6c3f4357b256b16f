"""Dates and clock times as text."""

from __future__ import annotations

import re
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.grid import Column, words
from calad_edge.data.table import NANOSECONDS
from calad_runtime.arrays import Flags, Ints

NO_TIME = np.iinfo(np.int64).min
DAY_NS = 86_400 * NANOSECONDS
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d\d(?:\d\d)?|\d\d?\.\d\d?\.\d\d(?:\d\d)?"
    rf"|\d\d?[-/ .]*{MONTH}[-/ ,]*\d\d(?:\d\d)?|{MONTH} \d\d?,? \d{{4}}"
    rf"|\d{{4}}[-/]{MONTH}[-/]\d\d?|(?:19|20)\d\d[-/]\d\d\d"
)
STAMP = (
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{DATE})?"
    r"(?:(?:^|[T_:-]|,? +)(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?)?"
    r"[ \x{202f}]?(?P<half>[ap]\.?m\.?)? ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?"
    r"|[A-Z]{3,4})?)?$"
)
_STAMP = re.compile(STAMP.replace(r"\x{202f}", "\u202f"))
COMPACT = r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)"
ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "KST": 9,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}


class Stamps(NamedTuple):
    """Nanoseconds since 1970 under both readings of 01/02/2024; NO_TIME where one is impossible."""

    day_first: Ints
    month_first: Ints
    zoned: Flags


def looks_like_time(cell: str) -> bool:
    found = _STAMP.match(cell)
    is_clock = bool(re.match(r"\d\d?:\d\d", cell))
    return bool(found and (found["date"] or is_clock)) or bool(
        re.fullmatch(r"\d{8}[T _]\d{6}(\.\d+)?Z?", cell)
    )


def parse_stamps(column: Column) -> Stamps:
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:  # ISO 8601 throughout, which Arrow reads fastest. A failed cast is slow, so try one.
            column[:1].cast(kind)
            times = np.asarray(column.cast(kind).cast(pa.int64()).fill_null(NO_TIME))
            return Stamps(times, times, np.full(len(times), kind.tz is not None))
        except pa.ArrowInvalid:
            continue
    cells = pc.replace_substring_regex(
        pc.utf8_trim_whitespace(column), COMPACT, r"\1-\2-\3 \4:\5:\6"
    )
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
    offset_s = np.array([_offset_s(zone) for zone in zones], np.float64)[which]
    zoned = np.array([zone != "" for zone in zones], bool)[which]
    valid &= np.isfinite(offset_s)
    clock_ns = (
        hour * 3600 + minute * 60 + second - np.nan_to_num(offset_s).astype(np.int64)
    ) * NANOSECONDS + number("part", 9)
    dates, which = words(field["date"])
    has_clock = np.asarray(pc.match_substring(cells, ":").fill_null(False)) & np.asarray(
        parts.is_valid()
    )
    valid &= has_clock | np.array([text != "" for text in dates], bool)[which]
    readings = []
    for day_first in (True, False):
        days = np.array([_days(text, day_first) for text in dates], np.float64)[which]
        times = np.nan_to_num(days).astype(np.int64) * DAY_NS + clock_ns
        readings.append(np.where(valid & np.isfinite(days), times, NO_TIME))
    return Stamps(readings[0], readings[1], zoned)


def _days(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN. Dates with dots are always day first."""
    if not text:
        return 0
    parts = [part[:3] if part.isalpha() else part for part in re.findall(r"\d+|[a-zA-Z]+", text)]
    year = "%Y" if len(parts[-1]) == 4 else "%y"
    if len(parts[0]) == 4:
        layout = "%Y %j" if len(parts) == 2 else "%Y %b %d" if parts[1].isalpha() else "%Y %m %d"
    elif parts[0].isalpha() or parts[1].isalpha():
        layout = f"%b %d {year}" if parts[0].isalpha() else f"%d %b {year}"
    else:
        layout = f"%d %m {year}" if day_first or "." in text else f"%m %d {year}"
    try:
        day = datetime.strptime(" ".join(parts), layout).date()
    except ValueError:
        return np.nan
    return (day - date(1970, 1, 1)).days if 1700 < day.year < 2250 else np.nan


def _offset_s(zone: str) -> float:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    return ZONE_HOURS.get(zone.upper() or "Z", np.nan) * 3600
