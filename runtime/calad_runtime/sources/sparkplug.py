"""Sparkplug B: a birth names the metrics, data brings their changes, and a death ends them."""

from __future__ import annotations

import math
import struct
import time
from collections.abc import Iterator
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.model.wire import as_varint, wire_fields
from calad_runtime.sources.broker import Broker
from calad_runtime.sources.interface import Access, Age, Inbox, Message, Notice
from calad_runtime.sources.mqtt import Mqtt, topic_of
from calad_runtime.sources.payloads import Payloads

TIMESTAMP, METRICS, SEQUENCE = 1, 2, 3  # of a payload
NAME, ALIAS, OWN_TIMESTAMP, DATATYPE, IS_NULL, PROPERTIES, TEMPLATE = 1, 2, 3, 4, 7, 9, 18
IS_DEFINITION = 5  # of a template, whose members are in METRICS too
INT, LONG, FLOAT, DOUBLE, BOOLEAN, STRING = range(10, 16)
SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by datatype
GOOD_QUALITY = 192
FIRST_PAUSE_S, LONGEST_PAUSE_S = 5.0, 3600.0
_REBIRTH = b"\x0a\x14Node Control/Rebirth\x20\x0b\x70\x01"
REBIRTH = b"\x12" + bytes([len(_REBIRTH)]) + _REBIRTH
Metric = dict[int, Any]  # by field


class Rebirths:
    """Asks a gateway for its births: once for all its devices, and ever more rarely."""

    def __init__(self, broker: Broker, topic: str) -> None:
        self._broker, self._topic = broker, topic
        self._asked_s, self._pause_s, self._is_wanted = -math.inf, FIRST_PAUSE_S, False

    def want(self) -> None:
        self._is_wanted = True
        self.ask_if_due()

    def hear_birth(self) -> None:
        self._is_wanted = False

    def ask_if_due(self) -> None:
        waited_s = time.monotonic() - self._asked_s
        if self._is_wanted and waited_s > self._pause_s:
            is_rested = waited_s > 2 * LONGEST_PAUSE_S
            self._pause_s = FIRST_PAUSE_S if is_rested else min(4 * self._pause_s, LONGEST_PAUSE_S)
            self._asked_s = time.monotonic()
            now = bytes([TIMESTAMP << 3]) + as_varint(int(time.time() * 1000))
            self._broker.send(self._topic, now + REBIRTH)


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
        self._topic, commands = f"spBv1.0/{group}/+/{node}/#", f"spBv1.0/{group}/NCMD/{node}"
        self._rebirths = self.broker.shared.setdefault(commands, Rebirths(self.broker, commands))
        self._names: dict[int, str] | None = None  # by alias, once it is born
        self._datatypes: dict[str, int] = {}
        self._sequence: int | None = None
        self._session: Any = None  # bdSeq
        self._is_live = False

    def attach(self, inbox: Inbox) -> None:
        self.broker.on_subscribed[self._topic] = self._rebirths.want
        super().attach(inbox)

    def _take(self, topic: str, payload: bytes) -> None:
        kind, device = topic.split("/")[2], topic.split("/")[4:]
        if kind.endswith("CMD") or self.broker.age == "retained":
            return
        facts: dict[int, Any] = dict(wire_fields(memoryview(payload)))
        if kind == "NBIRTH":
            self._rebirths.hear_birth()
            self._session = _session_of(payload)
        elif kind == "NDEATH" and len({_session_of(payload), self._session} - {None}) > 1:
            return  # the will of an earlier session
        elif self._sequence not in (None, (facts.get(SEQUENCE, 0) - 1) % 256) and SEQUENCE in facts:
            if self._is_live:
                self._lose("a message was lost")
            self._rebirths.want()
        self._sequence = facts.get(SEQUENCE, self._sequence)
        if kind == "NDEATH" or (kind == "DDEATH" and device == self._device):
            self._lose("it has died")
        elif device == self._device and kind.endswith("BIRTH"):
            self._learn(list(_members(memoryview(payload), {})), facts.get(TIMESTAMP))
        elif device == self._device and self._names is None:
            self._rebirths.want()
        elif device == self._device and self._names is not None:
            self._deliver(list(_members(memoryview(payload), self._names)), facts.get(TIMESTAMP))
        self._rebirths.ask_if_due()

    def _lose(self, why: str) -> None:
        """What it reported no longer stands. After a lost message, its aliases still do."""
        self._is_live = False
        self._inbox.offer(Notice("disconnected", why))

    def _learn(self, metrics: list[tuple[str, Metric]], time_ms: int | None) -> None:
        self._names = {own[ALIAS]: name for name, own in metrics if ALIAS in own}
        self._datatypes = {name: own.get(DATATYPE, 0) for name, own in metrics}
        found = set(map(self._payloads.channel_of, self._datatypes))
        if lacking := set(self._payloads.sought) - found:
            self._datatypes = {}
            self._lose(f"The birth has no metric for {min(lacking)!r}. Name it with --map.")
        else:
            now = {OWN_TIMESTAMP: time_ms} if time_ms else {}
            self._deliver([(name, own | now) for name, own in metrics], time_ms, "snapshot")

    def _deliver(
        self, metrics: list[tuple[str, Metric]], time_ms: int | None, age: Age = "new"
    ) -> None:
        """Stored values count too, at their own times."""
        by_time: dict[float, dict[str, Any]] = {}
        for name, metric in metrics:
            is_known = name in self._datatypes and TEMPLATE not in metric
            if is_known and (channel := self._payloads.channel_of(name)):
                own_ms = metric.get(OWN_TIMESTAMP, time_ms) or 1000 * time.time()
                by_time.setdefault(own_ms, {})[channel] = _value(metric, self._datatypes[name])
        if by_time and not self._is_live:
            self._is_live = True
            self._inbox.offer(Notice("connected"))
        for own_ms in sorted(by_time):
            self._inbox.offer(Message(by_time[own_ms], own_ms / 1000, single=True, age=age))


def _members(
    message: memoryview, names: dict[int, str], path: str = "", time_ms: int | None = None
) -> Iterator[tuple[str, Metric]]:
    """Each metric with its name. A template's members follow it, as in Pump/flow."""
    for number, packed in wire_fields(message):
        if number == METRICS and isinstance(packed, memoryview):
            metric: Metric = ({OWN_TIMESTAMP: time_ms} if time_ms else {}) | dict(
                wire_fields(packed)
            )
            name = path + str(metric[NAME], "utf-8") if metric.get(NAME) else None
            name = name or names.get(metric.get(ALIAS, -1), "")
            yield name, metric
            if TEMPLATE in metric and not dict(wire_fields(metric[TEMPLATE])).get(IS_DEFINITION):
                yield from _members(metric[TEMPLATE], names, f"{name}/", metric.get(OWN_TIMESTAMP))


def _session_of(payload: bytes) -> Any:
    metrics = dict(_members(memoryview(payload), {}))
    return metrics["bdSeq"].get(LONG, metrics["bdSeq"].get(INT)) if "bdSeq" in metrics else None


def _value(metric: Metric, datatype: int) -> Any:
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
