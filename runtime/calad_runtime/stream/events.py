"""Joins alarming rows into events, and keeps count of which channels are to blame."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.interface import Singles
from calad_runtime.inputs import iso

QUIET_ROWS = 16  # an event closes after this many rows without an alarm
MOST_BLAMED = 5
LEAST_SHARE = 0.4  # of the largest contribution, for a channel to be named
MESSAGES = {
    "frozen": "{name} is frozen at {measured}",
    "deviation": "{name} is {gap} the expected {expected}",
    "range": "{name} is {gap} the end of its usual range, {expected}",
    "rough": "{name} moves by {measured} a row, where at most {expected} is expected",
    "shift": "{name} stays unlike its training: {measured} against {expected}",
}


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
    cause: str | None = None  # frozen, deviation, range, rough or shift
    measured: float | None = None
    expected: float | None = None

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
        decimals = min(max(1 - math.floor(math.log10(abs(gap) or 1)), 0), 12)
        return MESSAGES[str(self.cause)].format(
            name=self.channels[0],
            measured=f"{self.measured:.{decimals}f}",
            expected=f"{self.expected:.{decimals}f}",
            gap=f"{abs(gap):.{decimals}f} {'above' if gap > 0 else 'below'}",
        )

    def to_json(self, *, zoned: bool = True) -> dict[str, Any]:
        fields = asdict(self)
        times = {
            name: iso(fields.pop(f"{name}_s"), zoned=zoned) for name in ("start", "end", "peak")
        }
        rounded = {name: float(f"{fields[name]:.6g}") for name in ("peak_score", "threshold")}
        return times | fields | rounded | {"message": self.message}


def event_from(fields: dict[str, Any]) -> Event:
    """The inverse of `asdict`, after JSON."""
    return Event(**{**fields, "channels": tuple(fields["channels"])})


def blamed(
    names: tuple[str, ...], contribution: Floats | Singles, most: int = MOST_BLAMED
) -> tuple[str, ...]:
    order = np.argsort(-contribution, kind="stable")[:most]
    least = LEAST_SHARE * contribution[order[0]]
    return tuple(names[i] for i in order if contribution[i] > least)


class Events:
    def __init__(self, streams: int, names: tuple[str, ...]) -> None:
        self._names = names
        self.open: dict[int, Event] = {}
        self.blame = np.zeros((streams, len(names)))  # the highest contributions so far

    def update(
        self,
        first_row: int,
        times_s: Floats | None,
        labels: Flags,
        scores: Singles,
        thresholds: Singles,
        contribution: Singles,
    ) -> tuple[list[Event], list[Event]]:
        """The events that these rows open, as at their first row, and those that they close."""
        opened: list[Event] = []
        closed: list[Event] = []
        if not self.open and not np.count_nonzero(labels):
            return opened, closed

        def moment(kind: str, row: int) -> dict[str, Any]:
            return {
                f"{kind}_row": first_row + row,
                f"{kind}_s": None if times_s is None else float(times_s[row]),
            }

        def peak(stream: int, row: int) -> dict[str, Any]:
            return moment("peak", row) | {
                "peak_score": float(scores[stream, row]),
                "threshold": float(thresholds[stream, row]),
            }

        def close_if_quiet(stream: int, row: int) -> None:
            if stream in self.open and first_row + row - self.open[stream].end_row > QUIET_ROWS:
                closed.append(replace(self.current(stream), is_open=False))
                del self.open[stream]
                self.blame[stream] = 0

        for stream in np.flatnonzero(labels.any(axis=1)).tolist():
            alarming = np.flatnonzero(labels[stream])
            for rows in np.split(alarming, np.flatnonzero(np.diff(alarming) > QUIET_ROWS) + 1):
                start, top = int(rows[0]), int(rows[scores[stream, rows].argmax()])
                close_if_quiet(stream, start)
                if (event := self.open.get(stream)) is None:
                    channels = blamed(self._names, contribution[stream, start])
                    event = Event(
                        stream=stream,
                        channels=channels,
                        **moment("start", start),
                        **moment("end", start),
                        **peak(stream, start),
                    )
                    opened.append(event)
                higher = peak(stream, top) if scores[stream, top] > event.peak_score else {}
                self.open[stream] = replace(event, **moment("end", int(rows[-1])), **higher)
                self.blame[stream] = self.blame[stream].clip(contribution[stream, rows].max(axis=0))
        for stream in list(self.open):
            close_if_quiet(stream, labels.shape[1])
        return opened, closed

    def current(self, stream: int) -> Event:
        return replace(self.open[stream], channels=blamed(self._names, self.blame[stream]))
