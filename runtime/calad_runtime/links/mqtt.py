"""MQTT: one JSON object per message, or one topic per channel. Events can be published back."""

from __future__ import annotations

import json
import sys
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.inputs import Inputs
from calad_runtime.limits import MOST_LINE_BYTES
from calad_runtime.links.interface import (
    FIRST_RETRY_S,
    LONGEST_RETRY_S,
    Access,
    Inbox,
    Message,
    Notice,
    import_extra,
)
from calad_runtime.links.lines import message_of

MOST_UNSENT_EVENTS = 1000


class Mqtt:
    repeats_values = False

    def __init__(self, url: str, inputs: Inputs, access: Access, events_topic: str | None) -> None:
        paho = import_extra("paho.mqtt.client", "paho-mqtt")
        address, self._topic = urlsplit(url.partition("#")[0]), "".join(url.split("/", 3)[3:])
        if not address.hostname or not self._topic:
            raise InputError(
                "An MQTT source needs a host and a topic, as in mqtt://broker/plant/pump1/#"
            )
        if events_topic and set(events_topic) & set("#+"):
            raise InputError("The topic for --publish cannot hold # or +.")
        self._inputs, self._events_topic = inputs, events_topic
        self._last_sent: Any = None
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(FIRST_RETRY_S, LONGEST_RETRY_S)
        client.max_queued_messages_set(MOST_UNSENT_EVENTS)
        if access.username:
            client.username_pw_set(access.username, access.password)
        if address.scheme == "mqtts":
            client.tls_set(access.ca_file, access.cert_file, access.key_file)
        elif access.ca_file or access.cert_file:
            raise InputError("Certificates need TLS. Write the source as mqtts://...")
        client.connect_async(
            address.hostname, address.port or (8883 if address.scheme == "mqtts" else 1883)
        )

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        client, ever_connected = self._client, False

        def on_connect(_: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
            nonlocal ever_connected
            if not reason.is_failure:
                ever_connected = True
                client.subscribe(self._topic, qos=1)
            elif not ever_connected and reason.value in (134, 135):
                inbox.offer(
                    InputError(
                        f"The broker refuses us ({reason}). "
                        "Check CALAD_USERNAME and CALAD_PASSWORD."
                    )
                )

        def on_subscribe(_: Any, __: Any, number: int, reasons: Any, properties: Any) -> None:
            refusal = InputError(
                f"The broker refuses the topic {self._topic}. Check this user's rights."
            )
            inbox.offer(refusal if reasons[0].is_failure else Notice("connected"))

        def on_message(_: Any, __: Any, message: Any) -> None:
            try:
                if message.topic != self._events_topic:
                    inbox.offer(self._parse(message.topic, message.payload))
            except (ValueError, RecursionError) as error:
                inbox.offer(Notice("malformed", str(error)[:120]))

        client.on_connect = on_connect
        client.on_subscribe = on_subscribe
        client.on_message = on_message
        client.on_disconnect = lambda _, __, flags, reason, properties: inbox.offer(
            Notice("disconnected", str(reason))
        )
        # paho calls this while it handles the error, and passes nothing of it.
        client.on_connect_fail = lambda *_: inbox.offer(
            Notice("disconnected", str(sys.exc_info()[1] or "no connection"))
        )
        client.loop_start()
        inbox.stop.wait()

    def _parse(self, topic: str, payload: bytes) -> Message:
        if len(payload) > MOST_LINE_BYTES:
            raise ValueError("a message is over 1 MiB")
        text = payload.decode().strip()
        levels = topic.split("/")
        endings = (
            "/" * slash + "/".join(levels[i:]) for i in range(len(levels)) for slash in (0, 1)
        )
        channel = next((name for name in endings if self._inputs.place_of(name) is not None), None)
        if channel is None:
            if not text.startswith("{"):
                raise ValueError(f"{topic} names no channel, and its message is no JSON object")
            return message_of(json.loads(text))
        if not text.startswith("{"):
            return Message({channel: text.strip('"')}, single=True)
        message = message_of(json.loads(text))
        if "value" not in message.values:
            raise ValueError(f'the object on {topic} has no "value"')
        return Message({channel: message.values["value"]}, message.time, single=True)

    def publish(self, line: str) -> None:
        if self._events_topic:
            self._last_sent = self._client.publish(self._events_topic, line, qos=1)

    def close(self) -> None:
        with suppress(RuntimeError, ValueError):  # the broker is away; the events are in the output
            if self._last_sent:
                self._last_sent.wait_for_publish(2)
        self._client.disconnect()
