"""Yamcs: subscribes to parameters, and sends events and the score back."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.sources.interface import (
    POLL_S,
    Access,
    Inbox,
    Message,
    import_extra,
    keep_connected,
)
from calad_runtime.sources.payloads import Payloads

ANSWER_WITHIN_S = 10
OF_THE_SERVER = "/yamcs/"  # its own parameters have names such as "mode"


class Yamcs:
    repeats_values = False
    is_network = True

    def __init__(self, url: str, payloads: Payloads, access: Access, publish: str | None) -> None:
        """`publish` is the parameter that takes the score, or "events" for those alone."""
        self._library = import_extra("yamcs.client", "yamcs-client")
        for name in ("yamcs-client", "websocket"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._address, self._payloads, self._access = urlsplit(url), payloads, access
        self._instance, _, processor = self._address.path.strip("/").partition("/")
        if not self._instance or not self._address.hostname:
            raise InputError(
                "Write a Yamcs source as yamcs://HOST:8090/INSTANCE, perhaps with /PROCESSOR."
            )
        self._processor = processor or "realtime"
        self._score_parameter = None if publish == "events" else publish
        self._score, self._is_scored = math.nan, threading.Event()
        self._client: Any = None

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        keep_connected(inbox, partial(self._session, inbox))

    def publish_score(self, score: float) -> None:
        """The link's own thread sends the latest."""
        self._score = score
        self._is_scored.set()

    def send_events(self, records: list[dict[str, Any]]) -> None:
        if (client := self._client) is None:
            raise ConnectionError("Yamcs is away")
        for record in records:
            client.send_event(
                self._instance,
                record["message"] if record["is_open"] else f"over: {record['message']}",
                event_type=record["type"],
                severity="warning" if record["is_open"] else "info",
                source="calad",
                extra={
                    name: str(record[name])
                    for name in ("id", "kind", "start", "machine")
                    if name in record
                },
            )

    def _session(self, inbox: Inbox, on_connected: Callable[[], None]) -> None:
        library, access, sought = self._library, self._access, self._payloads.sought
        try:
            client = library.YamcsClient(
                f"{self._address.hostname}:{self._address.port or 8090}",
                tls=self._address.scheme == "yamcss",
                tls_verify=access.ca_file or True,
                credentials=library.Credentials(access.username, access.password)
                if access.username
                else None,
            )
            channels = self._find_parameters(client)
        except (library.NotFound, library.Unauthorized) as error:
            raise InputError(
                f"Yamcs refuses: {error}. Check the instance, the names and CALAD_USERNAME."
            ) from None

        def take(data: Any) -> None:
            for message in messages_of(data.parameters, channels):
                inbox.offer(message)

        processor = client.get_processor(self._instance, self._processor)
        subscription = processor.create_parameter_subscription(
            list(channels), take, send_from_cache=False, timeout=ANSWER_WITHIN_S
        )
        try:
            self._client = client
            on_connected()
            while not inbox.stop.is_set() and sought is self._payloads.sought:
                if subscription.done():
                    raise ConnectionError("the subscription has ended")
                if self._is_scored.wait(POLL_S):
                    self._is_scored.clear()
                    if self._score_parameter and not math.isnan(self._score):
                        processor.set_parameter_value(self._score_parameter, self._score)
        finally:
            subscription.cancel()

    def _find_parameters(self, client: Any) -> dict[str, str]:
        """Each channel's, by its qualified name or by the end of that."""
        mdb, found = client.get_mdb(self._instance), {}
        if self._score_parameter:
            mdb.get_parameter(self._score_parameter)
        names = [parameter.qualified_name for parameter in mdb.list_parameters()]
        for channel in self._payloads.sought:
            own = [name for name in names if self._payloads.channel_of(name) == channel]
            own = [name for name in own if not name.startswith(OF_THE_SERVER)] or own
            if len(own) != 1:
                raise InputError(
                    f"Yamcs has {len(own)} parameters named {channel!r}. Choose one: --map "
                    f"'{channel}=/System/NAME'"
                )
            found[own[0]] = channel
        return found


def messages_of(parameters: Iterable[Any], channels: dict[str, str]) -> list[Message]:
    """One for each generation time. An invalid or expired value is a missing one."""
    by_time: dict[float, dict[str, Any]] = {}
    for own in parameters:
        value = own.eng_value if own.validity_status in (None, "ACQUIRED") else None
        by_time.setdefault(own.generation_time.timestamp(), {})[channels[own.name]] = value
    return [Message(values, time_s) for time_s, values in by_time.items()]
