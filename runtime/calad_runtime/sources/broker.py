"""One connection to an MQTT broker, which many machines share."""

from __future__ import annotations

import hashlib
import json
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.model.limits import MOST_LINE_BYTES
from calad_runtime.sources.interface import (
    LONGEST_RETRY_S,
    POLL_S,
    Access,
    Age,
    Inbox,
    Notice,
    import_extra,
    retry_delays_s,
)

ANSWER_WITHIN_S = 10
LASTING_S = 2  # a broker that hangs up sooner is asked ever more rarely
SESSION_S = 7 * 86_400
MOST_UNACKNOWLEDGED = 65_535
MOST_IN_FLIGHT = 10  # of our own; no common broker takes fewer
MOST_TOPICS = 100_000
WRONG_VERSION, REFUSALS = 132, (134, 135)
OFFLINE = json.dumps({"status": "offline"})
Taker = tuple[Inbox, Callable[[str, bytes], None]]


class Denied(PermissionError):
    """The broker has taken all messages but those to these topics."""

    def __init__(self, topics: set[str]) -> None:
        super().__init__(f"the broker denies {min(topics)}. Check this user's rights")
        self.topics = topics


class Broker:
    """With a `session`, the broker keeps messages for us while we are away.

    With `holds_back`, a message is acknowledged only by `acknowledge`. The caller stores `kept`,
    so that the session is found again from another host, and loses filters that are gone.
    """

    def __init__(
        self,
        url: str,
        access: Access,
        *,
        will_topic: str | None = None,
        session: str | None = None,
        holds_back: bool = False,
        kept: dict[str, Any] | None = None,
    ) -> None:
        self._paho = import_extra("paho.mqtt.client", "paho-mqtt")
        self._address, self._access = urlsplit(url.partition("#")[0]), access
        self._will_topic, self._holds_back = will_topic, holds_back
        digest = hashlib.sha256(f"{socket.gethostname()} {session}".encode()).hexdigest()
        self._kept = {} if kept is None else kept
        self._name = self._kept.setdefault("client", f"calad-{digest[:16]}") if session else ""
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._has_tried, self._why_away = threading.Event(), "no connection"
        self._thread: threading.Thread | None = None
        self._routes: dict[str, list[Taker]] = {}
        self._matcher = import_extra("paho.mqtt.matcher", "paho-mqtt").MQTTMatcher()
        self._takers_of: dict[str, list[Taker]] = {}
        self._asked: dict[int, str] = {}
        self._refused_topics: set[str] = set()
        self._retained = {will_topic: json.dumps({"status": "online"})} if will_topic else {}
        self._denied: set[int] = set()  # the numbers of our messages
        self._answered_s, self._verdict = 0.0, None
        self._client = self._new_client(self._paho.MQTTv5)  # a wrong certificate should show now
        self.on_subscribed: dict[str, Callable[[], None]] = {}
        self.shared: dict[str, Any] = {}  # for its sources
        self.unacknowledged: deque[tuple[Any, int]] = deque()
        self.age: Age = "new"  # of the message that a taker has in hand
        self.is_taking = True

    def route(self, topic: str, inbox: Inbox, take: Callable[[str, bytes], None]) -> None:
        with self._lock:
            self._matcher[topic] = self._routes[topic] = [
                *self._routes.get(topic, ()),
                (inbox, take),
            ]
            self._takers_of = {}
            self._kept["filters"] = sorted({topic, *self._kept.get("filters", ())})
            if self._client.is_connected():
                self._subscribe(topic)

    def unroute(self, topic: str, inbox: Inbox) -> None:
        with self._lock:
            if takers := [own for own in self._routes.get(topic, ()) if own[0] is not inbox]:
                self._matcher[topic] = self._routes[topic] = takers
            elif self._routes.pop(topic, None):
                del self._matcher[topic]
                self._client.unsubscribe(topic)
            self._takers_of = {}

    def start(self) -> None:
        """After the routes, since a kept session delivers at once."""
        if self._thread is None:
            self._thread = threading.Thread(target=self._stay_connected, daemon=True)
            self._thread.start()

    def acknowledge(self, count: int) -> None:
        """The oldest messages are safe. Those of an earlier connection will come again."""
        for _ in range(count):
            client, number = self.unacknowledged.popleft()
            if client is self._client and client.is_connected():
                client.ack(number, 1)

    def publish(self, messages: list[tuple[str, str]]) -> None:
        """Returns once the broker has them all. It waits while the broker goes on answering."""
        self._has_tried.wait(ANSWER_WITHIN_S)
        client, self._answered_s = self._client, time.monotonic()
        if not client.is_connected():
            raise ConnectionError(f"the broker is away: {self._why_away}")
        sent = [(topic, client.publish(topic, text, qos=1)) for topic, text in messages]
        for _, own in sent:
            while not own.is_published():
                if not client.is_connected():
                    raise ConnectionError("the broker has hung up. Check this user's rights")
                if time.monotonic() - self._answered_s > ANSWER_WITHIN_S:
                    raise ConnectionError("the broker does not answer")
                own.wait_for_publish(POLL_S)
        if topics := {topic for topic, own in sent if own.mid in self._denied}:
            raise Denied(topics)

    def send(self, topic: str, payload: str | bytes) -> None:
        """At most once, without waiting."""
        self._client.publish(topic, payload)

    def retain(self, topic: str, text: str) -> None:
        """Also again after each reconnection, since a broker may have lost it. "" removes it."""
        if self._retained.get(topic) != text:
            self._retained[topic] = text
            if self._client.is_connected():
                self._client.publish(topic, text, qos=1, retain=True)

    def close(self) -> None:
        """A clean end sends no will, so it says so itself."""
        with suppress(ConnectionError, RuntimeError, ValueError):  # the broker is away
            sent = [
                self._client.publish(topic, text and OFFLINE, 1, retain=True)
                for topic, text in list(self._retained.items())
            ]
            for last in sent[-1:]:
                last.wait_for_publish(2)
        self._closing.set()
        self._client.disconnect()
        if self._thread:
            self._thread.join(2)  # or the last acknowledgements might not leave

    def _new_client(self, version: int) -> Any:
        paho, access, scheme = self._paho, self._access, self._address.scheme
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            self._name,
            clean_session=None if version == paho.MQTTv5 else not self._name,
            protocol=version,
            reconnect_on_failure=False,
            manual_ack=self._holds_back,
        )
        client.max_inflight_messages = MOST_IN_FLIGHT
        if access.username:
            client.username_pw_set(access.username, access.password)
        if scheme.endswith("s"):
            client.tls_set(access.ca_file, access.cert_file, access.key_file)
        elif access.ca_file or access.cert_file:
            raise InputError(f"Certificates need TLS. Write the source as {scheme}s://...")
        if self._will_topic:
            client.will_set(self._will_topic, OFFLINE, qos=1, retain=True)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_publish = self._on_message, self._on_publish
        return client

    def _stay_connected(self) -> None:
        """MQTT 5 tells of a denied message, so 3.1.1 is only for a broker that has no other."""
        delays_s = retry_delays_s()
        while not self._closing.is_set():
            began_s = time.monotonic()
            try:
                why = self._session(self._paho.MQTTv5)
                if self._verdict in (None, WRONG_VERSION) and not self._closing.is_set():
                    why = self._session(self._paho.MQTTv311)
            except Exception as error:  # a network fails in many ways
                why = str(error) or repr(error)
            if self._verdict in REFUSALS:
                fix = "Check CALAD_USERNAME and CALAD_PASSWORD."
                self._tell_all(Notice("refused", f"The broker refuses us. {fix}"))
            elif not self._closing.is_set():
                self._tell_all(Notice("disconnected", why))
            self._why_away = why
            self._has_tried.set()
            if self._verdict == 0 and time.monotonic() - began_s > LASTING_S:
                delays_s = retry_delays_s()
            self._closing.wait(next(delays_s))

    def _session(self, version: int) -> str:
        """Returns why it has ended. Each has a new client, which sends nothing of the last."""
        paho, address, self._verdict = self._paho, self._address, None
        ended, reasons, more = threading.Event(), [], {}
        client = self._client = self._new_client(version)

        def on_disconnect(_: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
            reasons.append(str(reason))
            ended.set()

        client.on_disconnect = on_disconnect
        if version == paho.MQTTv5:
            properties = paho.Properties(paho.PacketTypes.CONNECT)
            properties.SessionExpiryInterval = SESSION_S if self._name else 0
            properties.ReceiveMaximum = MOST_UNACKNOWLEDGED
            more = {"clean_start": not self._name, "properties": properties}
        port = address.port or (8883 if address.scheme.endswith("s") else 1883)
        client.connect(address.hostname, port, **more)
        client.loop_start()
        while not ended.wait(LONGEST_RETRY_S) and client.is_connected():
            with self._lock:  # the rights may have been mended
                for topic in self._refused_topics & set(self._routes):
                    self._subscribe(topic)
        client.disconnect()
        return reasons[0] if reasons else "the broker does not answer"

    def _subscribe(self, topic: str) -> None:
        self._asked[self._client.subscribe(topic, qos=1)[1]] = topic

    def _on_connect(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._verdict = reason.value
        if not reason.is_failure:
            with self._lock:
                for topic in self._routes:
                    self._subscribe(topic)
                for topic in set(self._kept.get("filters", ())) - set(self._routes):
                    client.unsubscribe(topic)
            for topic, text in list(self._retained.items()):
                client.publish(topic, text, qos=1, retain=True)
            self._has_tried.set()

    def _on_subscribe(self, _: Any, __: Any, number: int, reasons: Any, properties: Any) -> None:
        with self._lock:
            topic = self._asked.pop(number)
            is_refused = reasons[0].is_failure
            (self._refused_topics.add if is_refused else self._refused_topics.discard)(topic)
        refusal = f"The broker refuses the topic {topic}. Check this user's rights."
        for inbox, _ in self._routes.get(topic, ()):
            inbox.offer(Notice("refused", refusal) if is_refused else Notice("connected"))
        if not is_refused:
            self.on_subscribed.get(topic, lambda: None)()

    def _on_publish(self, _: Any, __: Any, number: int, reason: Any, properties: Any) -> None:
        self._answered_s = time.monotonic()
        (self._denied.add if reason.is_failure else self._denied.discard)(number)

    def _on_message(self, client: Any, _: Any, message: Any) -> None:
        if not self.is_taking:
            return
        self.age = "retained" if message.retain else "repeat" if message.dup else "new"
        with suppress(UnicodeDecodeError):
            topic = message.topic
            for inbox, take in self._takers(topic):
                try:
                    if len(message.payload) > MOST_LINE_BYTES:
                        raise ValueError("a message is over 1 MiB")
                    take(topic, message.payload)
                except Exception as error:  # or paho's thread would die, and all go deaf
                    inbox.offer(Notice("malformed", str(error)[:160]))
        if message.qos and self._holds_back:
            self.unacknowledged.append((client, message.mid))

    def _takers(self, topic: str) -> list[Taker]:
        if (takers := self._takers_of.get(topic)) is None:
            with self._lock:
                if len(self._takers_of) > MOST_TOPICS:
                    self._takers_of = {}
                takers = [own for each in self._matcher.iter_match(topic) for own in each]
                self._takers_of[topic] = takers
        return takers

    def _tell_all(self, notice: Notice) -> None:
        for takers in list(self._routes.values()):
            for inbox, _ in takers:
                inbox.offer(notice)
