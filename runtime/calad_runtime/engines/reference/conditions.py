"""Joins the signals that are out into conditions: one event for one fault."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.events import CAUSES, MOST_BLAMED, Event, Moment, at
from calad_runtime.engines.reference.expected import Tables
from calad_runtime.engines.reference.limits import NONE, Limits
from calad_runtime.model.signals import LEVEL, ROUGHNESS, STILLNESS

STILL_SIZE = 1e6  # noises: no other channel can cause stillness, so it is blamed first
EXPLAINED = 0.1  # of its size, if a channel that it reads is out, and not the other way round
ACCEPTED_REACH = 1.5  # times its size: an accepted change swings with the load
SPILL_SHARE = 0.3  # of the first channel's size: a smaller one that reads it is not named


class Conditions:
    """A condition has a slot, and so has each channel that is part of it."""

    STATE = ("steps", "slot_of", "born_step", "at_peak", "is_accepted", "bands")

    def __init__(self, stream: int, names: tuple[str, ...], tables: Tables, limits: Limits) -> None:
        self._stream, self._names, self._tables, self._limits = stream, names, tables, limits
        self.steps = 0
        self.slot_of = np.full(len(names), NONE)
        self.born_step = np.zeros(len(names), np.int64)  # of each slot; 0 while it is free
        self.at_peak = np.zeros((len(names), 4 + MOST_BLAMED))  # see `_describe`
        self.events: dict[int, Event] = {}  # by slot. One that a mark accepts has none.
        self.is_accepted = np.zeros(len(tables.target), bool)  # a mark has moved its baseline
        self.bands = np.zeros((len(names), 3, 2))  # as those of marks, from `calad_accept`

    @property
    def is_marked(self) -> bool:
        return bool(np.count_nonzero(self.born_step) > len(self.events) or places(self.is_accepted))

    def step(
        self,
        gone_out: list[int],
        last: Floats,
        marked_bands: Floats,
        moment: Moment,
        tell: Callable[[Event], Event],
    ) -> None:
        """`tell` takes each event that opens or closes, and gives it its incident."""
        self.steps += 1
        for signal in places(self.is_accepted):
            self._review(signal, marked_bands)
        for slot in places(self.born_step):
            self._clear_spills(slot)
        for signal in sorted(gone_out, key=self._size, reverse=True):
            if self._limits.horizon[signal] != NONE:
                self._admit(signal)
        for slot in places(self.born_step):
            self._update(slot, last, marked_bands, moment, tell)

    def _review(self, signal: int, marked_bands: Floats) -> None:
        """An acceptance ends when the channel is back, or when its mark is undone."""
        limits, baseline = self._limits, self._limits.averages[-1, signal]
        if not self._is_within(signal, baseline, marked_bands):
            limits.averages[1:, signal], self.is_accepted[signal] = 0, False
        elif abs(limits.averages[0, signal]) < abs(baseline) / 2 > abs(limits.averages[-2, signal]):
            self.is_accepted[signal] = False

    def _is_within(self, signal: int, deviation: float, marked_bands: Floats) -> bool:
        own = self._tables.target[signal], self._tables.kind[signal]
        ends = [*self.bands[own], *marked_bands[own]]
        slack = 0.1 * (max(ends) - min(ends))  # a channel that returns may pass zero
        return bool(min(*ends, -slack) <= deviation <= max(*ends, slack))

    def _size(self, signal: int) -> float:
        """In noises, a fault is larger than what it spills into other relations.

        Where two channels mirror each other, the root tips it towards the smaller fault.
        """
        weight = STILL_SIZE if self._tables.kind[signal] == STILLNESS else 1
        root = math.sqrt(abs(self._limits.offset[signal]))
        return float(weight * root * math.sqrt(root) / self._tables.noise[signal])

    def _members(self, slot: int) -> list[int]:
        is_inside = self.slot_of[self._tables.target] == slot
        return places((self._limits.horizon != NONE) & is_inside)

    def _clear_spills(self, slot: int) -> None:
        """A level that reads the channel at fault yields to its channel's other opinion."""
        if not (members := self._members(slot)):
            return
        tables, lead = self._tables, self._ranked(members)[0]
        each, is_level = tables.watched.each, tables.kind == LEVEL
        for signal in places((self._limits.horizon != NONE) & is_level):
            if not self._reads(signal, lead):
                continue
            opinions = places((tables.target == tables.target[signal]) & is_level)
            if any(not (each[own].is_range or self._reads(own, lead)) for own in opinions):
                self._limits.withdraw(signal)

    def _follows_accepted(self, signal: int) -> bool:
        """Whether it is no more than what an accepted change spills into it."""
        limits, own = self._limits, self._tables.watched.each[signal]
        return any(
            abs(limits.before[signal] + limits.offset[signal])
            < own.weight_of(self._tables.target[source], len(self._names))
            * abs(limits.averages[-1, source])
            * ACCEPTED_REACH
            for source in places(self.is_accepted)
            if own.kind == self._tables.kind[source] == LEVEL and self._reads(signal, source)
        )

    def _admit(self, signal: int) -> None:
        tables, channel = self._tables, int(self._tables.target[signal])
        if self.slot_of[channel] != NONE:
            return
        if self._follows_accepted(signal):
            self._limits.accept(signal, widens=False)
            return
        fellows = [
            int(slot)
            for other in places(self._limits.horizon != NONE)
            if (slot := self.slot_of[tables.target[other]]) != NONE
            and (self._is_young(slot) or self._spills(other, signal))
        ]
        if fellows:
            self.slot_of[channel] = max(fellows, key=lambda slot: self.born_step[slot])
        else:
            self.slot_of[channel] = slot = self.born_step.argmin()
            self.born_step[slot] = self.steps

    def _is_young(self, slot: int) -> bool:
        return bool(self.steps - self.born_step[slot] < self._tables.watched.join_steps)

    def _spills(self, source: int, signal: int) -> bool:
        """Whether the one could come from the other: by its size, or through its own weights."""
        tables, offsets = self._tables, np.abs(self._limits.offset)
        if tables.kind[signal] != tables.kind[source]:
            return tables.kind[source] == STILLNESS and self._reads(signal, source)
        if self._reads(signal, source):
            reach = tables.watched.each[signal].weight_of(tables.target[source], len(self._names))
            return bool(offsets[signal] < reach * offsets[source]) or self._is_less(signal, source)
        return self._reads(source, signal) and self._is_less(signal, source)

    def _is_less(self, signal: int, other: int) -> bool:
        return self._size(signal) < self._size(other)

    def _reads(self, signal: int, other: int) -> bool:
        return self._tables.target[other] in self._tables.inputs[signal]

    def _ranked(self, members: list[int]) -> list[int]:
        """Each named channel's largest signal, the most to blame first."""
        totals: dict[int, float] = {}
        largest: dict[int, int] = {}
        for signal in members:
            channel, size = int(self._tables.target[signal]), self._size(signal)
            totals[channel] = totals.get(channel, 0) + size
            if size > self._size(largest.setdefault(channel, signal)):
                largest[channel] = signal
        for channel, signal in largest.items():
            sources = (largest[i] for i in self._tables.inputs[signal] if i in largest)
            if any(not self._reads(own, signal) and self._spills(own, signal) for own in sources):
                totals[channel] *= EXPLAINED
        first, *others = sorted(totals, key=lambda channel: (-totals[channel], channel))
        named = [
            largest[channel]
            for channel in others
            if totals[channel] > SPILL_SHARE * totals[first]
            or not self._reads(largest[channel], largest[first])
        ]
        return [largest[first], *named][:MOST_BLAMED]

    def _update(
        self,
        slot: int,
        last: Floats,
        marked_bands: Floats,
        moment: Moment,
        tell: Callable[[Event], Event],
    ) -> None:
        limits, targets, members = self._limits, self._tables.target, self._members(slot)
        self.slot_of[self.slot_of == slot] = NONE
        self.slot_of[targets[members]] = slot
        if members:
            lead = (named := self._ranked(members))[0]
            if not self._is_within(lead, limits.before[lead] + limits.offset[lead], marked_bands):
                return self._describe(slot, self._keep_lead(slot, named), last, moment, tell)
            if slot not in self.events and self._is_young(slot):
                return None  # what the accepted change spills into is yet to come
            for signal in members:
                limits.accept(signal, widens=slot in self.events)
                self.is_accepted[signal] = signal == lead
        self.slot_of[self.slot_of == slot], self.born_step[slot] = NONE, 0
        if event := self.events.pop(slot, None):
            closed = self._fields(self.at_peak[slot].tolist()) | at("end", moment)
            tell(replace(event, is_open=False, **closed))
        return None

    def _keep_lead(self, slot: int, named: list[int]) -> list[int]:
        """Sizes swing with the load, so the early leader stays first while it is out."""
        if slot not in self.events or self._is_young(slot):
            return named
        first = self._names.index(self.events[slot].channels[0])
        own = [signal for signal in self._members(slot) if self._tables.target[signal] == first]
        lead = max(own, key=self._size, default=named[0])
        return [lead, *(signal for signal in named if signal != lead)][:MOST_BLAMED]

    def _describe(
        self,
        slot: int,
        named: list[int],
        last: Floats,
        moment: Moment,
        tell: Callable[[Event], Event],
    ) -> None:
        limits, lead, before = self._limits, named[0], self.events.get(slot)
        channels = [*self._tables.target[named].tolist(), *[NONE] * (MOST_BLAMED - len(named))]
        cause, measured, expected = self._finding(lead, last)
        numbers = [self._size(lead), measured, expected, CAUSES.index(cause), *channels]
        now = self._fields(numbers)
        if not before or numbers[0] > self.at_peak[slot, 0]:  # a closed event tells of its peak
            horizon, self.at_peak[slot] = int(limits.first_horizon[lead]), numbers
            size = abs(float(limits.offset[lead])) / limits.limit(horizon, lead)
            now |= at("peak", moment) | {"peak_score": size, "learnt": limits.learnt(horizon, lead)}
        if before:
            self.events[slot] = replace(before, **now)
        else:
            now |= at("start", moment) | at("end", moment)
            self.events[slot] = tell(
                Event(stream=self._stream, kind="condition", threshold=1.0, **now)
            )

    def _fields(self, numbers: list[float]) -> dict[str, Any]:
        _, measured, expected, cause, *channels = numbers
        names = tuple(self._names[int(channel)] for channel in channels if channel != NONE)
        return {
            "measured": measured,
            "expected": expected,
            "cause": CAUSES[int(cause)],
            "channels": names,
        }

    def _finding(self, signal: int, last: Floats) -> tuple[str, float, float]:
        """Its cause, and measured against expected in the user's units."""
        tables, limits = self._tables, self._limits
        channel, kind = tables.target[signal], tables.kind[signal]
        centre, scale, turn = (
            float(own[channel]) for own in (tables.centre, tables.scale, tables.turn)
        )
        expected = float(limits.expected[signal])
        deviation = float(limits.before[signal] + limits.offset[signal])
        if kind == LEVEL:
            expected = centre + scale * expected
            expected -= turn and turn * math.floor(expected / turn)
            cause = "range" if tables.watched.each[signal].is_range else "deviation"
            return cause, expected + scale * deviation, expected
        if kind == ROUGHNESS:
            least = scale * float(tables.least_motion[channel])
            measured, expected = (
                math.expm1(max(own, 0)) for own in (expected + deviation, expected)
            )
            return "rough", least * measured, least * expected
        value = float(last[channel])
        value -= turn and turn * np.floor(value / turn)
        return ("dead", centre, centre) if math.isnan(value) else ("frozen", float(value), centre)
