"""What an operator does, from the page or the command line. `watch` finds it in the record."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event, event_from
from calad_runtime.engines.marks import Mark, NothingToMark
from calad_runtime.engines.naming import example_of
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import one_time_s
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.site.incident import OUTCOMES, Incident, StoredEvent, rank_of
from calad_runtime.site.models import load_model
from calad_runtime.site.record.reader import Reader
from calad_runtime.site.settings import Machine
from calad_runtime.sources.timeline import on_one_clock

UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
LONGEST_SILENCE_S = 90 * 86_400
MOST_NOTE = 1000
MOST_NAMED_ROWS = 200_000


class Operator:
    def __init__(self, record: Reader, machines: Sequence[Machine] = (), by: str = "") -> None:
        """Without `machines`, each has the model that the record names. `by` is who acts."""
        self._record, self._by = record, _checked(by)
        self.machines = {own.name or "": own for own in machines} or {
            name: Machine(name=name, model=path, source="-")
            for name, path in record.models().items()
        }

    def machine(self, name: str) -> Machine:
        if name not in self.machines:
            known = ", ".join(sorted(self.machines)[:10])
            raise InputError(f"The site has no machine {name!r}. It has: {known}.")
        return self.machines[name]

    def model_of(self, name: str) -> str:
        """Also of a machine that has left the site."""
        is_gone = name not in self.machines and name in self._record.models()
        return self._record.models()[name] if is_gone else self.machine(name).model

    def acknowledge(self, id: str, note: str = "", outcome: str | None = None) -> Incident:
        """With one of OUTCOMES, it also says what it was."""
        if outcome not in (None, *OUTCOMES):
            raise InputError(f"{outcome!r:.40} is no outcome. Choose from: {', '.join(OUTCOMES)}.")
        incident = self._record.incident(id)
        if outcome == "normal":
            self.accept(id, note)
            return incident
        if outcome and incident.acceptance:
            self.undo(id)
        self._add(incident.machine, incident.id, "acknowledged", note, outcome=outcome)
        return incident

    def accept(self, id: str, note: str = "") -> list[Mark]:
        """Marks each event of the incident as normal. Some need no mark: the model of today may
        be quiet on them anyway."""
        incident, marks, note = self._record.incident(id), list[Mark](), _checked(note)
        if not incident.is_alarm:
            raise InputError("That event is about the watch, not the machine. Acknowledge it.")
        with load_model(self.machine(incident.machine)) as detector:
            try:
                for event in self._unmarked(incident):
                    marks += self._mark(detector, incident, event, note)
            except BaseException:
                for mark in marks:
                    detector.marks.remove(mark.id)
                raise
        before = incident.acceptance.detail["marks"] if incident.acceptance else []
        ids = before + [mark.id for mark in marks]
        ended = [own.body["id"] for own in incident.events if not own.body["is_open"]]
        self._add(incident.machine, incident.id, "accepted", note, marks=ids, events=ended)
        return marks

    def undo(self, id: str, note: str = "") -> None:
        if not (acceptance := (incident := self._record.incident(id)).acceptance):
            raise InputError("Nobody has called that incident normal, so there is nothing to undo.")
        with load_model(self.machine(incident.machine)) as detector:
            for mark in detector.marks:
                if mark.id in acceptance.detail["marks"]:
                    detector.marks.remove(mark.id)
        self._add(incident.machine, incident.id, "undone", note)

    def name(self, id: str, name: str, advice: str = "") -> NamedFault:
        """Its machine knows the name at once, and `watch` passes it to those with like channels."""
        incident = self._record.incident(id)
        if not incident.is_alarm:
            raise InputError("That event is about the watch, not the machine. Acknowledge it.")
        worst = max(incident.events, key=lambda own: (rank_of(own.body), own.body["kind"]))
        last = worst.last_row or -1
        with load_model(self.machine(incident.machine)) as detector:
            first = max(worst.first_row or 0, last - MOST_NAMED_ROWS)
            found = self._record.rows(incident.machine, detector.spec, first, last)
            if not len(found.rows):
                raise InputError("The record lacks that incident's rows. Name it from a recording.")
            found = found.part(on_one_clock(found.times_s, detector.spec)[-1])
            fault = example_of(detector.spec, found.values, found.clock_s, name, advice)
            (fault,) = detector.marks.name(replace(fault, origin=f"incident {incident.id}"))
        outcome = "fault" if fault.name and not incident.outcome else None
        self._add(
            incident.machine,
            incident.id,
            "named",
            fault.advice,
            fault=asdict(fault),
            outcome=outcome,
        )
        return fault

    def silence(self, machine: str, duration: str, note: str = "") -> float:
        """Returns until when. A duration of 0 ends a silence."""
        self.machine(machine)
        until_s = time.time() + duration_s(duration)
        self._add(machine, None, "silenced", note, until_s=until_s)
        return until_s

    def _add(self, machine: str, id: str | None, action: str, note: str, **detail: Any) -> None:
        self._record.add_action(machine, id, action, _checked(note), by=self._by, **detail)

    @staticmethod
    def _unmarked(incident: Incident) -> list[StoredEvent]:
        """An event that was still open when it was accepted has grown since."""
        done = incident.acceptance.detail["events"] if incident.acceptance else ()
        return [
            own for own in incident.events if own.body["id"] not in done and own.body["channels"]
        ]

    def _mark(
        self, detector: Detector, incident: Incident, event: StoredEvent, note: str
    ) -> list[Mark]:
        if event.body.get("cause") == "limit" and not event.body["is_open"]:
            return []
        if event.body["kind"] == "condition":  # another model expects other values
            is_own = event.model == detector.source
            return [detector.marks.accept(_event_of(event), note=note)] if is_own else []
        found = self._record.rows(
            incident.machine, detector.spec, event.context_row or 0, event.last_row or -1
        )
        found = found.part(next(reversed(on_one_clock(found.times_s, detector.spec)), slice(0)))
        if not len(inside := np.flatnonzero(found.rows >= (event.first_row or 0))):
            raise InputError("The record lacks that event's rows. Mark it from a recording.")
        try:
            rows = int(inside[0]), int(inside[-1])
            return [detector.mark_normal(found.values, found.clock_s, rows=rows, note=note)]
        except NothingToMark:
            return []


def duration_s(text: str) -> float:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)|0", text.strip())
    length_s = float(found[1] or 0) * UNITS_S[found[2] or "s"] if found else -1
    if not 0 <= length_s <= LONGEST_SILENCE_S:
        raise InputError(
            f"{text[:40]!r} is no length of a silence. Write 30m, 4h or 2d, up to 90d."
        )
    return length_s


def _checked(note: str) -> str:
    if len(note) > MOST_NOTE:
        raise InputError(f"A note has at most {MOST_NOTE:,} characters. Shorten it.")
    return note


def _event_of(stored: StoredEvent) -> Event:
    body = stored.body
    times = {
        f"{name}_s": body[name] and one_time_s(body[name]) for name in ("start", "end", "peak")
    }
    given: dict[str, Any] = {own.name: body[own.name] for own in fields(Event) if own.name in body}
    return event_from(given | times)
