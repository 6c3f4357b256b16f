"""Joins alarming rows into anomalies, and the events of one fault into an incident."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Protocol

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.events import (
    CLOSED,
    OPENED,
    PRIORITIES,
    QUIET_ROWS,
    RAISED,
    Change,
    Event,
    Moment,
    at,
    blamed,
)
from calad_runtime.engines.reference.limits import RETURNED
from calad_runtime.model.graph import Singles

FOR_EVER = 2**60
LINK_WINDOWS = 4  # a condition needs this long to confirm what an anomaly showed
MEDIUM_THRESHOLDS = 5  # an anomaly whose score reaches so many is of medium priority


class Incidents:
    STATE = ("incidents", "latest", "latest_names", "first_row", "until_row")

    def __init__(self, names: tuple[str, ...], window: int) -> None:
        self._names, self._window = names, window
        self.incidents = 0
        self.latest = 0  # the incident of the latest event that opened
        self.latest_names = np.zeros(len(names), bool)
        self.first_row = self.until_row = -FOR_EVER  # when it became that, and when it lapses
        self.news: list[Change] = []  # for the caller to take

    def tell(
        self, what: int, event: Event, *, joins: int = 0, taken: Collection[int] = ()
    ) -> Event:
        """Returns the event with its incident. A new one `joins` that, if it is given.

        Two conditions are two faults, so a condition joins none that is `taken` by another.
        """
        if what == OPENED:
            event = replace(event, incident=self._join(event, joins, taken))
        elif what == CLOSED and event.kind == "anomaly" and self.until_row == FOR_EVER:
            self.until_row = event.end_row + LINK_WINDOWS * self._window
        self.news.append((what, event))
        return event

    def await_return(self, event: Event, row: int) -> None:
        """A condition has ended by itself. If it soon returns, that is the same fault."""
        if event.incident == self.latest:
            self.until_row = max(self.until_row, row + LINK_WINDOWS * self._window)

    def is_repeat(self, event: Event) -> bool:
        """Whether its incident began well before it."""
        return self.first_row + self._window < event.start_row

    def _join(self, event: Event, incident: int, taken: Collection[int]) -> int:
        """Without one, that of what just began, or went on on its first channel."""
        row, channels = event.start_row, [self._names.index(name) for name in event.channels]
        is_near = row <= self.first_row + self._window or self.latest_names[channels[:1]].any()
        if not incident and row <= self.until_row and is_near and self.latest not in taken:
            incident = self.latest
        if not incident:
            incident = self.incidents = self.incidents + 1
        if incident != self.latest or row > self.until_row:
            self.latest, self.first_row, self.until_row = incident, row, row
            self.latest_names[:] = False
        self.latest_names[channels] = True
        lapses = FOR_EVER if event.kind == "anomaly" else row + LINK_WINDOWS * self._window
        self.until_row = max(self.until_row, lapses)
        return incident


class Surroundings(Protocol):
    """What an anomaly needs to know of its stream's conditions and expected values."""

    def condition_on(self, channel: int) -> Event | None: ...

    def levelled(self, contribution: Singles) -> Singles: ...

    def is_gross(self, channel: int) -> bool: ...

    def matters(self, contribution: Singles, tick: Floats | None) -> bool: ...

    def ranked(self, rank: int) -> int: ...

    def recognised(self, event: Event) -> Event: ...

    def against_expected(self, channel: int, tick: Floats) -> tuple[float, float]: ...

    def learn_from(self, peaks: Singles, *, is_repeat: bool) -> None: ...


