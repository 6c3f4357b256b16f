"""Replays a recording with an operator, and forks it for each planted fault."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np

from calad_edge.backtest.faults import DEADLINE_DAYS, Fault, faults_for
from calad_edge.method.optimise import Progress, silent
from calad_runtime import Detector, Event
from calad_runtime.arrays import Floats
from calad_runtime.model.budget import MONTH_ROWS, MONTH_S

ONSETS = 4
PATIENCE_DAYS = 3  # then the operator accepts a condition as the new normal
LEAST_FAULT_ROWS, MOST_FAULT_ROWS = 24, 4500
NAMED_FIRST = 2  # an event finds a fault if its channel is among so many


class Watcher(Protocol):
    @property
    def open_events(self) -> Sequence[Event]: ...

    def push(self, values: Floats, times_s: Floats | None) -> Sequence[Event]:
        """Returns the events that opened."""

    def accept(self, event: Event) -> None: ...

    def fork(self) -> Self: ...


class Runtime:
    """The watcher that ships."""

    def __init__(self, detector: Detector) -> None:
        self._detector, self._stream = detector, detector.stream(history_rows=0)

    @property
    def open_events(self) -> Sequence[Event]:
        return self._stream.open_events

    def push(self, values: Floats, times_s: Floats | None) -> Sequence[Event]:
        return self._stream.push(values, times_s).opened

    def accept(self, event: Event) -> None:
        self._stream.mark_normal(event)

    def fork(self) -> Self:
        fork = type(self)(self._detector)
        fork._stream.take_over(self._stream)
        return fork


@dataclass(frozen=True)
class Recording:
    names: Sequence[str]
    values: Floats
    times_s: Floats | None
    period_s: float | None
    spreads: Mapping[str, float]  # of the channels that get faults

    @property
    def day_rows(self) -> float:
        return (MONTH_S / self.period_s if self.period_s else MONTH_ROWS) / 30

    @property
    def days(self) -> Floats:
        """Each row's, from the first."""
        if self.times_s is None:
            return np.arange(len(self.values)) / self.day_rows
        return np.asarray((self.times_s - self.times_s[0]) / 86_400, np.float64)

    @property
    def months(self) -> float:
        """Of the time that it has rows for: a pause counts as a day at most."""
        return float(np.minimum(np.diff(self.days), max(1, 1 / self.day_rows)).sum() / 30)

    def fault_rows(self, kind: str) -> int:
        rows = np.clip(DEADLINE_DAYS[kind] * self.day_rows, LEAST_FAULT_ROWS, MOST_FAULT_ROWS)
        return min(int(rows), len(self.values) // 3)

    def part(self, first: int, end: int) -> tuple[Floats, Floats | None]:
        return self.values[first:end], None if self.times_s is None else self.times_s[first:end]


class Case(NamedTuple):
    channel: str
    fault: Fault
    delay_rows: int | None  # None: not found


class Replay(NamedTuple):
    incidents: list[Event]  # the first event of each
    cases: list[Case]


def replay(watcher: Watcher, recording: Recording, progress: Progress = silent) -> Replay:
    rows, days = len(recording.values), recording.days
    onsets = np.linspace(rows // 10, rows - recording.fault_rows("drift"), ONSETS).astype(int)
    midnights = np.flatnonzero(np.diff(np.floor(days))) + 1
    incidents: dict[int, Event] = {}
    cases: list[Case] = []
    for first, end in pairwise(sorted({0, *midnights.tolist(), *onsets.tolist(), rows})):
        for onset in np.flatnonzero(onsets == first).tolist():
            for done, kind in enumerate(DEADLINE_DAYS, onset * len(DEADLINE_DAYS) + 1):
                cases += _planted(watcher, recording, kind, first, onset)
                progress("Planting faults", done, ONSETS * len(DEADLINE_DAYS))
        for event in watcher.push(*recording.part(first, end)):
            incidents.setdefault(event.incident, event)
        for event in watcher.open_events:
            is_old = days[end - 1] - days[event.start_row] >= PATIENCE_DAYS
            if is_old and event.kind == "condition" and event.cause != "limit":
                watcher.accept(event)
    return Replay(list(incidents.values()), cases)


def _planted(
    watcher: Watcher, recording: Recording, kind: str, first: int, onset: int
) -> Iterator[Case]:
    values, times_s = recording.part(first, first + recording.fault_rows(kind))

    def delays(rows: Floats) -> dict[str, int]:
        """Of the first event that names each channel."""
        fork = watcher.fork()
        seen = [(event.start_row - first, event) for event in fork.push(rows, times_s)]
        seen += [(len(rows) - 1, event) for event in fork.open_events]
        latest_first = sorted(seen, key=lambda own: -own[0])
        return {name: delay for delay, e in latest_first for name in e.channels[:NAMED_FIRST]}

    named_anyway = delays(values)
    for channel, spread in recording.spreads.items():
        column = values[:, place := recording.names.index(channel)]
        if len(np.unique(column[np.isfinite(column)])) < 2:
            continue  # a machine that is off gets no fault
        for fault in faults_for(kind, spread):
            faulty = values.copy()
            faulty[:, place] = fault.planted(column, onset)
            yield Case(
                channel, fault, None if channel in named_anyway else delays(faulty).get(channel)
            )
