"""Finds a model's channels in a message, however it nests and names them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from calad_runtime.errors import InputError
from calad_runtime.model.spec import Spec, plain
from calad_runtime.sources.dialect import Dialect
from calad_runtime.sources.interface import Message
from calad_runtime.sources.stamps import TIME_NAME

VALUE_KEYS = ("value", "v", "val", "payload", "eng_value", "_value")
NAME_KEYS = ("tag", "tagname", "name", "id", "topic", "path", "key", "alias", "series", "_field")
QUALITY_KEYS = ("quality", "q", "validity", "valid")
MACHINE_KEY = re.compile(
    r"(machine|dev(ice)?|asset|unit|host|station|turbine|serial)[ _]?(id|name|eui)?"
)
MOST_REMEMBERED = 10_000


class Reading(NamedTuple):
    path: str
    value: Any
    time: Any


class Payloads:
    """`mapping` gives a channel, or "time", the name that it has in the source."""

    def __init__(
        self,
        channels: Sequence[str],
        reading: Mapping[str, Any] | None = None,
        mapping: Mapping[str, str] | None = None,
    ) -> None:
        self.mapping = dict(mapping or {})
        self.dialect: Dialect
        self._take(channels, reading)
        if unknown := [
            name for name in self.mapping if plain(name) not in {*map(plain, channels), "time"}
        ]:
            raise InputError(
                f"The mapping names {unknown[0]!r}, which is no channel. Write it as "
                "flow=NAME_IN_THE_SOURCE."
            )

    @classmethod
    def of(cls, spec: Spec, mapping: Mapping[str, str] | None = None) -> Payloads:
        payloads = cls(spec.alone.names, spec.reading, mapping)
        payloads.adopt(spec)
        return payloads

    def adopt(self, spec: Spec) -> None:
        """A new model has come."""
        separator: str = self.dialect.separator
        self._take(spec.alone.names, spec.reading)
        self.dialect = Dialect(spec.reading, {own.name: own.states for own in spec.channels})
        self.dialect.take_separator(separator)

    def _take(self, channels: Sequence[str], reading: Mapping[str, Any] | None) -> None:
        mapped = {plain(channel): name for channel, name in self.mapping.items()}
        self.dialect = Dialect(reading)
        self.sought = {channel: mapped.get(plain(channel), channel) for channel in channels}
        self._channel_of = {plain(name): channel for channel, name in self.sought.items()}
        self._time_names = (
            [mapped["time"]] if "time" in mapped else self.dialect.reading.get("time_columns", [])
        )
        self._found: dict[str, str | None] = {}
        self._layouts: dict[tuple[str, ...], Layout] = {}

    def channel_of(self, path: str) -> str | None:
        """By the whole name; else by its longest ending after a dot or a slash."""
        if path not in self._found:
            if len(self._found) > MOST_REMEMBERED:
                self._found.clear()
            name = plain(path)
            starts = sorted(
                {0, *(edge for mark in re.finditer("[./]", name) for edge in mark.span())}
            )
            self._found[path] = next(
                (self._channel_of[name[i:]] for i in starts if name[i:] in self._channel_of), None
            )
        return self._found[path]

    def channel_in_topic(self, topic: str) -> str | None:
        """A last level such as "state" or "value" may follow the name."""
        head, _, last = topic.rpartition("/")
        return self.channel_of(topic) or (
            self.channel_of(head) if plain(last) in ("state", *VALUE_KEYS) else None
        )

    def messages(self, payload: Any, origin: str = "", bookmark: Any = None) -> list[Message]:
        """One for each time in the payload. Raises ValueError if it holds no channel."""
        if isinstance(payload, dict) and (row := self._as_row(payload, origin, bookmark)):
            return [row]
        machine: list[str] = []
        by_time: dict[Any, dict[str, Reading]] = {}
        own = self.channel_in_topic(origin) if origin else None
        for reading in self._walk(payload, "", None, machine):
            if channel := self.channel_of(reading.path) if reading.path else own:
                found = by_time.setdefault(reading.time, {})
                if (
                    channel in found
                    and found[channel].path != reading.path
                    and not self._is_exact(reading.path)
                ):
                    if not self._is_exact(found[channel].path):
                        raise InputError(
                            f"Both {found[channel].path!r} and {reading.path!r} could be "
                            f"{channel!r}. Choose one with --map."
                        )
                else:
                    found[channel] = reading
        if not by_time:
            raise ValueError(f"{origin or 'a line'} holds no channel of the model; see --map")
        return [
            Message(
                {name: self.dialect.value(own.value, name) for name, own in found.items()},
                None if time in (None, "") else self.dialect.time_s(time),
                single=bool(origin) and len(found) == 1,
                bookmark=bookmark,
                origin=" ".join(
                    [origin, *machine, *(r.path for r in found.values() if len(found) == 1)]
                ).strip(),
            )
            for time, found in by_time.items()
        ]

    def _as_row(self, payload: dict[str, Any], origin: str, bookmark: Any) -> Message | None:
        """The usual message is a time and some channels' floats, and needs no walk."""
        layout = self._layout(tuple(payload))
        values = {channel: payload[key] for key, channel in layout.only_channels}
        if len(values) < 2 or set(map(type, values.values())) != {float}:
            return None
        if type(time := payload[layout.times[0]]) not in (str, int, float) or time == "":
            return None
        return Message(values, self.dialect.time_s(time), bookmark=bookmark, origin=origin.strip())

    def _is_exact(self, path: str) -> bool:
        return plain(path) in self._channel_of

    def _walk(self, node: Any, path: str, time: Any, machine: list[str]) -> Iterator[Reading]:
        if isinstance(node, list):
            for item in node:
                if isinstance(item, dict):
                    yield from self._walk(item, path, time, machine)
            return
        if not isinstance(node, dict):
            yield Reading(path, node, time)
            return
        layout = self._layout(tuple(node))
        if stamp := [str(node[key]) for key in layout.times if node[key] not in (None, "")]:
            time = " ".join(stamp)
        machine += [
            str(node[key]) for key in layout.machine if not isinstance(node[key], dict | list)
        ]

        def checked(key: str) -> Any:
            flag = layout.quality.get(key)
            return node[key] if flag is None or self.dialect.is_good(node[flag], flag) else None

        if layout.value and not isinstance(node[layout.value], dict | list):
            names = (str(node[key]) for key in layout.names)
            yield Reading(
                next((name for name in names if self.channel_of(name)), path),
                checked(layout.value),
                time,
            )
        for key in node:
            if isinstance(node[key], dict | list):
                yield from self._walk(node[key], f"{path}.{key}" if path else key, time, machine)
            elif key != layout.value:
                yield Reading(f"{path}.{key}" if path else key, checked(key), time)

    def _layout(self, keys: tuple[str, ...]) -> Layout:
        if keys not in self._layouts:
            if len(self._layouts) > MOST_REMEMBERED:
                self._layouts.clear()
            self._layouts[keys] = self._new_layout(keys)
        return self._layouts[keys]

    def _new_layout(self, keys: tuple[str, ...]) -> Layout:
        free = {plain(key): key for key in keys if not self._is_exact(key)}
        stored = self.dialect.reading
        long = [plain(name) for name in stored.get("long", ())]
        value = next((free[name] for name in (*long[1:], *VALUE_KEYS) if name in free), None)
        quality = {
            key: free[flag]
            for key in keys
            for ending in ("quality", "validity")
            for mark in "_ .:"
            if (flag := f"{plain(key)}{mark}{ending}") in free
        }
        quality |= {key: flag for key, flag in stored.get("quality", {}).items() if flag in keys}
        if shared := next((free[name] for name in QUALITY_KEYS if name in free), None):
            quality = dict.fromkeys(keys, shared) | quality
        times = self._time_keys(keys, free)
        exact = {key: self._channel_of[plain(key)] for key in keys if self._is_exact(key)}
        is_row = len(times) == 1 == len(keys) - len(set(exact.values())) and times[0] not in exact
        has_states = any(map(self.dialect.has_states, exact.values()))
        return Layout(
            only_channels=list(exact.items()) if is_row and not (has_states or quality) else [],
            times=times,
            value=value,
            names=[free[name] for name in (*long[:1], *NAME_KEYS) if name in free],
            quality=quality,
            machine=[
                key
                for name, key in free.items()
                if MACHINE_KEY.fullmatch(name) and not (value and name == "unit")
            ],
        )

    def _time_keys(self, keys: tuple[str, ...], free: dict[str, str]) -> list[str]:
        if len(self._time_names) > 1 and set(self._time_names) <= set(keys):
            return list(self._time_names)  # as they are spelt: MM is not mm
        stored = [free[name] for name in map(plain, self._time_names) if name in free]
        named = [name for name in free if TIME_NAME.fullmatch(name) or name == "last_seen"]
        day, clock = (
            [free[n] for n in named if n in own]
            for own in (("date", "datum"), ("time", "zeit", "uhrzeit"))
        )
        if day and clock:
            return [day[0], clock[0]]
        return (
            stored
            if stored and len(stored) == len(self._time_names)
            else [free[name] for name in named[:1]]
        )


class Layout(NamedTuple):
    """The roles of an object's keys."""

    times: list[str]
    value: str | None  # if the object is one tag's reading
    names: list[str]
    quality: dict[str, str]
    machine: list[str]
    only_channels: Sequence[tuple[str, str]] = ()  # keys and channels, if a time is all the rest
