"""What a user can tell the reader, where a file does not settle it."""

from __future__ import annotations

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

from calad_runtime.errors import InputError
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
    usual_date_order: str | None = None  # the model's, for dates that do not settle it
    units: Mapping[str, str] | None = None  # the model's, for cells that name theirs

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

    @property
    def codes(self) -> tuple[float, ...]:
        return tuple(float(code) for code in self.missing if code != "none")


def as_trained(reading: ReadOptions, spec: Spec) -> ReadOptions:
    """What the model was trained on is a channel, whatever it looks like; and times are as then."""
    stored = spec.reading or {}
    return replace(
        reading,
        keep=(*reading.keep, *spec.names),
        timezone=reading.timezone or stored.get("timezone"),
        usual_date_order=stored.get("date_order"),
        bad_status=reading.bad_status or stored.get("bad_status", ()),
        units=stored.get("units"),
    )
