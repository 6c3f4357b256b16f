"""Yamcs: subscribes to parameters, and sends events and the score back."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from datetime import datetime, timezone
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from calad_runtime.errors import InputError
from calad_runtime.model.inputs import one_time_s
from calad_runtime.sources.interface import (
    POLL_S,
    Access,
    Inbox,
    Message,
    Notice,
    import_extra,
    keep_connected,
)
from calad_runtime.sources.payloads import Payloads

ANSWER_WITHIN_S = 10
SEVERITIES = {"high": "critical"}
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
        self._write_failure = ""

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
            stamp = record.get("start" if record["is_open"] else "end") or record["at"]
            verdict = "" if record["is_open"] else f"{record.get('reason', 'over')}: "
            client.send_event(
                self._instance,
                verdict + record["message"],
                time=datetime.fromtimestamp(one_time_s(stamp), timezone.utc),
                event_type=record["type"],
                severity=SEVERITIES.get(record.get("priority", ""), "warning")
                if record["is_open"]
                else "info",
                source="calad",
                extra={
                    name: str(record[name])
                    for name in ("id", "kind", "start", "machine")
                    if name in record
                },
            )

    def _session(self, inbox: Inbox, on_connected: Callable[[], None]) -> None:
        try:
            with closing(self._connect()) as client:
                self._listen(client, inbox, on_connected)
        except self._library.Unauthorized as error:
            raise InputError(f"Yamcs refuses: {error}. Check CALAD_USERNAME.") from None
        except self._library.NotFound as error:
            raise LookupError(f"Yamcs says: {error}. Check the instance.") from None
        finally:
            self._client = None

    def _connect(self) -> Any:
        """The library's calls have no time limit, so its session gets one."""

        class Login(self._library.Credentials):  # type: ignore[misc,name-defined]
            def login(self, session: Any, *more: Any) -> Any:
                return super().login(_limited(session), *more)

        access = self._access
        client = self._library.YamcsClient(
            f"{self._address.hostname}:{self._address.port or 8090}",
            tls=self._address.scheme == "yamcss",
            tls_verify=access.ca_file or True,
            credentials=Login(access.username, access.password) if access.username else None,
        )
        _limited(client.ctx.session)
        return client

    def _listen(self, client: Any, inbox: Inbox, on_connected: Callable[[], None]) -> None:
        sought, channels = self._payloads.sought, self._find_parameters(client)

        def take(data: Any) -> None:
            for message in messages_of(self._all_values(data), channels):
                inbox.offer(message)

        processor = client.get_processor(self._instance, self._processor)
        subscription = processor.create_parameter_subscription(
            list(channels), take, send_from_cache=False, timeout=ANSWER_WITHIN_S
        )
        try:
            self._client, asked_s = client, time.monotonic()
            on_connected()
            while not inbox.stop.is_set() and sought is self._payloads.sought:
                if subscription.done():
                    raise ConnectionError("the subscription has ended")
                if time.monotonic() - asked_s > ANSWER_WITHIN_S:  # a hung server closes nothing
                    asked_s = time.monotonic()
                    client.get_time(self._instance)
                if self._is_scored.wait(POLL_S):
                    self._is_scored.clear()
                    self._write_score(processor, inbox)
        finally:
            subscription.cancel()

    def _all_values(self, data: Any) -> list[Any]:
        """The library's own list keeps one value for each name, and a dump has many."""
        with suppress(AttributeError):
            ids, value = data._mapping, self._library.ParameterValue
            return [value(own, id=ids[own.numericId]) for own in data._proto.values]
        return list(data.parameters)

    def _write_score(self, processor: Any, inbox: Inbox) -> None:
        if self._score_parameter and not math.isnan(self._score):
            try:
                processor.set_parameter_value(self._score_parameter, self._score)
                failure = ""
            except (self._library.YamcsError, OSError) as error:
                failure = f"The score cannot be written to {self._score_parameter}: {error}"
            if failure != self._write_failure:
                self._write_failure = failure
                inbox.offer(Notice("undelivered", failure[:300]))

    def _find_parameters(self, client: Any) -> dict[str, str]:
        """Each channel's, by its qualified name or by the end of that."""
        parameters, found = client.get_mdb(self._instance).list_parameters(), {}
        names = [name for own in parameters for name in _leaves(own.qualified_name, own)]
        for channel in self._payloads.sought:
            own = [name for name in names if self._payloads.channel_of(name) == channel]
            own = [name for name in own if not name.startswith(OF_THE_SERVER)] or own
            if len(own) != 1:
                raise (InputError if own else LookupError)(
                    f"Yamcs has {len(own)} parameters named {channel!r}. Choose one: --map "
                    f"'{channel}=/System/NAME'"
                )
            found[own[0]] = channel
        return found


def _limited(session: Any) -> Any:
    session.request = partial(session.request, timeout=ANSWER_WITHIN_S)
    return session


def _leaves(name: str, parameter: Any) -> Iterator[str]:
    """An aggregate stands for its members, as in /Craft/wheel.speed."""
    if not parameter.members:
        yield name
    for member in parameter.members:
        yield from _leaves(f"{name}.{member.name}", member)


def messages_of(parameters: Iterable[Any], channels: dict[str, str]) -> list[Message]:
    """One for each generation time. An invalid or expired value is a missing one."""
    by_time: dict[float, dict[str, Any]] = {}
    for own in parameters:
        value = own.eng_value if own.validity_status in (None, "ACQUIRED") else None
        by_time.setdefault(own.generation_time.timestamp(), {})[channels[own.name]] = value
    return [Message(values, time_s) for time_s, values in by_time.items()]
