"""What each condition says now, how urgent it is, and what it says once it has closed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.events import (
    CLOSED,
    MOST_BLAMED,
    OPENED,
    PRIORITIES,
    RAISED,
    Event,
    Moment,
    at,
)
from calad_runtime.engines.reference.events import Incidents
from calad_runtime.engines.reference.findings import GROSS_SEVERITY, MEDIUM_SEVERITY, Finding
from calad_runtime.engines.reference.limits import RETURNED
from calad_runtime.engines.reference.plain import MOST_DOSE
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import LEVEL, STILLNESS
from calad_runtime.model.spec import Spec

DAY_HOURS = 24
NEW_PEAK = 1.001  # times the size of the one before
MOST_EXPOSURE = 2.0  # in span-hours. From 1 on, the priority is high. All of it drains in a day.


class Headlines:
    """Conditions are known by their slots. One that a mark accepts has no event."""

    STATE = ("dominance", "exposure", "stuck_steps")

    def __init__(
        self,
        stream: int,
        spec: Spec,
        tables: Tables,
        incidents: Incidents,
        recognised: Callable[[Event], Event],
    ) -> None:
        self._recognised = recognised
        self._stream, self._spec, self._tables, self._incidents = stream, spec, tables, incidents
        self.events: dict[int, Event] = {}
        self.dominant: dict[int, Event] = {}  # each as it will close, with its highest priority
        self.dominance = np.zeros((len(spec.channels), 2))  # the weight of that, and its size
        self.exposure = np.zeros(len(spec.channels))
        self.stuck: Event | None = None
        self.stuck_steps = 0

    @property
    def open(self) -> list[Event]:
        return [*filter(None, [self.stuck]), *(self.events[slot] for slot in sorted(self.events))]

    def describe(
        self,
        slot: int,
        named: Sequence[int],
        found: Finding,
        *,
        severity: float,
        suspect: str | None,
        moment: Moment,
    ) -> None:
        """`found` is of the first named channel, and `severity` that of the worst."""
        before, rank = self.events.get(slot), self._rank(slot, severity)
        rank = 2 if found.cause == "limit" else self._tables.ranked(rank)
        event = replace(
            before or self._opening(moment),
            channels=tuple(self._spec.names[channel] for channel in named),
            cause=found.cause,
            measured=found.measured,
            expected=found.expected,
            unit=self._spec.unit_of(named[0]),
            signal=found.kind,
            deviation=found.deviation,
            suspect=suspect,
        )
        event = self._keep_dominant(slot, self._recognised(event), found, moment)
        if before is None:
            event = self._tell(OPENED, replace(event, priority=PRIORITIES[rank]))
        elif rank > event.rank:
            event = replace(event, priority=PRIORITIES[rank], **at("end", moment))
            self._tell(RAISED, event)
        elif event.priority == "high" != PRIORITIES[rank]:
            event = replace(event, priority="medium")
        self.events[slot] = event
        if rank > self.dominant[slot].rank:
            self.dominant[slot] = replace(self.dominant[slot], priority=PRIORITIES[rank])

    def await_return(self, slot: int, moment: Moment) -> None:
        if event := self.events.get(slot):
            self._incidents.await_return(event, moment[0])

    def close(self, slot: int, moment: Moment) -> None:
        self.exposure[slot] = self.dominance[slot] = 0
        if event := self.events.pop(slot, None):
            kept = {name: getattr(event, name) for name in ("incident", "fault", "likeness")}
            self._close(replace(self.dominant.pop(slot), **kept), moment)

    def watch_standstill(
        self, measured: Floats, last: Floats, *, is_still: bool, is_accepted: bool, moment: Moment
    ) -> None:
        """All channels stand still: the logger or its link goes on repeating itself."""
        if not is_still and np.isnan(measured[LEVEL]).all():
            return  # a step without any row proves nothing
        self.stuck_steps = self.stuck_steps + 1 if is_still else 0
        is_stuck = self.stuck_steps >= self._tables.ranges.stuck_steps and not is_accepted
        if is_stuck and not self.stuck:
            frozen = places((measured[STILLNESS] == 1) & ~np.isnan(last))[:MOST_BLAMED]
            event = replace(
                self._opening(moment),
                channels=tuple(self._spec.names[channel] for channel in frozen),
                unit=self._spec.unit_of(frozen[0]),
                cause="stuck",
                priority="medium",
                suspect="data",
                signal="standstill",
                deviation=1.0,
            )
            self.stuck = self._tell(OPENED, event)
        elif self.stuck and not is_stuck:
            self._close(self.stuck, moment)
            self.stuck = None

    def _rank(self, slot: int, severity: float) -> int:
        """High takes size and time together: half a span for two hours, or five for three steps."""
        day_steps = self._tables.day_steps
        if severity >= GROSS_SEVERITY:
            self.exposure[slot] += min(severity * DAY_HOURS / day_steps, MOST_DOSE)
        elif severity < RETURNED * GROSS_SEVERITY:
            self.exposure[slot] -= MOST_EXPOSURE / day_steps
        self.exposure[slot] = min(max(self.exposure[slot], 0), MOST_EXPOSURE)
        return 2 if self.exposure[slot] >= 1 else int(severity >= MEDIUM_SEVERITY)

    def _keep_dominant(self, slot: int, event: Event, found: Finding, moment: Moment) -> Event:
        """The finding that has led for longest, weighed by its size; at its peak."""
        dominant, (weight, peak) = self.dominant.get(slot), self.dominance[slot]
        is_same = dominant and (dominant.channels[:1], dominant.cause) == (
            event.channels[:1],
            event.cause,
        )
        self.dominance[slot, 0] = weight = weight + (found.size if is_same else -found.size)
        if dominant and (found.size <= NEW_PEAK * peak if is_same else weight >= 0):
            return event
        self.dominance[slot] = abs(weight), found.size
        event = replace(
            event, peak_score=found.in_limits, learnt=found.learnt, **at("peak", moment)
        )
        self.dominant[slot] = replace(event, priority=dominant.priority if dominant else "low")
        return event

    def _opening(self, moment: Moment) -> Event:
        rows = at("start", moment) | at("end", moment) | at("peak", moment)
        return Event(stream=self._stream, kind="condition", peak_score=1.0, threshold=1.0, **rows)

    def _close(self, event: Event, moment: Moment) -> None:
        self._tell(CLOSED, replace(event, is_open=False, **at("end", moment)))

    def _tell(self, what: int, event: Event) -> Event:
        taken = [other.incident for other in self.events.values()]
        return self._incidents.tell(what, event, taken=taken)
