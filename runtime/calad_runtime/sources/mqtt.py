"""MQTT: JSON, or one topic per channel."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.model.inputs import Inputs
from calad_runtime.sources.broker import Broker
from calad_runtime.sources.interface import Access, Inbox
from calad_runtime.sources.payloads import Payloads


def topic_of(url: str) -> str:
    topic = "".join(url.split("/", 3)[3:])
    if not urlsplit(url.partition("#")[0]).hostname or not topic:
        raise InputError(
            "An MQTT source needs a host and a topic, as in mqtt://broker/plant/pump1/#"
        )
    if not re.fullmatch(r"((\+|[^/+#\0]*)/)*(#|\+|[^/+#\0]*)", topic):
        raise InputError(
            f"{topic} is no topic filter: + and # stand alone, and # last, as in plant/pump1/#"
        )
    return topic


class Mqtt:
    is_network, is_attached = True, False
    repeats_values: bool | None = None

    def __init__(
        self,
        url: str,
        inputs: Inputs | Payloads,
        access: Access,
        events_topic: str | None,
        broker: Broker | None = None,
    ) -> None:
        self._topic, self.events_topic = topic_of(url), events_topic
        if events_topic and set(events_topic) & set("#+"):
            raise InputError("The topic for --publish cannot hold # or +.")
        self._payloads = inputs if isinstance(inputs, Payloads) else Payloads(inputs.names)
        self.broker, self._is_alone = broker or Broker(url, access), broker is None

    def attach(self, inbox: Inbox) -> None:
        self._inbox, self.is_attached = inbox, True
        self.broker.route(self._topic, inbox, self._take)

    def detach(self) -> None:
        self.broker.unroute(self._topic, self._inbox)

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        """Whoever shares a broker attaches its sources, and starts it."""
        if self._is_alone:
            self.attach(inbox)
            self.broker.start()
            inbox.stop.wait()

    def _take(self, topic: str, payload: bytes) -> None:
        if self.events_topic and topic in (self.events_topic, f"{self.events_topic}/state"):
            return
        text = payload.decode().strip()
        found = json.loads(text) if text.startswith(("{", "[")) else text.strip('"') or None
        age = self.broker.age
        for message in self._payloads.messages(found, topic):
            self._inbox.offer(message if age == "new" else replace(message, age=age))

    def publish(self, line: str) -> None:
        if self.events_topic:
            self.broker.send(self.events_topic, line)

    def close(self) -> None:
        self.broker.close()
