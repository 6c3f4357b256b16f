"""The forms of dates and clock times, which the workstation's reader and `watch` share."""

from __future__ import annotations

import math
import re
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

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
STAMP_PATTERN = re.compile(STAMP.replace(r"\x{202f}", "\u202f"))
UNTIL = r"(?: - | ?[–—~] ?| to | bis )"
# Other ways to write a stamp, and what STAMP reads. An interval counts as its start.
COMPACT = (
    (rf"^(.*?\d:\d\d.{{0,14}}?){UNTIL}\d.*$", r"\1"),
    (r"^(\d{4}-\d\d-\d\dT[^/]+)/[\dP].*$", r"\1"),
    (rf"(?i)^({DATE}){UNTIL}(?:{DATE})$", r"\1"),
    (rf"(?i)^(\d\d?:\d\d[\d:.]*(?: ?[ap]m)?),? +({DATE})$", r"\2 \1"),
    (r"^(\d{4})(\d\d)(\d\d)[T _-]?(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)([T _-]\d)", r"\1-\2-\3\4"),
    (r"^(\d{4}-\d\d-\d\d)[T _-](\d\d)-?(\d\d)-?(\d\d)(\D|$)", r"\1 \2:\3:\4\5"),
    (r"^(\d{4}-\d\d-\d\d)[T _-](\d\d)(\d\d)(Z?)$", r"\1 \2:\3\4"),
)
DOTTED_CLOCK = r"([01]?\d|2[0-4])\.[0-5]\d(\.[0-5]\d([.,]\d+)?)?"
TIME_NAME = re.compile(
    r"_?((start|end)[ _]?)?(date[ _/]?time|time[ _]?(stamp|string)?|date|t_stamp|ts|t|epoch"
    r"|unix[ _]?time|utc|elapsed([ _]time)?"
    r"|x_value|zeit(stempel)?|datum|uhrzeit|seconds)([ _]?[(\[]?(utc|gmt|local"
    r"|start|begin|end|[mnuµ]?s|sec(s|onds)?|min(utes)?|h(ours)?)[)\]]?)?"
)
# Between spaces, a quoted cell stays whole, and so does a date with its clock time.
SPACED_CELL = re.compile(r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M\b)?|deg [CF]\b|\S+')
CLOCK_PARTS = ("hour", "minute", "second")
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Abbreviations with one meaning. CST, IST, BST and their like have several, and need a zone.
ZONES = (
    "HST-10 AKST-9 PST-8 AKDT-8 MST-7 PDT-7 MDT-6 EST-5 EDT-4 BRT-3 ART-3 Z+0 UTC+0 GMT+0 WET+0 "
    "CET+1 MEZ+1 WEST+1 WAT+1 CEST+2 MESZ+2 EET+2 SAST+2 CAT+2 EEST+3 MSK+3 EAT+3 TRT+3 PKT+5 "
    "WIB+7 ICT+7 SGT+8 HKT+8 AWST+8 MYT+8 PHT+8 JST+9 KST+9 ACST+9.5 AEST+10 ACDT+10.5 AEDT+11 "
    "NZST+12 NZDT+13"
)
ZONE_HOURS = {name: float(hours) for name, hours in re.findall(r"([A-Z]+)(\S+)", ZONES)}
TO_CLOCK = r"(:\d\d)-(\d\d?:\d\d(?::\d\d)?) *$"  # as in 08:00-08:15, or a zone's offset
DAY_LINE = re.compile(
    rf"(?i)^\W*(?:(?:date|day|datum)\W*?(?P<layout>[dmy/.-]{{6,10}})?\W*(?P<digits>\d{{6}}(\d\d)?)"
    rf"|(?:[a-z]+\b\W*){{0,3}}?(?P<date>{DATE}))\W*$"
)
ROW_CLOCK = re.compile(r"^ *(\d\d?):?(\d\d)(?::?(\d\d(?:\.\d+)?))?(?=[\s,;|])")


