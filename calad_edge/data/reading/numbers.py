"""Cells -> numbers, whichever way they are written; or -> states, if they are words."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.reading.grid import Column, is_text, matches, words
from calad_runtime.arrays import Floats
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import NO_VALUE, SWITCH_WORDS
from calad_runtime.model.spec import plain
from calad_runtime.sources.units import LIMIT_SIGN, WITH_ANY_UNIT, factor

MOST_STATES = 64
EXPONENT = r"([eE][+-]?\d+)?"
GROUPING = "[ '’\u00a0\u202f]"
LOOSE_NUMBER = rf"[+\-−]?(\d+([.,]\d+|{GROUPING}\d\d\d)*\.?|[.,]\d+){EXPONENT}"
WITH_UNIT = re.compile(rf"({LOOSE_NUMBER})(?P<unit> ?[%°]\w?| [^\d\s][^\s]{{0,7}})")
BOOKKEEPERS_MINUS = r"^(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)$"  # (1.5) and 1.5-
WRITTEN_WITH = {
    mark: rf"[+-]?((\d+|[1-9]\d?\d?(([{other}]\d\d\d)+|({GROUPING}\d\d\d)+))([{mark}]\d*)?"
    rf"|[{mark}]\d+){EXPONENT}"
    for mark, other in ((".", ","), (",", "."))
}


def marks_shown(column: Column) -> set[str]:
    """The decimal marks that some cell proves. 1,234 proves none."""
    cells = pc.utf8_trim_whitespace(column)
    point, comma = (matches(cells, WRITTEN_WITH[mark]) for mark in ".,")
    return {mark for mark, proof in ((".", point & ~comma), (",", comma & ~point)) if proof.any()}


class Numbers:
    """Reads one file's columns, block after block, and remembers what it has decided."""

    def __init__(
        self, decimal: str | None, suggested: str | None, units: Mapping[str, str] | None = None
    ) -> None:
        self._usual_units = units or {}
        self._given, self._suggested = decimal, suggested
        self.decimal = decimal  # the file's, once a comma has made it matter
        self.states: dict[str, list[str]] = {}
        self.free_text: set[str] = set()
        self.unreadable: dict[str, Counter[str]] = {}
        self._numeric: set[str] = set()
        self.units: dict[str, str] = {}
        self.notes: dict[tuple[str, str], str] = {}

    def read(self, columns: dict[str, Column]) -> dict[str, Floats]:
        values = {name: _plain_numbers(column) for name, column in columns.items()}
        if self.decimal is None and any(found is None for found in values.values()):
            self._decide(
                [c for c in columns.values() if is_text(c)],
                (c for name, c in columns.items() if values[name] is None),
            )
        result = {}
        for name, column in columns.items():
            found = values[name]
            if found is None or name in self.states or (self.decimal == "," and is_text(column)):
                found = self._careful(name, column.cast(pa.string()))
            elif name not in self._numeric and np.isfinite(found).any():
                self._numeric.add(name)
            result[name] = found + 0.0  # no negative zero
        return result

    def _decide(self, columns: list[Column], doubtful: Iterable[Column]) -> None:
        with_comma = (
            c.filter(matches(c, r"\s*[<>≤≥]? ?[(+−-]?[\d. ]*,\d+\S*( \S+)?\s*")) for c in doubtful
        )
        if (
            example := next((cells[0].as_py() for cells in with_comma if len(cells)), None)
        ) is None:
            return
        shown = set().union(
            *(
                marks_shown(pc.replace_substring_regex(c, rf"{LIMIT_SIGN}| ?[^\d\s.,]\S*$", ""))
                for c in columns
            )
        )
        self.decimal = "," if "," in shown else "." if shown else self._suggested
        if self.decimal is None:
            raise InputError(
                f"The comma in {example!r} may mark decimals or thousands. "
                "Say which mark is the decimal one: --decimal , or --decimal ."
            )

    def _careful(self, name: str, column: Column) -> Floats:
        if name in self.free_text:
            return np.full(len(column), np.nan)
        if name not in self.states:
            values = self._written(name, column)
            left = np.isnan(values)
            found, which = words(column.filter(left))
            unknown = np.array([not NO_VALUE.fullmatch(plain(word)) for word in found], bool)
            if name in self._numeric or unknown[which].sum() <= (~left).sum():
                self._numeric.update([name] if (~left).any() else [])
                values[left] = self._odd_cells(name, found, which, unknown)
                return values
            if name not in self.units and (unit := _unit_of(column.filter(left))):
                self.units[name] = self._usual_units.get(name, unit)
                return self._careful(name, column)
        return self._as_states(name, column)

    def _written(self, name: str, column: Column) -> Floats:
        cells = pc.replace_substring(pc.utf8_trim_whitespace(column), "−", "-")
        cells = pc.replace_substring_regex(cells, BOOKKEEPERS_MINUS, r"-\1\2")
        if matches(cells, LIMIT_SIGN + r"[-.,]?\d.*").any():
            cells = pc.replace_substring_regex(cells, LIMIT_SIGN, "")
            self.notes[name, "limit"] = f"{name!r}: a cell such as <0.5 counts as its limit, 0.5."
        factors = np.ones(len(column))
        if wanted := self.units.get(name):
            parts = pc.extract_regex(cells, WITH_ANY_UNIT)
            units, which = words(pc.struct_field(parts, "unit"))
            factors = np.array([factor(unit or wanted, wanted) for unit in units])[which]
            cells = pc.coalesce(pc.struct_field(parts, "number"), cells)
            self.notes[name, "unit"] = f"{name!r}: in {wanted}."
        mark = self.decimal or "."
        if mark == "," and not self._given and marks_shown(cells) == {"."}:
            mark = "."
        fits = matches(cells, WRITTEN_WITH[mark])
        bare = pc.replace_substring_regex(
            cells.filter(fits), rf"{GROUPING}|^\+|\{',' if mark == '.' else '.'}", ""
        )
        values = np.full(len(column), np.nan)
        values[fits] = pc.replace_substring(bare, ",", ".").cast(pa.float64()).to_numpy()
        return np.asarray(values * factors, np.float64)

    def _odd_cells(
        self, name: str, found: list[str], which: np.ndarray, unknown: np.ndarray
    ) -> Floats:
        """Text among numbers is missing, and reported; unless it is other digits, or a switch."""
        values, counts = np.full(len(found), np.nan), np.bincount(which, minlength=len(found))
        for i in np.flatnonzero(unknown):
            word = unicodedata.normalize("NFKC", found[i])
            if (
                found[i] != word
                and re.fullmatch(r"-?\d+(\.\d+)?", word)
                and not re.search("[²³¹]", found[i])
            ):
                values[i] = float(word)
            elif plain(word) in SWITCH_WORDS:
                values[i] = SWITCH_WORDS[plain(word)]
            else:
                seen = self.unreadable.setdefault(name, Counter())
                seen[found[i] if len(seen) < MOST_STATES else "other text"] += int(counts[i])
        return values.take(which)

    def _as_states(self, name: str, column: Column) -> Floats:
        found, which = words(column)
        states = self.states.setdefault(name, [])
        known = {plain(state): number for number, state in enumerate(states)}
        # Among words, NONE and ERROR are modes and not gaps.
        present = [
            word
            for word in found
            if not NO_VALUE.fullmatch(plain(word)) or plain(word) in ("none", "error")
        ]
        for word in sorted(present, key=lambda w: (SWITCH_WORDS.get(plain(w), 2), plain(w))):
            if known.setdefault(plain(word), len(states)) == len(states):
                states.append(word)
        if len(states) > MOST_STATES:
            self.free_text.add(name)
            self.unreadable[name] = Counter(self.states.pop(name)[:1])
            return np.full(len(column), np.nan)
        return np.array([known.get(plain(word), np.nan) for word in found], np.float64)[which]


def _unit_of(column: Column) -> str | None:
    """The unit that most cells can be given in, unless they could be states such as 1A and 2B."""
    found, which = words(pc.replace_substring_regex(column, LIMIT_SIGN, ""))
    counts: Counter[str] = Counter()
    for word, count in zip(found, np.bincount(which).tolist(), strict=True):
        if not NO_VALUE.fullmatch(plain(word)):
            counts[match["unit"] if (match := re.match(WITH_ANY_UNIT, word)) else ""] += count
    commonest = max(counts, key=lambda unit: (unit != "", counts[unit]))
    alike = [unit for unit in counts if unit and factor(unit, commonest) > 0]
    share = sum(counts[unit] for unit in alike) / counts.total()
    is_measured = len(found) > MOST_STATES or any(re.search(r"\d[.,]\d", word) for word in found)
    return (
        min(alike, key=lambda unit: (len(unit), unit))
        if share == 1 or (alike and is_measured and share > 0.2)
        else None
    )


def _plain_numbers(column: Column) -> Floats | None:
    try:
        return np.asarray(
            column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64
        )
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
