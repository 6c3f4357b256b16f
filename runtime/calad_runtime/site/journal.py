"""What one machine says, and what of that must outlast a restart."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable
from typing import Any

from calad_runtime.engines.events import Event
from calad_runtime.model.inputs import iso
from calad_runtime.site.outbox import Outbox, Record, must_arrive


class Journal:
    """An opening or a closing is saved before it is sent, and sent again if that is in doubt."""

    def __init__(
        self, write: Callable[[Record], None], outbox: Outbox, machine: str | None
    ) -> None:
        self._write, self._outbox, self._machine = write, outbox, machine
        self._unsent: list[Record] = []
        self._told: dict[str, Any] = {}
        self.open: dict[str, Record] = {}

    def say(self, kind: str, /, **fields: Any) -> Record:
        named = {"machine": self._machine} if self._machine else {}
        self._unsent.append(record := {"type": kind, "at": self.now(), **named, **fields})
        if kind.endswith("_opened"):
            self.open[record["id"]] = record
        elif kind.endswith("_closed"):
            self.open.pop(record["id"], None)
        return record

    def say_event(self, kind: str, event: Event, model: str) -> None:
        self.say(
            kind,
            **event.to_json(),
            id=self.id_of(model, event.kind, event.start_row, event.start_s),
        )

    @staticmethod
    def now() -> str | None:
        return iso(round(time.time(), 3))

    def id_of(self, *facts: object) -> str:
        return hashlib.sha256(repr((self._machine, facts)).encode()).hexdigest()[:16]

    def close(self, record: Record, reason: str) -> None:
        fields = {
            name: value for name, value in record.items() if name not in ("type", "at", "machine")
        }
        self.say(
            record["type"].replace("_opened", "_closed"),
            **fields | {"is_open": False, "reason": reason},
        )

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
        return {"open": list(self.open.values()), "owed": owed, "unsent": unsent}

    def resume(self, stored: dict[str, Any]) -> None:
        self.open = {record["id"]: record for record in stored.get("open", ())}
        self._unsent += stored.get("unsent", ())
        self._outbox.resume(stored.get("owed", {}))
