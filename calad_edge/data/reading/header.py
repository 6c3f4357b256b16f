"""Finds where the data starts, and which of the rows above it holds the names."""

from __future__ import annotations

import re
from collections import Counter
from itertools import takewhile, zip_longest
from typing import Any, NamedTuple

from calad_edge.data.reading.dates import looks_like_time
from calad_edge.data.reading.grid import LayoutError
from calad_edge.data.reading.numbers import LOOSE_NUMBER, WITH_UNIT
from calad_edge.data.reading.options import ReadOptions
from calad_runtime.model.cells import BOOKKEEPERS_MINUS, NO_VALUE
from calad_runtime.model.spec import plain, told_apart
from calad_runtime.sources.stamps import TIME_NAME

UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%³²µ^].*|\w{1,3}/\w{1,4}|-|[mk]?(bar|pa|v|a|w|wh|hz|g|m|s|l)|[cfk]|psi|rpm|ppm|nm"
    r"|deg ?[cf]?|volts?|amps?|watts?|min|h|units?|state|smp|avg|max|tot|ts|rn|utc|float\d*"
    r"|double|int\d*|str(ing)?|bool"
)
NO_UNIT = re.compile(
    r"[\[(]?-*[\])]?|units?|state|smp|avg|max|tot|ts|rn|utc|float\d*|double|int\d*|str(ing)?|bool"
)
SETTING = re.compile(r"(?P<key>[\w .]+?) ?= ?(?P<value>.*)|\[[\w ]+\]")  # as in an INI file
NAME_SETTINGS = ("name", "identification", "label", "tag")
MOST_TITLE_ROWS, MOST_NAME_ROWS = 40, 6


class Header(NamedTuple):
    names: list[str]
    first_row: int
    notes: list[str]
    units: tuple[str, ...] = ()  # for each column, from a row of units
    heading: tuple[list[str], ...] | None = None  # the rows above the data, if no one has the names

    @property
    def settings(self) -> dict[str, Any]:
        """What a live source needs in order to give its columns the same names."""
        if self.heading is None:
            return {}
        return {"names": told_apart(self.names), "heading": list(self.heading)}


def kind_of(cell: str) -> str:
    if NO_VALUE.fullmatch(plain(cell)):
        return "empty"
    if looks_like_time(cell):
        return "time"
    forms = (LOOSE_NUMBER, WITH_UNIT.pattern, BOOKKEEPERS_MINUS)
    return "number" if any(re.fullmatch(form, cell) for form in forms) else "text"


def find_header(rows: list[list[str]], options: ReadOptions | None = None) -> Header:
    """What the user says about the rows holds, and the rest is found."""
    given = options or ReadOptions()
    numbers = [int(own) - 1 for own in re.findall(r"\d+", given.header_rows or "")]
    first = None if given.first_row is None else int(given.first_row) - 1
    if max([*numbers, first or 0]) >= len(rows) or (
        numbers and first is not None and first <= max(numbers)
    ):
        raise LayoutError("--header-rows must come before --first-row, and both within the file.")
    if first is None and not numbers:
        header = _guessed(rows, given)
    else:
        below = max(numbers) + 1 if first is None else first
        header = _guessed(
            [[] for _ in rows[:below]] + rows[below:] if numbers else rows, given, first
        )
    if numbers:
        names = _joined([_names(rows[i] or [""]) for i in numbers])
        names += [""] * (len(header.names) - len(names))
        header = Header(names, header.first_row, [f"Names: row {given.header_rows}."], header.units)
    elif given.header_rows:
        header = Header([""] * len(header.names), header.first_row, ["Channels go by position."])
    if given.column_names:
        names = [name.strip() for name in given.column_names.split(",")]
        width = len(rows[header.first_row])
        if len(names) > max(width, len(header.names)) or any(rows[header.first_row][len(names) :]):
            raise LayoutError(
                f"--column-names gives {len(names)} names, and the data has {width} columns.",
                line=header.first_row + 1,
            )
        names += [""] * (width - len(names))
        header = header._replace(names=names, notes=["Names: as given."])
    if numbers or given.column_names or header.heading is not None:
        heading = [row for row in rows[: header.first_row] if any(row)]
        header = header._replace(heading=tuple(heading[-MOST_NAME_ROWS:]))
    return header


