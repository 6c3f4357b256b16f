"""Joins alarming rows into anomalies, and the events of one fault into an incident."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calad_runtime.engines.events import QUIET_ROWS, Event, Moment, at, blamed
from calad_runtime.model.graph import Singles

FOR_EVER = 2**60
LINK_WINDOWS = 4  # a condition needs this long to confirm what an anomaly showed


class Incidents:
    STATE = ("incidents", "of_condition", "latest", "latest_names", "first_row", "until_row")

    def __init__(self, names: tuple[str, ...], window: int) -> None:
        self._names, self._window = names, window
        self.incidents = 0
        self.of_condition = np.zeros(len(names), np.int64)  # that first blamed this channel
        self.latest = 0  # the incident of the latest event that opened
        self.latest_names = np.zeros(len(names), bool)
        self.first_row = self.until_row = -FOR_EVER  # when it became that, and when it lapses
        self.news: list[Event] = []  # for the caller to take

    def tell(self, event: Event) -> Event:
        """Take an event that opens or closes. Returns it with its incident."""
        if event.is_open:
            event = replace(event, incident=self._join(event))
        elif event.kind == "condition":
            self.of_condition[self.of_condition == event.incident] = 0
        elif self.until_row == FOR_EVER:
            self.until_row = event.end_row + LINK_WINDOWS * self._window
        self.news.append(event)
        return event

    def _join(self, event: Event) -> int:
        """That of its only channel's open condition; else of what just began, or went on there."""
        row, channels = event.start_row, [self._names.index(name) for name in event.channels]
        incident = int(self.of_condition[channels[0]]) if len(channels) == 1 else 0
        is_near = row <= self.first_row + self._window or self.latest_names[channels[:1]].any()
        if not incident and row <= self.until_row and is_near:
            incident = self.latest
        if not incident:
            incident = self.incidents = self.incidents + 1
        if incident != self.latest or row > self.until_row:
            self.latest, self.first_row, self.until_row = incident, row, row
            self.latest_names[:] = False
        self.latest_names[channels] = True
        if event.kind == "condition":
            self.of_condition[channels[0]] = incident
        lapses = FOR_EVER if event.kind == "anomaly" else row + LINK_WINDOWS * self._window
        self.until_row = max(self.until_row, lapses)
        return incident


class Events:
    """One stream's anomalies."""

    STATE = ("blame",)

    def __init__(
        self, stream: int, names: tuple[str, ...], base: float, incidents: Incidents
    ) -> None:
        self._stream, self._names, self._base, self._incidents = stream, names, base, incidents
        self.open: Event | None = None  # with its channels as at its first row
        self.blame = np.zeros(len(names), np.float32)  # the highest contributions so far

    def alarm(self, moment: Moment, score: float, threshold: float, contribution: Singles) -> None:
        peak = at("peak", moment)
        peak |= {"peak_score": score, "threshold": threshold, "learnt": threshold / self._base}
        if self.open is None:
            self.blame[:] = contribution
            ends = at("start", moment) | at("end", moment)
            event = Event(
                stream=self._stream, channels=blamed(self._names, self.blame), **ends | peak
            )
            self.open = self._incidents.tell(event)
        else:
            np.maximum(self.blame, contribution, out=self.blame)
            higher = peak if score > self.open.peak_score else {}
            self.open = replace(self.open, **at("end", moment) | higher)

    def calm(self, row: int) -> None:
        if self.open and row - self.open.end_row >= QUIET_ROWS:
            self._incidents.tell(replace(self.current()[0], is_open=False))
            self.open = None

    def current(self) -> list[Event]:
        channels = blamed(self._names, self.blame)
        return [replace(self.open, channels=channels)] if self.open else []
