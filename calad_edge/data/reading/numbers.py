"""Decides each column's format from its first cells. `CellFormat` then gives the values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.grid import Column, is_text, matches, words
from calad_runtime.arrays import Floats
from calad_runtime.errors import InputError
from calad_runtime.model.cells import (
    EXPONENT,
    GROUPING,
    HEX,
    NO_VALUE,
    SWITCH_WORDS,
    CellFormat,
    is_state,
    marks_of,
    split_cell,
    state_key,
)
from calad_runtime.model.spec import plain
from calad_runtime.model.units import LIMIT_SIGN, factor

MOST_STATES = 64
FEW_VALUES, WORDED_SHARE = 12, 0.05  # so few whole numbers, with so many words among them: states
LOOSE_NUMBER = rf"[+\-−]?(\d+([.,]\d+|{GROUPING}\d\d\d)*\.?|[.,]\d+){EXPONENT}"
WITH_UNIT = re.compile(rf"({LOOSE_NUMBER})(?P<unit> ?[%°]\w?| [^\d\s][^\s]{{0,7}})")
WITH_COMMA = r"\s*[<>≤≥]? ?[(+−-]?[\d. ]*,\d+\S*( \S+)?\s*"
MARK = "[.,\uff0e\uff0c]"  # also in full width
LOOKED_AT_ROWS = 2000


def marks_shown(column: Column) -> set[str]:
    """The decimal marks that some cell proves. 1,234 proves none."""
    marked = column.filter(pc.match_substring_regex(column, MARK))
    for cells in (marked[:LOOKED_AT_ROWS], marked):
        if shown := {marks_of(split_cell(own)[0]) for own in words(cells)[0]} - {"", ".,"}:
            break
    return shown


class Numbers:
    """Reads one file's columns, block after block. `usual` are a model's formats."""

    def __init__(
        self,
        decimal: str | None,
        suggested: str | None,
        units: Mapping[str, str] | None = None,
        usual: Mapping[str, CellFormat] | None = None,
    ) -> None:
        self._usual_units = units or {}
        self._usual = {plain(name): own for name, own in (usual or {}).items()}
        self._given, self._suggested = decimal, suggested
        self.decimal = decimal  # the file's, once a comma has made it matter
        self.formats: dict[str, CellFormat] = {}  # of the columns that have shown a value
        self.states: dict[str, list[str]] = {}
        self.free_text: set[str] = set()
        self.unreadable: dict[str, Counter[str]] = {}
        self.notes: dict[tuple[str, str], str] = {}

    @property
    def units(self) -> dict[str, str]:
        return {name: own.unit for name, own in self.formats.items() if own.unit}

    def stored(self) -> dict[str, Any]:
        """What `stored_format` reads."""
        columns = {}
        for name, own in self.formats.items():
            mark = own.decimal * (own.decimal != (self.decimal or "."))
            facts = {"decimal": mark, "is_hex": own.is_hex, "states": list(own.states)}
            if facts := {key: value for key, value in facts.items() if value}:
                columns[name] = facts
        return {"decimal": self.decimal, "units": self.units, "columns": columns}

    def read(self, columns: dict[str, Column]) -> dict[str, Floats]:
        values = {name: _plain_numbers(column) for name, column in columns.items()}
        if self.decimal is None:
            self._find_decimal(columns, [name for name, own in values.items() if own is None])
        return {name: self._read(name, own, values[name]) + 0.0 for name, own in columns.items()}

    def _read(self, name: str, column: Column, plainly: Floats | None) -> Floats:
        if name in self.free_text:
            return np.full(len(column), np.nan)
        own = self.formats.get(name) or self._look(name, column, plainly)
        if own is None:
            return np.full(len(column), np.nan)
        if name in self.states:
            return self._as_states(name, column)
        if is_text(column) and not own.decimal:
            own = replace(own, decimal=self._mark_of(name, column, plainly))
        self.formats[name] = own
        if plainly is not None and not (is_text(column) and (own.is_hex or own.decimal == ",")):
            return plainly
        return self._decoded(name, column.cast(pa.string()), own)

    def _find_decimal(self, columns: dict[str, Column], doubtful: list[str]) -> None:
        with_comma = (columns[name].filter(matches(columns[name], WITH_COMMA)) for name in doubtful
                      if is_text(columns[name]))  # fmt: skip
        if (example := next((own[0].as_py() for own in with_comma if len(own)), None)) is None:
            return
        shown = set().union(*(marks_shown(own) for own in columns.values() if is_text(own)))
        usual = next(filter(None, (own.decimal for own in self._usual.values())), None)
        self.decimal = "," if "," in shown else "." if shown else self._suggested or usual
        if self.decimal is None:
            raise InputError(
                f"The comma in {example!r} may mark decimals or thousands. "
                "Say which mark is the decimal one: --decimal , or --decimal ."
            )

    def _mark_of(self, name: str, column: Column, plainly: Floats | None) -> str:
        """The user's; else the one that the column proves, the model's, or the file's."""
        usual = self._usual.get(plain(name), CellFormat()).decimal
        if self._given or (self.decimal is None and plainly is not None and usual != ","):
            return self._given or "." * bool(plainly is not None and (plainly % 1 > 0).any())
        if not matches(column, f".*{MARK}.*").any():
            return ""
        shown = marks_shown(column)
        return shown.pop() if len(shown) == 1 else usual or self.decimal or "."

    def _look(self, name: str, column: Column, plainly: Floats | None) -> CellFormat | None:
        """None, while the column has shown no value."""
        usual = self._usual.get(plain(name), CellFormat())
        if is_text(column) and _is_hex(column[:LOOKED_AT_ROWS], usual):
            return CellFormat(is_hex=True)
        if plainly is not None and not usual.has_numerals:
            return CellFormat() if np.isfinite(plainly).any() else None
        filled = column.cast(pa.string())
        filled = filled.filter(~matches(filled, rf"\s*({NO_VALUE.pattern})\s*")).drop_null()
        found, which = words(filled[:: 1 + len(filled) // LOOKED_AT_ROWS])
        cells = [
            (*split_cell(word), count)
            for word, count in zip(found, np.bincount(which), strict=True)
        ]
        if not cells:
            return None
        units: Counter[str | None] = Counter()
        for digits, unit, count in cells:
            units[unit if marks_of(digits) else None] += int(count)
        is_measured = len(found) > FEW_VALUES or any(re.search(r"\d[.,]\d", own) for own in found)
        if units[""] >= units.total() * (0.5 if is_measured else 1 - WORDED_SHARE):
            shared: str | None = ""
        else:
            shared = _shared_unit(units, is_measured=is_measured)
        is_switch = all(plain(own) in SWITCH_WORDS or marks_of(own) for own in found) and units[""]
        if usual.has_numerals or (shared is None and not is_switch):
            self.states[name] = []
        elif shared:
            shared = self._usual_units.get(name, shared)
            self.notes[name, "unit"] = f"{name!r}: in {shared}."
        return CellFormat(unit=shared or "")

    def _decoded(self, name: str, cells: Column, own: CellFormat) -> Floats:
        """Arrow casts bare digits, as the format would. All other cells go through the format."""
        values, mark = np.full(len(cells), np.nan), own.decimal or "."
        is_bare = matches(cells, rf"-?\d+([{mark}]\d+)?{EXPONENT}") & (not own.is_hex)
        bare = pc.replace_substring(cells.filter(is_bare), ",", ".")
        values[is_bare] = bare.cast(pa.float64()).to_numpy()
        found, which = words(cells.filter(~is_bare))
        others = np.full(len(found), np.nan)
        for place, count in enumerate(np.bincount(which).tolist()):
            try:
                others[place] = own.value(found[place])
            except ValueError:
                seen = self.unreadable.setdefault(name, Counter())
                seen[found[place] if len(seen) < MOST_STATES else "other text"] += count
        if any(re.match(LIMIT_SIGN + r"[-.,]?\d", word) for word in found):
            self.notes[name, "limit"] = f"{name!r}: a cell such as <0.5 counts as its limit, 0.5."
        values[~is_bare] = others[which]
        return values

    def _as_states(self, name: str, column: Column) -> Floats:
        (found, which), states = words(column), self.states[name]
        known = set(map(state_key, states))
        for word in sorted(found, key=lambda w: (SWITCH_WORDS.get(plain(w), 2), plain(w))):
            if is_state(word) and state_key(word) not in known:
                known.add(state_key(word))
                states.append(word)
        if len(states) > MOST_STATES:
            self.free_text.add(name)
            self.unreadable[name] = Counter(self.states.pop(name)[:1])
            self.formats.pop(name, None)
            return np.full(len(column), np.nan)
        own = self.formats[name] = CellFormat(states=tuple(states))
        return np.array([own.value(word) for word in found], np.float64)[which]


def _shared_unit(units: Counter[str | None], *, is_measured: bool) -> str | None:
    """The unit that most cells can be given in, unless they could be states such as 1A and 2B."""
    named = [unit for unit, _ in units.most_common() if unit]
    alike = [unit for unit in named if factor(unit, named[0]) > 0]
    share = sum(units[unit] for unit in alike) / units.total()
    is_shared = share == 1 or (is_measured and share > 0.2)
    return min(alike, key=lambda unit: (len(unit), unit)) if is_shared else None


def _is_hex(column: Column, usual: CellFormat) -> bool:
    """Raw counts such as 05E4. A few values such as 1A and 2B are states, and 1E4 is a number."""
    if not matches(column, HEX).any() or not (matches(column, ".*[a-fx].*").any() or usual.is_hex):
        return False
    found = [word for word in words(column)[0] if not NO_VALUE.fullmatch(plain(word))]
    if not all(re.fullmatch(HEX, word) for word in found):
        return False
    lettered = [word for word in found if not re.fullmatch(r"\d+|[1-9]\d*[eE]\d+", word)]
    if usual.is_hex:  # unless it has been saved as decimal numbers since
        return bool(lettered) or len(found) < MOST_STATES
    endings = {word[-1] for word in lettered}
    is_measured = len(found) > FEW_VALUES and (len(endings) > 1 or len(lettered) < len(found) / 2)
    return not usual.states and bool(lettered) and (is_measured or "x" in lettered[0].lower())


def _plain_numbers(column: Column) -> Floats | None:
    try:
        column[:100].cast(pa.float64(), safe=False)  # a failed cast is slow, so try a few cells
        cast = column.cast(pa.float64(), safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return np.asarray(cast.to_numpy(zero_copy_only=False), np.float64)