class Events:
    """One stream's anomalies. Without `surroundings`, as in format 1, they have no values."""

    STATE = ("blame", "at_peak", "is_muted")

    def __init__(
        self,
        stream: int,
        names: tuple[str, ...],
        base: float,
        incidents: Incidents,
        surroundings: Surroundings | None = None,
        units: tuple[str, ...] = (),
    ) -> None:
        self._stream, self._names, self._base, self._incidents = stream, names, base, incidents
        self._surroundings, self._units = surroundings, units
        self.open: Event | None = None
        self.blame = np.zeros(len(names), np.float32)  # the highest contributions so far
        self.at_peak = np.zeros((len(names), 2))  # measured and expected, where furthest apart
        self.is_muted = False  # a condition already shows what this alarm is about

    def alarm(
        self,
        moment: Moment,
        score: float,
        threshold: float,
        contribution: Singles,
        tick: Floats | None = None,
    ) -> None:
        """`tick` is for `against_expected`, if this row brought one."""
        around, before = self._surroundings, self.open
        raw, contribution = contribution, around.levelled(contribution) if around else contribution
        if before is None:
            self.is_muted = bool(around and self._is_known(around, raw, contribution))
            if self.is_muted or (around and not around.matters(contribution, tick)):
                return
            self.blame[:], self.at_peak[:] = 0, 0
        is_gross = before and around and any(map(around.is_gross, self._first_of(before)))
        rank = 2 if is_gross else int(score > MEDIUM_THRESHOLDS * threshold)
        rank = around.ranked(rank) if around else rank
        np.maximum(self.blame, contribution, out=self.blame)
        peak = at("peak", moment)
        peak |= {"peak_score": score, "threshold": threshold, "learnt": threshold / self._base}
        ends = at("start", moment) | at("end", moment)
        event = before or Event(stream=self._stream, priority=PRIORITIES[rank], **ends | peak)
        event = replace(event, **at("end", moment) | (peak if score > event.peak_score else {}))
        event = replace(event, channels=blamed(self._names, self.blame))
        event = around.recognised(event) if around else event
        if around and tick is not None:
            now = {
                c: around.against_expected(c, tick)
                for c in np.flatnonzero(contribution > 0).tolist()
            }
            for channel, pair in now.items():
                if _gap(pair) >= _gap(self.at_peak[channel]):
                    self.at_peak[channel] = pair
            event = self._described(event, now)
        if before is None:
            known = next((around.condition_on(c) for c in self._first_of(event) if around), None)
            event = self._incidents.tell(OPENED, event, joins=known.incident if known else 0)
        elif rank > event.rank:
            event = self._incidents.tell(RAISED, replace(event, priority=PRIORITIES[rank]))
        self.open = event

    def calm(self, row: int) -> None:
        self.is_muted = False
        if (event := self.open) and row - event.end_row >= QUIET_ROWS:
            if self._surroundings:
                event = self._described(event, {})
                is_repeat = self._incidents.is_repeat(event)
                self._surroundings.learn_from(self.blame, is_repeat=is_repeat)
            self._incidents.tell(CLOSED, replace(event, is_open=False))
            self.open = None

    def current(self) -> list[Event]:
        return [self.open] if self.open else []

    def _is_known(self, around: Surroundings, raw: Singles, levelled: Singles) -> bool:
        """Whether a condition already shows this alarm, and no other channel would alarm alone."""
        shown = [around.condition_on(int(each.argmax())) for each in (levelled, raw)]
        if shown[0] is None and levelled.max() > self._base:
            return False
        return self.is_muted or any(own and own.priority != "low" for own in shown)

    def _first_of(self, event: Event) -> list[int]:
        return [self._names.index(name) for name in event.channels[:1]]

    def _described(self, event: Event, now: dict[int, tuple[float, float]]) -> Event:
        """Its first channel as it reads now; or at its furthest, if it has mostly returned."""
        first = next(iter(self._first_of(event)), 0)
        furthest = tuple(self.at_peak[first].tolist())
        shows_now = first in now and _gap(now[first]) >= RETURNED * _gap(furthest)
        measured, expected = now[first] if shows_now else furthest
        return replace(event, measured=measured, expected=expected, unit=self._units[first])


def _gap(pair: tuple[float, ...] | Floats) -> float:
    return float(abs(pair[0] - pair[1]))