class DayLines:
    """Some loggers write the date on a line of its own, and only the clock time on each row."""

    def __init__(self) -> None:
        self.day = ""

    def dated(self, line: str) -> str:
        """A row with its date. A date's own line comes back empty."""
        if clock := ROW_CLOCK.match(line):
            stamp = f"{self.day} {clock[1]}:{clock[2]}:{clock[3] or '00'}"
            return stamp + line[clock.end() :] if self.day else line
        if not (found := DAY_LINE.match(line)):
            return line
        self.day = found["date"] or _from_digits(found["digits"], (found["layout"] or "").lower())
        return ""


def _from_digits(digits: str, layout: str) -> str:
    """`layout` is the logger's own word, such as mmddyy."""
    layout = re.sub(r"\W", "", layout) or "yyyymmdd" * (digits[:2] in ("19", "20"))
    if len(layout) != len(digits) or set(layout) != set("ymd"):
        return f"{digits[:2]}/{digits[2:4]}/{digits[4:]}"
    parts = {
        name: "".join(digit for digit, own in zip(digits, layout, strict=True) if own == name[0])
        for name in ("year", "month", "day")
    }
    return date_of(parts)


def written_out(cell: str) -> str:
    for pattern, plainly in COMPACT:
        cell = re.sub(pattern, plainly, cell)
    return cell


def date_of(parts: dict[str, str]) -> str:
    """From a year, and a month and day or a day of the year."""
    cells = {part: cell.removesuffix(".0") for part, cell in parts.items()}
    year = cells["year"]
    if len(year) < 3:
        year = ("19" if year.zfill(2) > "68" else "20") + year.zfill(2)
    if "day_of_year" in cells:
        return f"{year}-{cells['day_of_year']:0>3}"
    return f"{year}-{cells['month']:0>2}-{cells['day']:0>2}"


def clock_of(parts: dict[str, str]) -> str:
    try:
        hour, minute, second = (float(parts.get(part, 0)) for part in CLOCK_PARTS)
        minutes, micros = divmod(round(((hour * 60 + minute) * 60 + second) * 1e6), 60_000_000)
    except (ValueError, OverflowError):
        return " ".join(parts.values())  # for the error to quote
    return f"{minutes // 60:02}:{minutes % 60:02}:{micros / 1e6:09.6f}"


@lru_cache(256)  # a live source repeats its date all day
def days_of(text: str, order: str) -> float:
    """Days since 1970, or NaN. Dates with dots never have the month first."""
    if not text:
        return 0
    parts = [part[:3] if part.isalpha() else part for part in re.findall(r"\d+|[a-zA-Z]+", text)]
    year = "%Y" if len(parts[-1]) == 4 else "%y"
    if len(parts[0]) == 4:
        layout = "%Y %j" if len(parts) == 2 else "%Y %b %d" if parts[1].isalpha() else "%Y %m %d"
    elif order == "ymd" and year == "%y" and not parts[0].isalpha():
        layout = "%y %b %d" if parts[1].isalpha() else "%y %m %d"
    elif parts[0].isalpha() or parts[1].isalpha():
        layout = f"%b %d {year}" if parts[0].isalpha() else f"%d %b {year}"
    else:
        layout = f"%d %m {year}" if order != "mdy" or "." in text else f"%m %d {year}"
    try:
        day = datetime.strptime(" ".join(parts), layout).date()
    except ValueError:
        return math.nan
    return (day - date(1970, 1, 1)).days if 1700 < day.year < 2250 else math.nan


@lru_cache(256)
def offset_s_of(zone: str, timezone: str | None = None) -> float:
    """`timezone` settles an abbreviation that we do not know, or that has several meanings."""
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(found[1] + "1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)
    if (name := zone.upper() or "Z") in ZONE_HOURS or not timezone:
        return ZONE_HOURS.get(name, math.nan) * 3600
    seasons = [datetime(date.today().year, month, 1, tzinfo=ZoneInfo(timezone)) for month in (1, 7)]
    named = [own for own in seasons if own.tzname() == name]
    offsets_s = {(own.utcoffset() or timedelta()).total_seconds() for own in named or seasons}
    return offsets_s.pop() if len(offsets_s) == 1 else math.nan
