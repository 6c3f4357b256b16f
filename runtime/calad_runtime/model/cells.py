"""The one way from a cell to a number, for a file's column and for a live message alike."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from calad_runtime.model.spec import plain
from calad_runtime.model.units import LIMIT_SIGN, factor, with_unit

# What historians, loggers and spreadsheets write in place of a value, after `plain`.
NO_VALUE = re.compile(
    r"|-+|—|–|\?+|\*+|#.*|\[-\d+\].*|n/?a|n\.a\.|<na>|-?nan|nat|null|none|nil|missing|invalid|error|err"
    r"|[+-]?inf(inity)?|bad|bad (input|data|total|value|quality)|i/o timeout|no (data"
    r"|value|result|sample)"
    r"|scan off|calc failed|comm fail|not connect(ed)?|pt created|intf shut|configure|arc off-line"
    r"|(over|under) ?range|out of serv(ice)?"
)
MODE_WORDS = ("none", "error")  # among states, these are no gaps
# Words that have a number of their own, whichever of them a file shows first.
SWITCH_WORDS = {
    **dict.fromkeys(("off", "false", "no", "closed"), 0.0),
    **dict.fromkeys(("on", "true", "yes", "open"), 1.0),
}
EXPONENT = r"([eE][+-]?\d+)?"
GROUPING = "[ '’\u00a0\u202f]"
BOOKKEEPERS_MINUS = r"^(?:\((\d[\d.,]*)\)|(\d[\d.,]*)-)$"  # (1.5) and 1.5-
WRITTEN_WITH = {
    mark: rf"[+-]?((\d+|[1-9]\d?\d?(([{other}]\d\d\d)+|({GROUPING}\d\d\d)+))([{mark}]\d*)?"
    rf"|[{mark}]\d+){EXPONENT}"
    for mark, other in ((".", ","), (",", "."))
}
HEX = r"(0[xX])?[0-9a-fA-F]{1,13}"
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    ord("−"): ord("-")
}  # full-width
PLAIN = re.compile(rf"-?\d+(\.\d*)?{EXPONENT}")
_WRITTEN_WITH = {mark: re.compile(pattern) for mark, pattern in WRITTEN_WITH.items()}


@dataclass(frozen=True, kw_only=True)
class CellFormat:
    """How one column writes its values."""

    decimal: str = ""  # for a cell such as 1,234, which does not show its own mark
    unit: str = ""  # that the cells name. They are converted to it.
    is_hex: bool = False
    states: tuple[str, ...] = ()  # each counts as its place; another, as the place after the last

    def value(self, cell: Any) -> float:
        """NaN where the cell says that it has no value. Raises ValueError for any other text."""
        text = str(cell).strip()
        if self.states:
            return self._state(text) if cell is not None else math.nan
        if self.is_hex and re.fullmatch(HEX, text):
            return float(int(text, 16))
        if self.decimal != "," and PLAIN.fullmatch(text):
            return float(text)
        if NO_VALUE.fullmatch(word := plain(text)):
            return math.nan
        if word in SWITCH_WORDS:
            return SWITCH_WORDS[word]
        digits, unit = split_cell(text)
        marks = marks_of(digits)
        mark = marks if len(marks) == 1 else self.decimal or "." * ("," not in digits)
        scale = factor(unit, self.unit) if unit and self.unit else math.nan if unit else 1
        if not marks or not mark or math.isnan(scale):
            raise ValueError(f"{text[:40]!r} is not a number")
        return scale * float(re.sub(rf"[^-\d{mark}eE]", "", digits).replace(",", "."))

    @cached_property
    def has_numerals(self) -> bool:
        """As in a gear's 1, 2, N and R. Then a number is a state's name, and not its place."""
        return any(map(PLAIN.fullmatch, self.states))

    def describe(self) -> str:
        kind = "hexadecimal" if self.is_hex else "decimal comma" * (self.decimal == ",")
        return ", ".join(filter(None, [kind or "numbers", self.unit and f"in {self.unit}"]))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {state_key(state): place for place, state in enumerate(self.states)}

    def _state(self, text: str) -> float:
        if (word := state_key(text)) in self._places:
            return self._places[word]
        if not is_state(word):
            return math.nan
        return float(word) if PLAIN.fullmatch(word) and not self.has_numerals else len(self.states)


def stored_format(reading: Mapping[str, Any], name: str) -> CellFormat:
    """A model keeps its file's decimal mark and units, and what sets a column apart from that."""
    own = reading.get("columns", {}).get(name, {})
    return CellFormat(
        decimal=own.get("decimal", reading.get("decimal", "")),
        unit=reading.get("units", {}).get(name, ""),
        is_hex=own.get("is_hex", False),
        states=tuple(own.get("states", ())),
    )


def split_cell(text: str) -> tuple[str, str]:
    """Its digits and its unit. A detection limit such as <0.5 counts as the limit itself."""
    found = with_unit(text := text.translate(NARROW))
    digits, unit = (found["number"], found["unit"]) if found else (re.sub(LIMIT_SIGN, "", text), "")
    return re.sub(BOOKKEEPERS_MINUS, r"-\1\2", digits.strip()), unit


def marks_of(digits: str) -> str:
    """The decimal marks with which this is a number: both for 12 and 1,234, and one for 1,5."""
    return "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(digits))


def state_key(word: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", plain(word))


def is_state(word: str) -> bool:
    return plain(word) in MODE_WORDS or not NO_VALUE.fullmatch(plain(word))
