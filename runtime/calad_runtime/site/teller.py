"""Keeps what has been told of a machine in step with what its stream shows."""

from __future__ import annotations

import math

from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event
from calad_runtime.engines.result import Result
from calad_runtime.site.journal import Journal
from calad_runtime.site.outbox import Record
from calad_runtime.streams import Stream

ACCEPTED = "it was accepted as normal"
NO_SCORES = "the machine gives no scores"
REPLACED = "the model was replaced"


class Teller:
    def __init__(self, journal: Journal, detector: Detector, stream: Stream) -> None:
        self._journal, self._detector, self._stream = journal, detector, stream
        self.has_untold = True  # the stream may hold an open event that is not open in the journal

    def tell(self, result: Result) -> None:
        order = sorted(
            result.opened + result.events,
            key=lambda e: (e.start_row if e.is_open else e.closed_row, e.is_open),
        )
        for event in order:
            kind = "alarm_opened" if event.is_open else "alarm_closed"
            more = {"reason": ACCEPTED} if self._is_accepted(event) else {}
            self._journal.say_event(kind, event, self._detector.source, **more)
        if self.has_untold and not math.isnan(result.score[-1]):
            self._reopen()

    def update(self) -> None:
        for event in self._stream.open_events if told_alarms(self._journal) else ():
            self._journal.update(event, self._detector.source)

    def suspend(self) -> None:
        """Without scores, nothing shows that an event goes on. It opens again if they do."""
        self.update()
        close_alarms(self._journal, NO_SCORES)
        self.has_untold = True

    def inherit(self, reason: str) -> None:
        """The stream is new. What it shows too stays open, under its old id; the rest closes."""
        told, heirs = told_alarms(self._journal), []
        for event in self._stream.open_events:
            if like := [own for own in told if set(own["channels"]) & set(event.channels)]:
                forerunner = max(like, key=lambda own: own["kind"] == event.kind)
                heirs.append((forerunner, event))
                told.remove(forerunner)
        self._journal.hand_over(heirs, self._detector.source)
        for record in told:
            self._journal.close(record, reason)
        self.update()

    def say_still_open(self) -> None:
        for event in self._stream.open_events:
            if self._id(event) in self._journal.open:
                self._journal.say_event("alarm_still_open", event, self._detector.source)

    def _reopen(self) -> None:
        self.has_untold = False
        for event in self._stream.open_events:
            if self._id(event) in self._journal.open:
                continue
            if event.kind == "condition" or self._stream.is_alarming:
                self._journal.say_event("alarm_opened", event, self._detector.source)
            else:
                self.has_untold = True

    def _id(self, event: Event) -> str:
        return self._journal.id_of_event(event, self._detector.source)

    def _is_accepted(self, event: Event) -> bool:
        """Whether it closes because a mark covers it."""
        if event.is_open:
            return False
        for mark in self._detector.marks:
            is_same = bool(mark.cause) == bool(event.cause) and mark.start_s == event.start_s
            if is_same and set(mark.channels) & set(event.channels):
                return event.start_s is not None or bool(event.cause)
        return False


def told_alarms(journal: Journal) -> list[Record]:
    return [own for own in journal.current() if own["type"] == "alarm_opened"]


def close_alarms(journal: Journal, reason: str) -> None:
    for record in told_alarms(journal):
        journal.close(record, reason)
