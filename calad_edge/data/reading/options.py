"""What a user can tell the reader, where a file does not settle it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

from calad_runtime.errors import InputError
from calad_runtime.model.cells import CellFormat, stored_format
from calad_runtime.model.spec import Spec

UNIT_NS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}
SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    time_column: str | None = None  # "none": rows are evenly spaced, whatever a column says
    date_order: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None  # of a workbook; or the array of an .npz
    label_column: str | None = None
    keep: Sequence[str] = ()  # channels, however much they look like counters or labels
    missing: Sequence[str | float] = ()  # error codes; "none" also stops the search for others
    bad_status: Sequence[str] = ()  # statuses that blank their value, besides the known ones
    by: str | None = None  # the column that names each row's machine
    header_rows: str | None = None  # such as "2,3", counted from 1; "none": there are no names
    column_names: str | None = None  # of all columns, between commas
    first_row: str | int | None = None  # of the data, counted from 1
    time_format: str | None = None  # as for strptime
    sheets: str | None = None  # to join, between commas; or "all"
    usual_date_order: str | None = None  # the model's, for dates that do not settle it
    units: Mapping[str, str] | None = None  # the model's, for cells that name theirs
    usual: Mapping[str, Any] | None = None  # how the model's data was read

    def __post_init__(self) -> None:
        choices = {
            "date_order": ("dmy", "mdy", "ymd"),
            "time_unit": (*UNIT_NS, "excel"),
            "decimal": (".", ","),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"--{name.replace('_', '-')} must be one of: {' '.join(allowed)}")
        object.__setattr__(self, "missing", tuple(self.missing or ()))
        for code in self.missing:
            if code != "none" and not re.fullmatch(
                r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?", str(code).lower()
            ):
                raise InputError(
                    f"--missing is {code!r}. Give a number, as in --missing=-999, or none."
                )
        object.__setattr__(self, "bad_status", tuple(self.bad_status or ()))
        object.__setattr__(self, "keep", tuple(self.keep or ()))
        object.__setattr__(
            self, "separator", SEPARATOR_WORDS.get(self.separator or "", self.separator)
        )
        if self.separator is not None and (
            len(self.separator.encode()) != 1 or self.separator in '"\r\n'
        ):
            raise InputError("--separator must be one character, or the word tab or space.")
        if not re.fullmatch(r"none|[1-9]\d*(, ?[1-9]\d*)*", self.header_rows or "none"):
            raise InputError("--header-rows takes row numbers from 1, as in 2 or 2,3; or none.")
        if not re.fullmatch(r"[1-9]\d*", str(1 if self.first_row is None else self.first_row)):
            raise InputError("--first-row takes the number of the first row of data, from 1.")
        if self.time_format is not None and "%" not in self.time_format:
            raise InputError("--time-format takes a pattern such as '%d.%m.%Y %H:%M'.")
        try:
            ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"There is no time zone {self.timezone!r}. Give one like Europe/Berlin."
            ) from None
        try:
            codecs.encode("", self.encoding or "utf-8").decode(self.encoding or "utf-8")
        except (LookupError, TypeError, AttributeError):
            raise InputError(
                f"There is no encoding {self.encoding!r}. Give one like cp1252."
            ) from None

    def usual_formats(self, separator: str | None) -> dict[str, CellFormat]:
        """The model's decimal marks hold only for a table that is separated as its own was."""
        usual = self.usual or {}
        formats = {name: stored_format(usual, name) for name in self.keep}
        if separator == usual.get("separator"):
            return formats
        return {name: replace(own, decimal="") for name, own in formats.items()}

    @property
    def codes(self) -> tuple[float, ...]:
        return tuple(float(code) for code in self.missing if code != "none")


def as_trained(reading: ReadOptions, spec: Spec) -> ReadOptions:
    """What the model was trained on is a channel, whatever it looks like; and times are as then."""
    stored = dict(spec.reading or {})
    states = {own.name: {"states": own.states} for own in spec.channels if own.states}
    stored["columns"] = {**stored.get("columns", {}), **states}
    return replace(
        reading,
        keep=(*reading.keep, *spec.names),
        timezone=reading.timezone or stored.get("timezone"),
        usual_date_order=stored.get("date_order"),
        bad_status=reading.bad_status or stored.get("bad_status", ()),
        units=stored.get("units"),
        usual=stored,
    )