def _joined(rows: list[list[str]]) -> list[str]:
    """One name from each column's cells. A cell that spans columns stands only over the first."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    for row in rows[:-1]:
        for column in range(1, width):
            row[column] = row[column] or row[column - 1]
    return [" ".join(dict.fromkeys(filter(None, cells))) for cells in zip(*rows, strict=True)]


def _over_rows(rows: list[list[str]], best: int, first: int, valued: list[int]) -> list[str] | None:
    """Where names span rows: the top row that tells the columns apart, or else all of them."""
    top = best
    while top and best - top < MOST_NAME_ROWS and len(rows[top - 1]) > max(valued, default=0) > 1:
        top -= 1
    block = [row for row in rows[top:first] if len(row) > max(valued, default=0)]
    worded = [row for row in block if not _units(row, valued) and any(row[c] for c in valued)]
    apart = [row for row in worded if len({row[c] for c in valued} - {""}) == len(valued)]
    if len(worded) < 2 or (rows[best] in apart and rows[best][0]):
        return None
    lowest = [next(filter(None, reversed(own)), "") for own in zip_longest(*block, fillvalue="")]
    names = apart[0] if apart else _joined(worded)
    return [names[c] if c in valued else own for c, own in enumerate(lowest)]


def _guessed(rows: list[list[str]], options: ReadOptions, first: int | None = None) -> Header:
    """The last rows of the sample show what data looks like; the first such row starts it."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    kinds = {i: [kind_of(cell) for cell in rows[i]] for i in filled}
    body = [i for i in filled if {"number", "time"} & set(kinds[i])]
    if not body:
        return _text_only(rows, filled)
    body = body[len(body) // 2 :]
    seen = Counter((column, kind) for i in body for column, kind in enumerate(kinds[i]))
    width = max(len(rows[i]) for i in body)
    valued = [c for c in range(width) if seen[c, "number"] + seen[c, "time"] > seen[c, "text"]]
    timed = [c for c in valued if seen[c, "time"] > len(body) / 2][:1]

    def count(i: int, *wanted: str) -> int:
        return sum(kinds[i][c] in wanted for c in valued if c < len(kinds[i]))

    def is_data(i: int) -> bool:
        if timed:
            return kinds[i][timed[0] : timed[0] + 1] == ["time"]
        named_first = kinds[i][0] == "text" and TIME_NAME.fullmatch(plain(rows[i][0]))
        return (
            count(i, "number") > count(i, "text")
            and not named_first
            and not rows[i][0].startswith("# ")
        )

    def is_heading(i: int) -> bool:
        return not is_data(i) and count(i, "text") > len(valued) / 2 and rows[i] not in rows[:i]

    def is_partial(i: int) -> bool:
        return len(valued) > 1 and count(i, "number", "time") < len(valued)

    def is_misfit(i: int) -> bool:
        """Words among its numbers, and another length than all rows of data."""
        return (
            not timed
            and count(i, "text") > 0
            and {len(rows[j]) for j in body} == {width} != {len(rows[i])}
        )

    def is_title(place: int) -> bool:
        """A date or a number in a title looks like data too, but the names are still to come."""
        is_named = any(map(is_heading, filled[:place]))
        ahead = takewhile(is_partial, filled[place:][: 2 if is_named else MOST_TITLE_ROWS])
        return any(map(is_heading, ahead)) or (not is_named and is_misfit(filled[place]))

    if first is None:
        first = next((i for at, i in enumerate(filled) if is_data(i) and not is_title(at)), None)
    if first is None:
        return _text_only(rows, filled)
    if first == filled[0] and _numbers_the_columns(rows[first], rows[body[-1]]):
        return Header([""] * width, first + 1, ["Row 1 only numbers the columns."])
    above = [i for i in filled if i < first and not (is_data(i) and is_misfit(i))]
    settings = {i: found for i in above if (found := SETTING.fullmatch(" ".join(rows[i]).strip()))}
    if timed and above and above[-1] - max(settings, default=-9) < 2 and len(rows[above[-1]]) < 2:
        return _from_settings(list(settings.values()), first, width, timed[0])
    while (
        above
        and options.first_row is None
        and not timed
        and set(kinds[above[-1]]) == {"empty"}
        and not rows[above[-1]][0].startswith("# ")
    ):
        first = above.pop()  # no heading: a row of missing values
    used = [c for c in range(width) if any(seen[c, kind] for kind in ("number", "time", "text"))]
    best = max(reversed(above), key=lambda i: _merit(_names(rows[i]), used, timed), default=None)
    if best is None or _merit(_names(rows[best]), used, timed)[0] < 0:
        return Header(
            [""] * max(len(row) for row in rows[first:]),
            first,
            ["No header: channels go by position."],
        )
    names = _names(rows[best])
    others = f" Skipped: {len(above) - 1} other row(s) above the data." if len(above) > 1 else ""
    if _has_row_names(names, [rows[i] for i in filled if i >= first], timed):
        return Header(
            ["", *names], first, [f"Names: row {best + 1}. Each row starts with its own name."]
        )
    spare = min(len(rows[i]) for i in body) - len(names)  # the data's trailing separators
    if spare > 0 and not any(c >= len(names) for c in used):
        names += [""] * spare
    units = next(
        filter(
            None, (_units(rows[i], [c for c in used if c not in timed]) for i in above if i != best)
        ),
        (),
    )
    is_as_trained = options.keep and set(options.keep) <= set(told_apart(names))
    spanning = _over_rows(rows, best, first, [c for c in valued if c not in timed])
    if spanning and timed and not is_as_trained:
        return Header(spanning, first, [f"Names: the rows above row {first + 1}."], units, ())
    return Header(names, first, [f"Names: row {best + 1}.{others}"], units)


def _from_settings(settings: list[re.Match[str]], first: int, width: int, time: int) -> Header:
    """Settings end right above the data. They may name each channel, in a section of its own."""
    names = [own["value"] for own in settings if plain(own["key"] or "") in NAME_SETTINGS]
    if len(names) != width - 1:
        return Header([""] * width, first, ["No header: channels go by position."])
    names.insert(time, "time")
    return Header(names, first, ["Names: from the settings above the data."], (), ())


def _units(row: list[str], used: list[int]) -> tuple[str, ...]:
    """Empty, unless most of the row's cells are units."""
    cells = ["" if NO_UNIT.fullmatch(plain(cell)) else cell.strip(" []()") for cell in row]
    filled = [plain(row[c]) for c in used if c < len(row) and cells[c]]
    is_units = sum(bool(UNIT.fullmatch(cell)) for cell in filled) > len(filled) / 2
    return tuple(cells) if is_units else ()


def _has_row_names(names: list[str], data: list[list[str]], timed: list[int]) -> bool:
    """R writes a name before each row, and none above them."""
    data = data[:-1] or data  # the sample's last row may be cut
    firsts = [row[0] for row in data]
    if {len(row) for row in data} != {len(names) + 1} or not any(row[-1] for row in data):
        return False
    is_name = all(cell.isdigit() or kind_of(cell) != "number" for cell in firsts)
    is_named_time = timed == [0] and TIME_NAME.fullmatch(plain(names[0]))
    return is_name and len(set(firsts)) == len(firsts) and not is_named_time


def _text_only(rows: list[list[str]], filled: list[int]) -> Header:
    if len(filled) < 2:
        raise LayoutError("It has no rows of data. Export it again.")
    return Header(rows[filled[0]], filled[0] + 1, [f"Names: row {filled[0] + 1}."])


def _numbers_the_columns(row: list[str], data: list[str]) -> bool:
    """pandas writes 0, 1, 2 over the columns of an array."""
    numbers = row[1:] if row[0] == "" else row
    counts = numbers == [str(i) for i in range(len(numbers))]
    return counts and (
        len(numbers) > 3
        or ((len(numbers) > 1 or row[0] == "") and all("." in c for c in data[-len(numbers) :]))
    )


def _names(row: list[str]) -> list[str]:
    return [re.sub(r"^(# |% |#(?=(?i:time|date)))", "", row[0]), *row[1:]]


def _merit(names: list[str], used: list[int], timed: list[int]) -> tuple[int, bool, float, bool]:
    """Names are distinct, fit the data's columns, are no units, and call the time "time"."""
    cells = [plain(names[c]) if c < len(names) else "" for c in used]
    distinct = len(set(cells) - {""})
    if (names[0].startswith(("#", "```")) and names[0] != "#") or 2 * sum(map(bool, cells)) < len(
        used
    ):
        return -1, False, 0, False
    is_units = sum(bool(UNIT.fullmatch(cell)) or not cell for cell in cells) > len(cells) / 2
    names_time = any(TIME_NAME.fullmatch(plain(names[c])) for c in timed if c < len(names))
    return int(names_time), not is_units, distinct, sum(map(bool, names)) <= len(used)
