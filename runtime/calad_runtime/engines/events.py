"""An event, its message, and its form as numbers, in which both engines store it."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.sentences import CAUSES as CAUSES
from calad_runtime.engines.sentences import PER_ROW, among_siblings, lead_in, sentence
from calad_runtime.model.graph import Singles
from calad_runtime.model.inputs import iso
from calad_runtime.model.spec import Spec

QUIET_ROWS = 16  # an event closes after this many rows without an alarm
MOST_BLAMED = 5
LEAST_SHARE = 0.4  # of the largest contribution, for a channel to be named
# Each by its number in C
PRIORITIES = ("low", "medium", "high")
SUSPECTS = (None, "sensor", "data", "machine")
SIGNALS = ("level", "roughness", "stillness", "plain", "standstill")
CHOICES = {"cause": CAUSES, "priority": PRIORITIES, "suspect": SUSPECTS, "signal": SIGNALS}
# The same order as `record` in runtime/c/stream.h. The channels follow, and -1 ends them.
NUMBERS = (
    *("start_row", "end_row", "peak_row", "start_s", "end_s", "peak_s", "peak_score"),
    *("threshold", "measured", "expected", "learnt", "incident", "is_open", "cause"),
    *("priority", "suspect", "deviation", "signal", "fault", "likeness"),
)
RECORD_SIZE = len(NUMBERS) + MOST_BLAMED
CLOSED, OPENED, RAISED = range(3)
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
    cause: str | None = None  # of a condition: one of CAUSES. Only earlier releases gave "shift".
    # Of its first channel, unless that is dead or stuck: now while open; once closed, at the peak
    # of the finding that dominated it.
    measured: float | None = None
    expected: float | None = None
    incident: int = 0  # counted from 1 in each stream; the events of one fault share it
    learnt: float = 1.0  # at the peak, how far learning had widened its limit or threshold
    priority: str = "low"  # or "medium" or "high": now while open, the highest once closed
    suspect: str | None = None  # "sensor", "data" or "machine", where the evidence says
    unit: str = ""  # of measured and expected
    # What accepting a condition accepts: one of SIGNALS, and its deviation in the model's units.
    signal: str | None = None
    deviation: float | None = None
    known_as: str | None = None  # the name that people gave to a like fault
    likeness: float = 0.0  # to that, up to 1
    advice: str = ""  # that came with the name
    fault: int = 0  # the id of that example
    titles: tuple[str, ...] = ()  # the channels' readable names, if the engineer gave any
    # In a fleet: the first channel's latest reading, what its siblings suggest, and their number.
    siblings: tuple[float, float, int] | None = None

    @property
    def closed_row(self) -> int:
        """The row whose push closes it."""
        return self.end_row + QUIET_ROWS * (self.kind == "anomaly")

    @property
    def rank(self) -> int:
        """Its priority as a number: 0 for low, 2 for high."""
        return PRIORITIES.index(self.priority)

    @property
    def message(self) -> str:
        """One sentence for a person."""
        names = self.titles or self.channels
        known = lead_in(self.known_as, self.likeness, self.advice) if self.known_as else ""
        fleet = among_siblings(*self.siblings, self.unit) if self.siblings else ""
        return known + sentence(self.cause, names, self.measured, self.expected, self.unit) + fleet

    def to_json(self, *, zoned: bool = True) -> dict[str, Any]:
        fields = asdict(self)
        times = {
            name: iso(fields.pop(f"{name}_s"), zoned=zoned) for name in ("start", "end", "peak")
        }
        del (
            fields["signal"],
            fields["deviation"],
            fields["fault"],
            fields["titles"],
            fields["siblings"],
        )
        sizes = ("peak_score", "threshold", "learnt", "likeness")
        rounded = {name: float(f"{fields[name]:.6g}") for name in sizes}
        return times | fields | rounded | {"message": self.message}


Change = tuple[int, Event]  # CLOSED, OPENED or RAISED, and the event as it then stood


def row_of(what: int, event: Event) -> int:
    """The row whose push brought that change."""
    return (event.closed_row, event.start_row, event.end_row)[what]


def event_from(fields: dict[str, Any]) -> Event:
    """The inverse of `asdict`, after JSON."""
    return Event(**{**fields, "channels": tuple(fields["channels"])})


def as_record(event: Event | None, names: tuple[str, ...]) -> list[float]:
    """Without an event, it is zeros."""
    if event is None:
        return [0.0] * RECORD_SIZE
    fields = {name: getattr(event, name) for name in NUMBERS}
    fields |= {"signal": event.signal or SIGNALS[0], "deviation": event.deviation or 0}
    fields |= {name: choices.index(fields[name]) for name, choices in CHOICES.items()}
    channels = [*map(names.index, event.channels), *[-1] * MOST_BLAMED][:MOST_BLAMED]
    return [math.nan if each is None else float(each) for each in (*fields.values(), *channels)]


def from_record(
    record: list[float], names: tuple[str, ...], stream: int, units: tuple[str, ...] = ()
) -> Event:
    fields: dict[str, Any] = {
        name: None if math.isnan(number) else number
        for name, number in zip(NUMBERS, record, strict=False)
    }
    fields |= {name: int(fields[name]) for name in (*NUMBERS[:3], "incident", "fault")}
    fields |= {name: choices[int(fields[name])] for name, choices in CHOICES.items()}
    fields |= {} if fields["cause"] else {"signal": None, "deviation": None}
    fields["is_open"] = bool(fields["is_open"])
    places = [int(place) for place in record[len(NUMBERS) :] if place >= 0]
    return Event(
        stream=stream,
        kind="condition" if fields["cause"] else "anomaly",
        channels=tuple(names[place] for place in places),
        unit=units[places[0] + len(names) * (not fields["cause"])] if units and places else "",
        **fields,
    )


def units_in_events(spec: Spec) -> tuple[str, ...]:
    """Each channel's unit in a condition; then in an anomaly, which tells of a counter's rise."""
    units = [spec.unit_of(place) for place in range(len(spec.channels))]
    rises = (
        f"{unit} {PER_ROW}".strip() if spec.counts(i) else unit for i, unit in enumerate(units)
    )
    return (*units, *rises)


def at(name: str, moment: Moment) -> dict[str, Any]:
    """The two fields of an event's start, end or peak."""
    return {f"{name}_row": moment[0], f"{name}_s": moment[1]}


def blamed(
    names: tuple[str, ...], contribution: Floats | Singles, most: int = MOST_BLAMED
) -> tuple[str, ...]:
    order = np.argsort(-contribution, kind="stable")[:most]
    least = LEAST_SHARE * contribution[order[0]]
    return tuple(names[i] for i in order if contribution[i] > least)
