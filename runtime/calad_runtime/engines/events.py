"""An event, its message, and its form as numbers, in which both engines store it."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.model.graph import Singles
from calad_runtime.model.inputs import iso

QUIET_ROWS = 16  # an event closes after this many rows without an alarm
MOST_BLAMED = 5
LEAST_SHARE = 0.4  # of the largest contribution, for a channel to be named
MESSAGES = {
    "frozen": "{name} is frozen at {measured}",
    "deviation": "{name} is {gap} the expected {expected}",
    "range": "{name} is {gap} the end of its usual range, {expected}",
    "rough": "{name} moves by {measured} a row, where {expected} is expected",
    "shift": "{name} stays unlike its training: {measured} against {expected}",
    "dead": "{name} has no values, while other channels do",
}
STOPPED = "{name} has stopped or dropped out: it reads {measured}, where {expected} is expected"
STOPPED_SHARE = 0.05  # of the expected value
CAUSES = (None, *MESSAGES)  # by their numbers in C
# The same order as `record` in runtime/c/stream.h. The channels follow, and -1 ends them.
NUMBERS = (
    *("start_row", "end_row", "peak_row", "start_s", "end_s", "peak_s", "peak_score"),
    *("threshold", "measured", "expected", "learnt", "incident", "is_open", "cause"),
)
RECORD_SIZE = len(NUMBERS) + MOST_BLAMED
Moment = tuple[int, float | None]  # a row and its time


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """An anomaly or a condition. Rows count from the stream's first; times may be None."""

    stream: int = 0
    start_row: int
    end_row: int  # the last alarming row; so far, while the event is open
    peak_row: int
    start_s: float | None
    end_s: float | None
    peak_s: float | None
    peak_score: float
    threshold: float  # at the peak
    channels: tuple[str, ...] = ()  # most to blame first
    is_open: bool = True
    kind: str = "anomaly"  # or "condition", whose peak_score is its size in limits
    # Only for a condition, about its first channel: lately while open, at the peak once closed.
    cause: str | None = None  # one of CAUSES. Only earlier releases gave "shift".
    measured: float | None = None
    expected: float | None = None
    incident: int = 0  # counted from 1 in each stream; the events of one fault share it
    learnt: float = 1.0  # at the peak, how far learning had widened its limit or threshold

    @property
    def closed_row(self) -> int:
        """The row whose push closes it."""
        return self.end_row + QUIET_ROWS * (self.kind == "anomaly")

    @property
    def message(self) -> str:
        """One sentence for a person."""
        if self.measured is None or self.expected is None:
            return f"unusual behaviour of {', '.join(self.channels) or 'the machine'}"
        gap = self.measured - self.expected
        size = (abs(self.measured) / 100 if self.cause == "frozen" else abs(gap)) or 1
        decimals = min(max(1 - math.floor(math.log10(size)), 0), 12)
        is_level = self.cause in ("deviation", "range")
        has_stopped = is_level and abs(self.measured) < STOPPED_SHARE * abs(self.expected)
        return (STOPPED if has_stopped else MESSAGES[str(self.cause)]).format(
            name=self.channels[0],
            measured=f"{round(self.measured, decimals) + 0.0:.{decimals}f}",
            expected=f"{round(self.expected, decimals) + 0.0:.{decimals}f}",
            gap=f"{abs(gap):.{decimals}f} {'above' if gap > 0 else 'below'}",
        )

    def to_json(self, *, zoned: bool = True) -> dict[str, Any]:
        fields = asdict(self)
        times = {
            name: iso(fields.pop(f"{name}_s"), zoned=zoned) for name in ("start", "end", "peak")
        }
        sizes = ("peak_score", "threshold", "learnt")
        rounded = {name: float(f"{fields[name]:.6g}") for name in sizes}
        return times | fields | rounded | {"message": self.message}


def event_from(fields: dict[str, Any]) -> Event:
    """The inverse of `asdict`, after JSON."""
    return Event(**{**fields, "channels": tuple(fields["channels"])})


def as_record(event: Event | None, names: tuple[str, ...]) -> list[float]:
    """Without an event, it is zeros."""
    if event is None:
        return [0.0] * RECORD_SIZE
    numbers = [getattr(event, name) for name in NUMBERS[:-1]] + [CAUSES.index(event.cause)]
    channels = [*map(names.index, event.channels), *[-1] * MOST_BLAMED][:MOST_BLAMED]
    return [math.nan if number is None else float(number) for number in numbers + channels]


def from_record(record: list[float], names: tuple[str, ...], stream: int) -> Event:
    fields: dict[str, Any] = {
        name: None if math.isnan(number) else number
        for name, number in zip(NUMBERS, record, strict=False)
    }
    fields |= {name: int(fields[name]) for name in (*NUMBERS[:3], "incident")}
    fields |= {"is_open": bool(fields["is_open"]), "cause": CAUSES[int(fields["cause"])]}
    return Event(
        stream=stream,
        kind="condition" if fields["cause"] else "anomaly",
        channels=tuple(names[int(place)] for place in record[len(NUMBERS) :] if place >= 0),
        **fields,
    )


def at(name: str, moment: Moment) -> dict[str, Any]:
    """The two fields of an event's start, end or peak."""
    return {f"{name}_row": moment[0], f"{name}_s": moment[1]}


def blamed(
    names: tuple[str, ...], contribution: Floats | Singles, most: int = MOST_BLAMED
) -> tuple[str, ...]:
    order = np.argsort(-contribution, kind="stable")[:most]
    least = LEAST_SHARE * contribution[order[0]]
    return tuple(names[i] for i in order if contribution[i] > least)
