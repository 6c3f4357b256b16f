"""MQTT: JSON, or one topic per channel. Machines share a connection, and can publish back."""

from __future__ import annotations

import hashlib
import json
import re
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import CaladError, InputError
from calad_runtime.model.inputs import Inputs
from calad_runtime.model.limits import MOST_LINE_BYTES
from calad_runtime.sources.interface import (
    FIRST_RETRY_S,
    LONGEST_RETRY_S,
    Access,
    Inbox,
    Notice,
    import_extra,
)
from calad_runtime.sources.payloads import Payloads

ACKNOWLEDGED_WITHIN_S = 10
REFUSALS = (134, 135)
OFFLINE = json.dumps({"status": "offline"})


class Broker:
    """One connection. With a `session`, the broker keeps messages for us while we are away."""

    def __init__(
        self, url: str, access: Access, *, will_topic: str | None = None, session: str | None = None
    ) -> None:
        paho = import_extra("paho.mqtt.client", "paho-mqtt")
        address = urlsplit(url.partition("#")[0])
        digest = hashlib.sha256(f"{socket.gethostname()} {session}".encode()).hexdigest()
        name = f"calad-{digest[:16]}" if session else ""
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, name, clean_session=not session
        )
        client.reconnect_delay_set(FIRST_RETRY_S, LONGEST_RETRY_S)
        if access.username:
            client.username_pw_set(access.username, access.password)
        is_secure = address.scheme.endswith("s")
        if is_secure:
            client.tls_set(access.ca_file, access.cert_file, access.key_file)
        elif access.ca_file or access.cert_file:
            raise InputError(f"Certificates need TLS. Write the source as {address.scheme}s://...")
        if will_topic:
            client.will_set(will_topic, OFFLINE, qos=1, retain=True)
        client.connect_async(address.hostname, address.port or (8883 if is_secure else 1883))
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_disconnect = lambda _, __, flags, reason, more: self._tell_all(
            Notice("disconnected", str(reason))
        )
        # paho calls this while it handles the error, and passes nothing of it.
        client.on_connect_fail = lambda *_: self._tell_all(
            Notice("disconnected", str(sys.exc_info()[1] or "no connection"))
        )
        self._lock = threading.RLock()
        self._routes: dict[str, list[tuple[Inbox, Callable[[str, bytes], None]]]] = {}
        self.on_subscribed: dict[str, Callable[[], None]] = {}
        self._asked: dict[int, str] = {}
        self._retained: dict[str, str] = (
            {will_topic: json.dumps({"status": "online"})} if will_topic else {}
        )
        self._ever_connected = False

    def route(self, topic: str, inbox: Inbox, take: Callable[[str, bytes], None]) -> None:
        with self._lock:
            takers = self._routes.setdefault(topic, [])
            takers.append((inbox, take))

            def deliver(_: Any, __: Any, message: Any) -> None:
                for own, each in takers:
                    try:
                        if len(message.payload) > MOST_LINE_BYTES:
                            raise ValueError("a message is over 1 MiB")
                        each(message.topic, message.payload)
                    except CaladError as error:
                        own.offer(error)
                    except Exception as error:  # or paho's thread would die, and all go deaf
                        own.offer(Notice("malformed", str(error)[:160]))

            self._client.message_callback_add(topic, deliver)
            if self._client.is_connected():
                self._subscribe(topic)

    def start(self) -> None:
        """After the routes, since a kept session delivers at once."""
        self._client.loop_start()

    def publish(self, messages: list[tuple[str, str]]) -> None:
        """Returns once the broker has them all."""
        if not self._client.is_connected():
            raise ConnectionError("the broker is away")
        deadline_s = time.monotonic() + ACKNOWLEDGED_WITHIN_S
        for sent in [self._client.publish(topic, text, qos=1) for topic, text in messages]:
            sent.wait_for_publish(max(deadline_s - time.monotonic(), 0.01))
            if not sent.is_published():
                raise ConnectionError("the broker does not answer")

    def send(self, topic: str, payload: str | bytes) -> None:
        """At most once, without waiting."""
        self._client.publish(topic, payload)

    def retain(self, topic: str, text: str) -> None:
        """Also again after each reconnection, since a broker may have lost it."""
        if self._retained.get(topic) != text:
            self._retained[topic] = text
            if self._client.is_connected():
                self._client.publish(topic, text, qos=1, retain=True)

    def close(self) -> None:
        """A clean end sends no will, so it says so itself."""
        with suppress(RuntimeError, ValueError):  # the broker is away
            sent = [
                self._client.publish(topic, OFFLINE, 1, retain=True)
                for topic in list(self._retained)
            ]
            for last in sent[-1:]:
                last.wait_for_publish(2)
        self._client.on_disconnect = None
        self._client.disconnect()

    def _subscribe(self, topic: str) -> None:
        self._asked[self._client.subscribe(topic, qos=1)[1]] = topic

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            if not self._ever_connected and reason.value in REFUSALS:
                self._tell_all(
                    InputError(
                        f"The broker refuses us ({reason}). Check CALAD_USERNAME and "
                        "CALAD_PASSWORD."
                    )
                )
            return
        with self._lock:
            self._ever_connected = True
            for topic in self._routes:
                self._subscribe(topic)
        for topic, text in list(self._retained.items()):
            self._client.publish(topic, text, qos=1, retain=True)

    def _on_subscribe(self, _: Any, __: Any, number: int, reasons: Any, properties: Any) -> None:
        with self._lock:
            topic = self._asked.pop(number)
        refusal = InputError(f"The broker refuses the topic {topic}. Check this user's rights.")
        for inbox, _ in self._routes[topic]:
            inbox.offer(refusal if reasons[0].is_failure else Notice("connected"))
        self.on_subscribed.get(topic, lambda: None)()

    def _tell_all(self, item: Notice | CaladError) -> None:
        for takers in list(self._routes.values()):
            for inbox, _ in takers:
                inbox.offer(item)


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
    is_network = True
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
        self._inbox = inbox
        self.broker.route(self._topic, inbox, self._take)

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
        for message in self._payloads.messages(found, topic):
            self._inbox.offer(message)

    def publish(self, line: str) -> None:
        if self.events_topic:
            self.broker.send(self.events_topic, line)

    def close(self) -> None:
        self.broker.close()
