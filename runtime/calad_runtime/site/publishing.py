"""Sends a machine's records back over its own link: to an MQTT topic, or as Yamcs events."""

from __future__ import annotations

import json
from functools import partial

from calad_runtime.site.outbox import Outbox, Outlet, PartlySent, Record, tells_people
from calad_runtime.site.settings import Machine
from calad_runtime.site.watch import Watch
from calad_runtime.sources.broker import Broker, Denied
from calad_runtime.sources.interface import Source
from calad_runtime.sources.yamcs import Yamcs

AT_ONCE = 50  # so a slow link makes headway


class Publishing:
    """Its outlets exist before the sources do, so that none misses what a state still owes it."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._topics: dict[Broker, dict[str | None, str]] = {}
        self._yamcs: dict[str | None, Yamcs | None] = {}

    def add_topic(self, machine: Machine, broker: Broker, name: str) -> None:
        if broker not in self._topics:
            topics = self._topics[broker] = {}
            send = partial(self._publish, broker)
            outlet = Outlet(
                f"mqtt {name}", send, lambda r: r.get("machine") in topics, most=AT_ONCE
            )
            self._outbox.outlets.append(outlet)
        self._topics[broker][machine.name] = str(machine.publish)

    def add_yamcs(self, name: str | None) -> None:
        def send(records: list[Record]) -> None:
            if (source := self._yamcs[name]) is None:
                raise ConnectionError("Yamcs is away")
            source.send_events(records)

        def wants(record: Record) -> bool:
            return tells_people(record) and record.get("machine") == name

        if name not in self._yamcs:
            self._yamcs[name] = None
            self._outbox.outlets.append(Outlet(f"yamcs {name}", send, wants, most=1))

    def use(self, name: str | None, source: Source) -> None:
        if isinstance(source, Yamcs):
            self._yamcs[name] = source

    def show(self, watch: Watch, *, is_removed: bool = False) -> None:
        """Its retained state."""
        for broker, topics in self._topics.items():
            if topic := topics.get(watch.machine):
                state = {"status": watch.status, "open": list(watch.journal.as_told.values())}
                broker.retain(f"{topic}/state", "" if is_removed else json.dumps(state))

    def _publish(self, broker: Broker, records: list[Record]) -> None:
        topics = self._topics[broker]
        try:
            broker.publish([(topics[own.get("machine")], json.dumps(own)) for own in records])
        except Denied as error:
            machines = {name for name, topic in topics.items() if topic in error.topics}
            raise PartlySent(str(error), machines) from None
