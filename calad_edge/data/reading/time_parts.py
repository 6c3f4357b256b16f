"""A time in several columns: a date and a clock, or year, month, day, hour and so on."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.dates import with_colons
from calad_edge.data.reading.grid import Block, Column, matches, words
from calad_runtime.model.inputs import NO_VALUE
from calad_runtime.model.spec import plain
from calad_runtime.sources.stamps import CLOCK_PARTS, clock_of, date_of

# Each part's names and cells. They are sought in this order, so the first "mm" is the month.
PARTS = {
    "year": (r"#?(year|yr|yy|yyyy|jahr|année|annee|año|ano|anno)", r"(19|20)?\d\d"),
    "month": (r"month|mon?|mn?th|mm|monat|mois|mes|mese", r"0?\d|1[0-2]|[a-z]{3,9}"),
    "day": (r"day|dd|dy|da|day[ _]of[ _]month|tag|jour|d[ií]a|giorno", r"[0-3]?\d"),
    "day_of_year": (r"doy|day|j(ulian)?[ _]?day|day[ _]?of[ _]?year", r"[0-3]?\d?\d"),
    "hour": (r"hours?|hr|hh|stunde|heure|hora|ora", r"[0-2]?\d(\.\d+)?|[0-2]?\d?[0-5]\d"),
    "minute": (r"minutes?|min|mi|mm|mn|minuto", r"[0-5]?\d"),
    "second": (r"seconds?|sec|ss|sekunde", r"[0-6]?\d(\.\d+)?"),
}


def find_parts(
    names: Sequence[str], sample: Block, free: list[int], day: int | None, clock: int | None
) -> dict[str, int]:
    """The columns by part, if they make a time. `day` and `clock` are columns that hold one."""
    found: dict[str, int] = {}
    for part, (name, cell) in PARTS.items():
        for i in free:
            bare = re.sub(r" ?[(\[](utc|gmt|lst|local)[)\]]", "", plain(names[i]))
            if i not in found.values() and part not in found and re.fullmatch(name, bare):
                cells = [plain(own) for own in words(sample[i])[0] if _is_filled(own)]
                fits = cells and all(re.fullmatch(rf"({cell})(\.0)?", own) for own in cells)
                found |= {part: i} if fits else {}
    date = {} if day is None else {"date": day}
    for parts in (("year", "month", "day"), ("year", "day_of_year")):
        if not date and all(part in found for part in parts):
            date = {part: found[part] for part in parts}
    if not date and "year" in found and "day" in found and "month" not in found:
        date = {"year": found["year"], "day_of_year": found["day"]}
    if clock is not None:
        return date and date | {"clock": clock}
    if "hour" not in found or not date:
        return {} if "date" in date else date
    hours = {
        part: found[part] for part in CLOCK_PARTS[: 3 if "minute" in found else 1] if part in found
    }
    is_daily = day is not None and len(sample[day].unique()) > len(sample[day]) / 2
    return {} if is_daily else date | hours  # beside one row a day, "hours" is a measurement


def joined(parts: dict[str, Column]) -> Column:
    """One stamp per row, as text."""
    clock = {part: own for part, own in parts.items() if part in CLOCK_PARTS}
    if "date" in parts:
        day = pc.replace_substring_regex(_text(parts["date"]), "[ T]00:00:00[.0]*$", "")
    else:
        day = _each(date_of, {p: own for p, own in parts.items() if p not in (*clock, "clock")})
    if "clock" in parts:
        return pc.binary_join_element_wise(day, with_colons(parts["clock"]), " ")
    if not clock:
        return day
    is_hhmm = len(clock) == 1 and bool(matches(_text(clock["hour"]), r"\d{3,4}(\.0)?").any())
    if is_hhmm:
        return joined({"date": day, "clock": clock["hour"]})
    return pc.binary_join_element_wise(day, _each(clock_of, clock), " ")


def _is_filled(cell: str) -> bool:
    return not NO_VALUE.fullmatch(plain(cell))


def _text(column: Column) -> Column:
    return pc.utf8_trim_whitespace(column.cast(pa.string()))


def _each(write: Callable[[dict[str, str]], str], parts: dict[str, Column]) -> Column:
    """Dates and clock times repeat, so each is written once."""
    found, which = words(pc.binary_join_element_wise(*map(_text, parts.values()), "|"))
    cells = [own.split("|") for own in found]
    written = [
        write(dict(zip(parts, own, strict=False))) if all(map(_is_filled, own)) else None
        for own in cells
    ]
    return pa.array(written, pa.string()).take(which)
