"""What one machine says, and what of that must outlast a restart."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from typing import Any

from calad_runtime.engines.events import Event
from calad_runtime.model.inputs import iso
from calad_runtime.site.outbox import Outbox, Record, must_arrive
from calad_runtime.site.record.recorder import Track

MOST_INCIDENTS = 16  # that are over, and that a new event could still join
# What tells of a loss, or of something to mend. The page shows the latest of each.
NOTABLE = (
    *("gap", "clock_jump", "late", "malformed", "dropped", "bad_cells", "untimed"),
    *("undelivered", "file_error", "error", "state_set_aside", "model_replaced"),
)


class Journal:
    """An opening or a closing is saved before it is sent, and sent again if that is in doubt."""

    def __init__(
        self,
        write: Callable[[Record], None],
        outbox: Outbox,
        machine: str | None,
        track: Track | None = None,
    ) -> None:
        self._write, self._outbox, self._machine, self.track = write, outbox, machine, track
        self._unsent: list[Record] = []
        self._told: dict[str, Any] = {}
        self._incidents: dict[str, str] = {}  # the id for each of the stream's numbers
        self._heirs: dict[str, str] = {}  # an event of this model keeps the id of an earlier one's
        self.open: dict[str, Record] = {}  # as they were told
        self._latest: dict[str, Record] = {}
        self.lately: dict[str, Record] = {}
        self.silenced_until_s = 0.0
        self.is_durable = True

    @property
    def is_silenced(self) -> bool:
        return time.time() < self.silenced_until_s

    def current(self) -> list[Record]:
        """The open events, as they stand now."""
        return [self._latest.get(id, told) for id, told in list(self.open.items())]

    def say(self, kind: str, /, **fields: Any) -> Record:
        return self._say(kind, fields, is_of_stream=False)

    def say_event(self, kind: str, event: Event, model: str, **more: Any) -> None:
        self._say(kind, self._fields(event, model) | more, is_of_stream=True)

    def update(self, event: Event, model: str) -> None:
        """An open event has grown. The page and the record show that, and nobody is told."""
        if told := self.open.get(id := self.id_of_event(event, model)):
            self._latest[id] = told | self._fields(event, model)
            if self.track:
                self.track.add(self._latest[id], is_of_stream=True)

    def begin(self, kind: str, topic: str, message: str, start: str | None = None) -> None:
        """Opens an event about the watch itself, unless one is open on that topic."""
        if not self.open_on(topic):
            # What cannot be saved would get a new id at each start, and none would ever close.
            id = self.id_of(topic, self.now() if self.is_durable else None)
            fields = {"id": id, "kind": kind, "topic": topic, "start": start or self.now()}
            self.say(f"{kind}_opened", **fields, is_open=True, message=message)

    def end(self, topic: str, reason: str) -> None:
        if told := self.open_on(topic):
            self.close(told, reason)

    def open_on(self, topic: str) -> Record | None:
        return next((r for r in self.open.values() if r.get("topic", r["kind"]) == topic), None)

    @staticmethod
    def now() -> str | None:
        return iso(round(time.time(), 3))

    def id_of(self, *facts: object) -> str:
        return hashlib.sha256(repr((self._machine, facts)).encode()).hexdigest()[:16]

    def id_of_event(self, event: Event, model: str) -> str:
        own = self.id_of(model, event.kind, event.start_row, event.start_s)
        return self._heirs.get(own, own)

    def hand_over(self, heirs: list[tuple[Record, Event]], model: str) -> None:
        """A new stream begins. Each of these events of it goes on as the one that was told."""
        self._incidents, self._heirs = {}, {}
        for told, event in heirs:
            self._heirs[self.id_of_event(event, model)] = told["id"]
            self._incidents[str(event.incident)] = told.get("incident_id") or told["id"]

    def close(self, record: Record, reason: str) -> None:
        fields = _without_head(self._latest.get(record["id"], record))
        closing = record["type"].replace("_opened", "_closed")
        self.say(closing, **fields | {"is_open": False, "reason": reason})

    def speak_up(self) -> None:
        """After a silence, what opened in it and is still open is told again."""
        for record in self.current():
            if record.get("silenced") and not self.is_silenced:
                self.say(record["type"], **_without_head(record))

    def is_news(self, topic: str, value: Any, at_first: Any = None) -> bool:
        before, self._told[topic] = self._told.get(topic, at_first), value
        return bool(before != value)

    def send(self, save: Callable[[], None]) -> None:
        if any(map(must_arrive, self._unsent)):
            save()
        while self._unsent:
            self._write(self._unsent[0])
            del self._unsent[0]

    def to_json(self) -> dict[str, Any]:
        owed = self._outbox.owed(self._machine, list(filter(must_arrive, self._unsent)))
        unsent = [] if owed else list(filter(must_arrive, self._unsent))
        names = {"incidents": self._incidents, "heirs": self._heirs}
        return {"open": self.current(), "owed": owed, "unsent": unsent, **names}

    def resume(self, stored: dict[str, Any]) -> None:
        self.open = {record["id"]: record for record in stored.get("open", ())}
        self._incidents, self._heirs = stored.get("incidents", {}), stored.get("heirs", {})
        self._unsent += stored.get("unsent", ())
        for target, count in self._outbox.resume(stored.get("owed", {})).items():
            detail = f"{count} opening(s) and closing(s) were owed to a target that is gone"
            self.say("undelivered", target=target, detail=detail)

    def _fields(self, event: Event, model: str) -> Record:
        id = self.id_of_event(event, model)
        incident_id = self._incidents.setdefault(str(event.incident), id)
        in_use = {own.get("incident_id") for own in self.open.values()}
        for number in list(self._incidents)[:-MOST_INCIDENTS]:
            if self._incidents[number] not in in_use:
                del self._incidents[number]
        return event.to_json() | {"id": id, "incident_id": incident_id}

    def _say(self, kind: str, fields: Record, *, is_of_stream: bool) -> Record:
        named = {"machine": self._machine} if self._machine else {}
        self._unsent.append(record := {"type": kind, "at": self.now(), **named, **fields})
        if must_arrive(record):
            self._account_for(record)
        elif kind in NOTABLE:
            self.lately[kind] = record
        if self.track and kind != "alarm_still_open":
            self.track.add(record, is_of_stream=is_of_stream)
        return record

    def _account_for(self, record: Record) -> None:
        self._latest.pop(record["id"], None)
        told = self.open.pop(record["id"], None)
        if record["type"].endswith("_opened"):
            self.open[record["id"]] = record
        elif any(
            own.get("incident_id", 0) == record.get("incident_id") for own in self.open.values()
        ):
            record["incident_goes_on"] = True
        # Whoever heard of its opening hears of its closing, and nobody else.
        if told.get("silenced") if told and not record["is_open"] else self.is_silenced:
            record["silenced"] = True


def _without_head(record: Record) -> Record:
    head = ("type", "at", "machine", "silenced")
    return {name: value for name, value in record.items() if name not in head}
