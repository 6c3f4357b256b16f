"""Times, numbers and quality as a live source writes them, read as the training data was."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

from calad_runtime.errors import InputError
from calad_runtime.model.cells import CellFormat, marks_of, split_cell, stored_format
from calad_runtime.model.units import with_unit
from calad_runtime.sources.stamps import (
    ORDERS,
    STAMP_PATTERN,
    TO_CLOCK,
    clock_of,
    date_of,
    days_of,
    offset_s_of,
    written_out,
)
from calad_runtime.sources.statuses import Statuses

UNIT_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}
EXCEL_DAY_OF_1970 = 25_569
DIGIT_FORMS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Dialect:
    def __init__(
        self,
        reading: Mapping[str, Any] | None,
        states: Mapping[str, tuple[str, ...]] | None = None,
    ) -> None:
        self.reading, self._states = reading or {}, states or {}
        self._formats: dict[str, CellFormat] = {}
        self._is_new: set[str] = set()  # channels that have shown no value yet
        self.separator, self._comma_means = "", self.reading.get("decimal", ".")
        self._has_intervals = self.reading.get("intervals", False)
        self._order = self.reading.get("date_order")
        self._latest_s = -math.inf
        self._statuses: dict[str, Statuses] = {}
        try:
            self._zone = ZoneInfo(self.reading["timezone"]) if "timezone" in self.reading else None
        except KeyError:
            raise InputError(
                f"This machine lacks the time zone {self.reading['timezone']}. Run: pip install "
                "tzdata"
            ) from None

    def is_good(self, quality: Any, name: str) -> bool:
        if name not in self._statuses:
            self._statuses[name] = Statuses(name, self.reading.get("bad_status", ()))
        self._statuses[name].see([quality])
        return not self._statuses[name].is_bad(quality)

    def value(self, given: Any, channel: str) -> Any:
        """A number; or the text of a state, or of what cannot be read."""
        own = self._formats.get(channel) or self._first_format(channel)
        if own.states:  # the stream numbers them
            return str(given) if own.has_numerals and given is not None else given
        if not isinstance(given, str) or not given:
            return given
        if channel in self._is_new or own.decimal != "." or "," in given:
            own = self._formats[channel] = self._as_shown(own, given.strip(), channel)
        if not own.decimal and "," in given:
            own = replace(own, decimal=self._comma_means)
        try:
            return own.value(given)
        except ValueError:
            return given

    def has_states(self, channel: str) -> bool:
        return bool(self._states.get(channel) or stored_format(self.reading, channel).states)

    def take_separator(self, separator: str) -> None:
        """The stored decimal marks hold only for a table that is separated as the model's was."""
        self.separator = separator
        self._comma_means = self.reading.get("decimal", ".") if separator != "," else "."
        self._formats.clear()

    def in_its_unit(self, given: Any, channel: str) -> Any:
        """1.01 kW is 1010, where training had the channel in W."""
        return self.value(given, channel) if with_unit(str(given)) else given

    def _first_format(self, channel: str) -> CellFormat:
        own = stored_format(self.reading, channel)
        own = replace(own, states=self._states.get(channel, own.states))
        is_as_trained = self.separator == self.reading.get("separator")
        self._formats[channel] = own if is_as_trained else replace(own, decimal="")
        self._is_new.add(channel)
        return self._formats[channel]

    def _as_shown(self, own: CellFormat, cell: str, channel: str) -> CellFormat:
        """As in a file, what a column's cells prove outranks what the model has stored."""
        digits, unit = split_cell(cell)
        if not (marks := marks_of(digits)) or own.is_hex:
            return own
        if channel in self._is_new:
            own = replace(own, unit=own.unit or unit)
            self._is_new.remove(channel)
        self._comma_means = "," if marks == "," else self._comma_means
        return own if marks in (".,", own.decimal) else replace(own, decimal=marks)

    def time_s(self, given: Any) -> float:
        """Raises ValueError."""
        if isinstance(given, datetime):
            return given.replace(tzinfo=given.tzinfo or timezone.utc).timestamp()
        text = str(given).strip()
        if len(names := self.reading.get("time_parts", ())) == len(text.split()) > 1:
            parts = dict(zip(names, text.split(), strict=True))
            text = f"{parts.get('date') or date_of(parts)} {parts.get('clock') or clock_of(parts)}"
        if (layout := self.reading.get("time_format")) and (found := _by_layout(text, layout)):
            time_s, is_zoned = found
        elif re.fullmatch(r"-?\d+([.,]\d+)?(e\+?\d+)?", text):
            time_s, is_zoned = self._from_number(text)
        else:
            time_s, is_zoned = self._from_stamp(text)
        if not abs(time_s) < 1e11:
            raise ValueError(f"{text[:40]!r} is out of range as a time")
        self._latest_s = time_s if is_zoned or self._zone is None else self._in_zone(time_s)
        return self._latest_s

    def _from_number(self, text: str) -> tuple[float, bool]:
        number, unit = float(text.replace(",", ".")), self.reading.get("time_unit")
        may_be_date = text[:2] in ("19", "20") and not unit
        layout = self.reading.get("digits") or DIGIT_FORMS.get(len(text) * may_be_date, "")
        digits = len(f"{datetime(2000, 1, 1):{layout}}") if layout else 0
        if len(text) <= digits and (
            found := _by_layout(text if "%f" in layout else text.zfill(digits), layout)
        ):
            return found
        if unit == "excel" and number < 1e6:
            return round((number - EXCEL_DAY_OF_1970) * 86_400, 2), False
        if unit in UNIT_S and number < 9e8:
            return number * UNIT_S[unit], False
        per_second = 1e9 if number > 1e17 else 1e6 if number > 1e14 else 1e3 if number > 1e11 else 1
        return number / per_second, True

    def _from_stamp(self, text: str) -> tuple[float, bool]:
        if end := re.search(TO_CLOCK, text):  # an interval's end, if no zone has such an offset
            self._has_intervals |= not re.fullmatch(r"(0\d|1[0-2]):[03]0", end[2])
            text = text[: end.end(1)] if self._has_intervals else text
        found = STAMP_PATTERN.match(text := written_out(text))
        offset_s = offset_s_of((found and found["zone"]) or "", self.reading.get("timezone"))
        if not found or not (found["date"] or ":" in text) or math.isnan(offset_s):
            raise ValueError(f"{text[:40]!r} is no time that we can read")
        hour, minute, second = (int(found[name] or 0) for name in ("hour", "minute", "second"))
        if found["half"]:
            hour = hour % 12 + 12 * (found["half"][0] in "pP")
        clock_s = 3600 * hour + 60 * minute + second + float(f"0.{found['part'] or 0}") - offset_s
        if found["date"]:
            return 86_400 * self._days(found["date"]) + clock_s, bool(found["zone"])
        # A clock time alone: a step back by half a day is midnight.
        days = 0 if self._latest_s < 0 else round((self._latest_s - clock_s) / 86_400)
        return 86_400 * days + clock_s, True

    def _days(self, text: str) -> float:
        readings = {order: days for order in ORDERS if not math.isnan(days := days_of(text, order))}
        if self._order not in readings:
            likely = {days: order for order, days in reversed(readings.items()) if order != "ymd"}
            if len(likely) != 1:
                raise ValueError(
                    f"{text!r} is no date, or its order is in doubt. Train on such a file, with "
                    "--date-order"
                )
            if len(set(readings.values())) > 1 or len(readings) < len(ORDERS):
                (self._order,) = likely.values()
            return next(iter(likely))
        return readings[self._order]

    def _in_zone(self, wall_s: float) -> float:
        """Of autumn's two same hours, the first that does not go back."""
        wall = (datetime(1970, 1, 1) + timedelta(seconds=wall_s)).replace(tzinfo=self._zone)
        first_s, second_s = (wall.replace(fold=fold).timestamp() for fold in (0, 1))
        return second_s if first_s < self._latest_s else first_s


def _by_layout(text: str, layout: str) -> tuple[float, bool] | None:
    try:
        found = datetime.strptime(text, layout)
    except ValueError:
        return None
    return found.replace(tzinfo=found.tzinfo or timezone.utc).timestamp(), bool(found.tzinfo)


def plain_number(cell: str, decimal: str) -> str:
    """A number without its thousands marks and its unit, with a decimal point; else the cell."""
    digits, _ = split_cell(cell)
    return f"{CellFormat(decimal=decimal).value(digits):.15g}" if marks_of(digits) else cell
