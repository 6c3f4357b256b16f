"""The way of an event from a machine's stream to a person.

`tell` takes a result. `_follow` holds each event against what was last said of it. `_put` gives
that to its incident, which says whether it is news to people, and to the record. `send` saves the
state, and only then hands the lines to the outbox, whose targets choose by `news` and priority.
"""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from calad_runtime.detector import Detector
from calad_runtime.engines.events import CLOSED, OPENED, PRIORITIES, RAISED, Event, row_of
from calad_runtime.engines.result import Result
from calad_runtime.model.inputs import iso, one_time_s
from calad_runtime.site.incident import (
    ACCEPTED,
    ALARMS,
    Action,
    Incident,
    Line,
    StoredEvent,
    is_unfollowed,
    rank_of,
)
from calad_runtime.site.outbox import Outbox, must_arrive
from calad_runtime.site.record.recorder import Recorder
from calad_runtime.site.record.track import Track
from calad_runtime.streams import Stream

NO_SCORES = "the machine gives no scores"
MOST_ENDED = 8  # incidents that a new event could still join
HEAD = ("type", "at", "machine", "silenced", "was_heard", "news", "incident_goes_on", "reason")


class Journal:
    """One machine's incidents, and all else that is said of it."""

    def __init__(
        self,
        write: Callable[[Line], None],
        outbox: Outbox,
        machine: str | None,
        track: Track | None = None,
    ) -> None:
        self._write, self._outbox, self._machine = write, outbox, machine
        self.track = track or Track(Recorder(None), machine)
        self.incidents: dict[str, Incident] = {}  # the open ones, and the latest others
        self.open: dict[str, Line] = {}  # their open events, as they stand now
        self.as_told: dict[str, Line] = {}  # and as they were last written
        self._numbers: dict[str, str] = {}  # the id for each of the stream's incident numbers
        self._heirs: dict[str, str] = {}  # an event keeps the id of the one that it replaces
        self._unsent: list[Line] = []
        self._told: dict[str, Any] = {}
        self._has_untold = True  # the stream may hold an open event that is not open here
        self.silenced_until_s, self.is_durable = 0.0, True

    def listen_to(self, detector: Detector, stream: Stream) -> None:
        self._detector, self._stream, self._has_untold = detector, stream, True

    # From the stream

    def tell(self, result: Result) -> None:
        for what, event in _changes(result):
            self._follow(event, is_raised=what == RAISED)
        if self._has_untold and not math.isnan(result.score[-1]):
            self._has_untold = False
            for event in self._stream.open_events:
                if event.cause or self._stream.is_alarming:
                    self._follow(event)
                else:
                    self._has_untold |= self._id(event) not in self.open

    def update(self) -> None:
        """Open events have grown. The page and the record show that, and nobody is told."""
        for event in self._open_events():
            self._follow(event)

    def say_still_open(self) -> None:
        for event in self._open_events():
            line = self._line("alarm_still_open", _without_head(self.open[self._id(event)]))
            self._unsent.append(line)

    def suspend(self, reason: str = NO_SCORES) -> None:
        """Without scores, nothing shows that an event goes on. It opens again if they do."""
        self._has_untold = True
        for line in self.alarms():
            self.close(line, reason)

    def take_over(
        self, reason: str, results: Sequence[Result] = (), closed: Sequence[StoredEvent] = ()
    ) -> None:
        """The stream has seen rows again: for a new model, or with late rows among them.

        What it shows too keeps its id, and is not told twice. What it no longer shows closes.
        `closed` are the events of those rows that have been told as over.
        """
        changes = [change for result in results for change in _changes(result)]
        final = {(e.kind, e.start_row, e.incident): e for what, e in changes if what == CLOSED}
        told = [*self.alarms(), *(own.body for own in closed)]
        self._remember(closed)
        gone = {line.get("incident_id") for line in told} if results else set(self.incidents)
        self._numbers = {number: id for number, id in self._numbers.items() if id not in gone}
        self._heirs, heirs = {}, set()
        for event in (*final.values(), *self._stream.open_events):
            if like := [line for line in told if _is_like(line, event, any_kind=not results)]:
                own, exact = self._ids(event)
                line = max(like, key=lambda line: (line["id"] == own, line["kind"] == event.kind))
                told.remove(line)
                heirs.add(self._heirs.setdefault(exact, line["id"]))
                self._numbers[str(event.incident)] = line.get("incident_id") or line["id"]
        for what, event in changes:
            if what == CLOSED or self._id(event) not in heirs:
                self._follow(event, is_raised=what == RAISED)
        for event in self._stream.open_events if results else self._open_events():
            self._follow(event)
        for line in told:
            if line["is_open"]:
                self.close(line, reason)

    def _follow(self, event: Event, *, is_raised: bool = False) -> None:
        id = self._id(event)
        incident = self._incident(self._numbers.setdefault(str(event.incident), id))
        before = next((own.body for own in incident.events if own.body["id"] == id), None)
        fields = event.to_json() | {"id": id, "incident_id": incident.id}
        fields |= {"signal": event.signal, "deviation": event.deviation}
        fields |= {"reason": ACCEPTED} if self._is_accepted(event) else {}
        confirming_rows = self._detector.window * bool(event.cause)
        if event.is_open and id not in self.open:
            self._put("alarm_opened", fields, event)
        elif event.is_open:
            # One that was told before there were priorities has counted as medium.
            is_raised = (
                is_raised and "priority" in self.open[id]
            ) or event.rank > incident.highest_rank
            is_named = event.known_as and event.known_as not in incident.names
            self._put(
                "alarm_raised" if is_raised else "alarm_named" if is_named else None, fields, event
            )
        elif before is None or id in self.open:
            self._put("alarm_closed", fields, event)
        elif is_unfollowed(before) and event.end_row > before["end_row"] + confirming_rows:
            self._put("alarm_opened", fields | {"is_open": True}, event)  # it went on meanwhile
            self._put("alarm_closed", fields, event)
        else:
            self._put(None, fields, event)

    def _put(self, kind: str | None, fields: Line, event: Event | None = None) -> None:
        """Without a `kind`, no line is written."""
        told = self.open.get(fields["id"], {})
        line = self._line(kind or told.get("type", "alarm_closed"), fields)
        incident = self._incident(fields.get("incident_id") or fields["id"])
        # Whoever heard of its opening hears of its closing, and nobody else.
        was_heard = bool(told) and told.get("was_heard", not told.get("silenced"))
        if not told or (kind and line["is_open"]):
            is_silenced = self.is_silenced
        else:
            is_silenced = bool(told.get("silenced") and (line["is_open"] or not was_heard))
        line |= {"silenced": True, "was_heard": was_heard} if is_silenced else {}
        news = incident.take(stored := self.track.place(line, event))
        line |= {"part_of": told["part_of"]} if "part_of" in told else {}
        line |= {"news": None if news == "ended" and "part_of" in line else news} if kind else {}
        line |= {"incident_goes_on": True} if incident.is_open and not line["is_open"] else {}
        self.track.put_event(stored, is_raised=news == "raised")
        self._unsent += [dict(line)] if kind else []
        if line["is_open"]:
            self.open[line["id"]] = line
            self.as_told |= {line["id"]: dict(line)} if kind else {}
        else:
            self.as_told.pop(line["id"], None)
            self.open.pop(line["id"], None)
            self._forget_ended(incident)

    def send(self, save: Callable[[], None]) -> None:
        if any(map(must_arrive, self._unsent)):
            save()
        while self._unsent:
            self._write(self._unsent[0])
            del self._unsent[0]

    # About the watch itself

    def say(self, kind: str, /, **fields: Any) -> None:
        """What is no event."""
        self._unsent.append(line := self._line(kind, fields))
        self.track.add_message(line)

    def is_news(self, topic: str, value: Any, at_first: Any = None) -> bool:
        before, self._told[topic] = self._told.get(topic, at_first), value
        return bool(before != value)

    def begin(
        self,
        kind: str,
        topic: str,
        message: str,
        start: str | None = None,
        *,
        is_told: bool = False,
    ) -> None:
        """Opens an event about the watch, unless one is open on that topic."""
        if not self._open_on(topic):
            # What cannot be saved would get a new id at each start, and none would ever close.
            id = self._id_of(topic, _now() if self.is_durable else None)
            fields: Line = {"id": id, "kind": kind, "topic": topic, "start": start or _now()}
            fields |= {"type": f"{kind}_opened", "is_open": True, "message": message}
            self._put(None if is_told else fields["type"], fields)

    def join(self, topic: str, message: str, parts: Sequence[Line]) -> str:
        """One event for what those of several machines share. Returns its id."""
        told, rank = self._open_on(topic), max(map(rank_of, parts), default=0)
        fields: Line = {"id": self._id_of(topic, _now()), "kind": "fleet", "topic": topic}
        fields |= {"start": min((own["start"] or "" for own in parts), default="") or _now()}
        fields = _without_head(told or fields) | {"is_open": True, "message": message}
        rises = bool(told and rank > rank_of(told))
        fields |= {"priority": PRIORITIES[rank]} if rises or not told else {}
        self._put("fleet_raised" if rises else None if told else "fleet_opened", fields)
        return str(fields["id"])

    def hush(self, fleet_id: str, incidents: Collection[str]) -> None:
        """People are told of those incidents once, by the fleet's."""
        for line in self._unsent:
            if line.get("incident_id") in incidents and line["is_open"]:
                line |= {"news": None, "part_of": fleet_id}
                if line["type"] == "alarm_opened":
                    self.open.get(line["id"], {})["part_of"] = fleet_id

    def end(self, topic: str, reason: str) -> None:
        if told := self._open_on(topic):
            self.close(told, reason)

    def close(self, line: Line, reason: str) -> None:
        kind = "alarm" if line["kind"] in ALARMS else line["kind"]
        self._put(f"{kind}_closed", _without_head(line) | {"is_open": False, "reason": reason})

    # From people

    @property
    def is_silenced(self) -> bool:
        return time.time() < self.silenced_until_s

    def hear(self, action: Action) -> None:
        if action.action == "silenced":
            self.silenced_until_s = action.detail["until_s"]
        elif incident := self.incidents.get(action.incident or ""):
            incident.actions.append(action)

    def speak_up(self) -> None:
        """After a silence, what opened or rose in it and is still open is told again."""
        for line in () if self.is_silenced else self.current():
            if line.pop("silenced", False):
                line.pop("was_heard", None)
                again = self._line(line["type"], _without_head(line)) | {"news": "opened"}
                self._unsent.append(again)

    # What it holds

    def current(self) -> list[Line]:
        return list(self.open.values())

    def alarms(self) -> list[Line]:
        return [line for line in self.current() if line["kind"] in ALARMS]

    def to_json(self) -> dict[str, Any]:
        unsent = list(filter(must_arrive, self._unsent))
        owed = self._outbox.owed(self._machine, unsent)
        lines = [own.body for each in self.incidents.values() for own in each.events]
        names = {"incidents": self._numbers, "heirs": self._heirs}
        return {"events": lines, "owed": owed, "unsent": [] if owed else unsent, **names}

    def resume(self, stored: dict[str, Any]) -> None:
        """Takes its own out of `stored`. Until format 3, that held only the open events."""
        lines = [*stored.pop("events", ()), *stored.pop("open", ())]
        self._remember([self.track.place(line, None) for line in lines])
        self._numbers, self._heirs = stored.pop("incidents", {}), stored.pop("heirs", {})
        self._unsent += stored.pop("unsent", ())
        for target, count in self._outbox.resume(stored.pop("owed", {})).items():
            detail = f"{count} opening(s) and closing(s) were owed to a target that is gone"
            self.say("undelivered", target=target, detail=detail)

    def _remember(self, events: Sequence[StoredEvent]) -> None:
        for event in events:
            line = event.body
            self._incident(line.get("incident_id") or line["id"]).take(event)
            if line["is_open"]:
                self.open[line["id"]] = self.as_told[line["id"]] = line
        for incident in self.incidents.values():  # what rose then is in the record
            incident.actions = [own for own in incident.actions if own.id]

    def _incident(self, id: str) -> Incident:
        if id not in self.incidents:
            self.incidents[id] = Incident(id, self._machine or "")
        return self.incidents[id]

    def _forget_ended(self, incident: Incident) -> None:
        """The record has them all. Here, an incident keeps its first, open and latest events."""
        first, *others = incident.events
        kept = (own for own in others[:-MOST_ENDED] if own.body["is_open"])
        incident.events = [first, *kept, *others[-MOST_ENDED:]]
        ended = [own for own in self.incidents.values() if own.events and not own.is_open]
        for own in [own for own in ended if own is not incident][:-MOST_ENDED]:
            del self.incidents[own.id]
            self._numbers = {number: id for number, id in self._numbers.items() if id != own.id}

    def _open_events(self) -> Iterator[Event]:
        events = self._stream.open_events if self.alarms() else ()
        return (event for event in events if self._id(event) in self.open)

    def _open_on(self, topic: str) -> Line | None:
        return next((own for own in self.current() if own.get("topic", own["kind"]) == topic), None)

    def _line(self, kind: str, fields: Line) -> Line:
        named = {"machine": self._machine} if self._machine else {}
        return {"type": kind, "at": _now(), **named, **fields}

    def _id_of(self, *facts: object) -> str:
        return hashlib.sha256(repr((self._machine, facts)).encode()).hexdigest()[:16]

    def _ids(self, event: Event) -> tuple[str, str]:
        """The second also tells apart two conditions that begin with the same step."""
        own = self._id_of(self._detector.source, event.kind, event.start_row, event.start_s)
        return own, self._id_of(own, event.incident)

    def _id(self, event: Event) -> str:
        own, exact = self._ids(event)
        if own in self.open and self.open[own].get("incident", event.incident) != event.incident:
            self._heirs.setdefault(exact, exact)
        return self._heirs.get(exact) or self._heirs.get(own, own)

    def _is_accepted(self, event: Event) -> bool:
        """Whether it closes because a mark covers it."""
        for mark in () if event.is_open else self._detector.marks:
            is_same = bool(mark.cause) == bool(event.cause) and mark.start_s == event.start_s
            if is_same and set(mark.channels) & set(event.channels):
                return event.start_s is not None or bool(event.cause)
        return False


def _changes(result: Result) -> list[tuple[int, Event]]:
    parts = (CLOSED, result.events), (OPENED, result.opened), (RAISED, result.raised)
    changes = [(what, event) for what, events in parts for event in events]
    return sorted(changes, key=lambda change: (row_of(*change), change[0]))


def _is_like(line: Line, event: Event, *, any_kind: bool) -> bool:
    """On a channel in common, and at the same time."""
    if not set(line["channels"]) & set(event.channels) or any_kind:
        return bool(set(line["channels"]) & set(event.channels))
    end_s = math.inf if line["is_open"] else one_time_s(line["end"] or 0)
    begins_in_time = (event.start_s or 0) <= end_s
    lasts = event.is_open or (event.end_s or 0) >= one_time_s(line["start"] or 0)
    return line["kind"] == event.kind and begins_in_time and lasts


def _without_head(line: Line) -> Line:
    return {name: value for name, value in line.items() if name not in HEAD}


def _now() -> str | None:
    return iso(round(time.time(), 3))
