"""Sparkplug B: a birth names the metrics, data brings their changes, and a death ends them."""

from __future__ import annotations

import struct
import time
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.model.wire import as_varint, wire_fields
from calad_runtime.sources.interface import Access, Inbox, Message, Notice
from calad_runtime.sources.mqtt import Broker, Mqtt, topic_of
from calad_runtime.sources.payloads import Payloads

TIMESTAMP, METRICS, SEQUENCE = 1, 2, 3  # of a payload
NAME, ALIAS, OWN_TIMESTAMP, DATATYPE, IS_HISTORICAL, IS_NULL, PROPERTIES = 1, 2, 3, 4, 5, 7, 9
INT, LONG, FLOAT, DOUBLE, BOOLEAN, STRING = range(10, 16)
SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
GOOD_QUALITY = 192
REBIRTH_EVERY_S = 5
_REBIRTH = b"\x0a\x14Node Control/Rebirth\x20\x0b\x70\x01"
REBIRTH = b"\x12" + bytes([len(_REBIRTH)]) + _REBIRTH


class Sparkplug(Mqtt):
    repeats_values = True

    def __init__(
        self,
        url: str,
        payloads: Payloads,
        access: Access,
        events_topic: str | None,
        broker: Broker | None = None,
    ) -> None:
        levels = topic_of(url).removeprefix("spBv1.0/").split("/")
        if len(levels) not in (2, 3) or set(levels) & {"", "+", "#"}:
            raise InputError(
                "Write a Sparkplug source as sparkplug://broker/GROUP/NODE or .../NODE/DEVICE."
            )
        super().__init__(url, payloads, access, events_topic, broker)
        group, node, *self._device = levels
        self._topic, self._command_topic = (
            f"spBv1.0/{group}/+/{node}/#",
            f"spBv1.0/{group}/NCMD/{node}",
        )
        self._known: dict[int | str, tuple[str, int]] | None = None  # by alias and by name
        self._sequence: int | None = None
        self._asked_s, self._awaits_birth = -float("inf"), True
        self._session: Any = None  # bdSeq

    def attach(self, inbox: Inbox) -> None:
        super().attach(inbox)
        self.broker.on_subscribed[self._topic] = self._ask_for_rebirth

    def _take(self, topic: str, payload: bytes) -> None:
        kind, device = topic.split("/")[2], topic.split("/")[4:]
        if kind.endswith("CMD"):
            return
        fields = list(wire_fields(memoryview(payload)))
        facts: dict[int, Any] = dict(fields)
        metrics = [
            dict(wire_fields(own))
            for number, own in fields
            if number == METRICS and isinstance(own, memoryview)
        ]
        session = next((m.get(LONG, m.get(INT)) for m in metrics if m.get(NAME) == b"bdSeq"), None)
        if kind == "NBIRTH":
            self._session = session
        elif kind == "NDEATH" and None not in (session, self._session) and session != self._session:
            return  # the will of an earlier session
        elif (
            SEQUENCE in facts
            and self._sequence is not None
            and facts[SEQUENCE] != (self._sequence + 1) % 256
        ):
            self._lose("a message was lost")
            self._ask_for_rebirth()
        self._sequence = facts.get(SEQUENCE, self._sequence)
        if kind == "NDEATH" or (kind == "DDEATH" and device == self._device):
            self._lose("it has died")
        elif device == self._device and kind.endswith("BIRTH"):
            self._learn(metrics)
            self._deliver(metrics, facts.get(TIMESTAMP), is_birth=True)
        elif device == self._device and self._known is not None:
            self._deliver(metrics, facts.get(TIMESTAMP), is_birth=False)
        if self._awaits_birth and kind.endswith("DATA"):
            self._ask_for_rebirth()

    def _lose(self, why: str) -> None:
        """What it reported no longer stands. After a lost message, its aliases still do."""
        self._inbox.offer(Notice("disconnected", why))

    def _ask_for_rebirth(self) -> None:
        self._awaits_birth = True
        if time.monotonic() - self._asked_s > REBIRTH_EVERY_S:
            self._asked_s = time.monotonic()
            now = bytes([TIMESTAMP << 3]) + as_varint(int(time.time() * 1000))
            self.broker.send(self._command_topic, now + REBIRTH)

    def _learn(self, metrics: list[dict[int, Any]]) -> None:
        self._known, self._awaits_birth = {}, False
        for metric in metrics:
            name = str(metric.get(NAME, b""), "utf-8")
            if channel := self._payloads.channel_of(name):
                self._known[name] = self._known[metric.get(ALIAS, name)] = (
                    channel,
                    metric.get(DATATYPE, 0),
                )
        if lacking := set(self._payloads.sought) - {channel for channel, _ in self._known.values()}:
            raise InputError(f"The birth has no metric for {min(lacking)!r}. Name it with --map.")

    def _deliver(
        self, metrics: list[dict[int, Any]], time_ms: int | None, *, is_birth: bool
    ) -> None:
        self._inbox.offer(Notice("connected"))
        by_time: dict[int | None, dict[str, Any]] = {}
        for metric in metrics:
            key = str(metric[NAME], "utf-8") if metric.get(NAME) else metric.get(ALIAS, "")
            if (known := (self._known or {}).get(key)) and not metric.get(IS_HISTORICAL):
                own_ms = (is_birth and time_ms) or metric.get(OWN_TIMESTAMP, time_ms)
                by_time.setdefault(own_ms, {})[known[0]] = _value(metric, known[1])
        for own_ms, values in by_time.items():
            self._inbox.offer(
                Message(values, time.time() if own_ms is None else own_ms / 1000, single=True)
            )


def _value(metric: dict[int, Any], datatype: int) -> Any:
    if metric.get(IS_NULL) or not _is_good(metric.get(PROPERTIES)):
        return None
    if FLOAT in metric or DOUBLE in metric:
        return struct.unpack(
            *(("<f", metric[FLOAT]) if FLOAT in metric else ("<d", metric[DOUBLE]))
        )[0]
    if STRING in metric:
        return str(metric[STRING], "utf-8")
    whole = next((metric[field] for field in (INT, LONG, BOOLEAN) if field in metric), None)
    if whole is not None and (bits := SIGNED_BITS.get(datatype)):
        return (whole + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    return whole


def _is_good(properties: memoryview | None) -> bool:
    """A property set has its keys in field 1 and their values in field 2; an integer is in 3."""
    fields: list[tuple[int, Any]] = list(wire_fields(properties)) if properties else []
    keys, values = ([own for number, own in fields if number == wanted] for wanted in (1, 2))
    pairs = zip(keys, values, strict=False)
    return all(
        dict(wire_fields(value)).get(3) == GOOD_QUALITY for key, value in pairs if key == b"Quality"
    )
