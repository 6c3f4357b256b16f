"""Joins channels that are out into conditions: one event for one fault."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calad_runtime.arrays import Flags
from calad_runtime.stream.events import MOST_BLAMED, Event
from calad_runtime.stream.faults import NONE
from calad_runtime.stream.health import Finding, Health

JOIN_STEPS = 32  # a channel that goes out this soon after another is part of its condition
Moment = tuple[int, float | None]  # a row and its time
Accepts = Callable[[str, Finding], bool]


@dataclass
class Episode:
    grown_step: int  # when its latest member joined
    members: list[int]  # the first is the one at fault
    named: list[int] = field(default_factory=list)
    event: Event | None = None  # None while a mark accepts it
    at_peak: tuple[float, float] = (0.0, 0.0)  # measured and expected, which a closed event keeps


class Conditions:
    STATE = ("steps",)

    def __init__(
        self, stream: int, names: tuple[str, ...], health: Health, accepts: Accepts
    ) -> None:
        self._stream = stream
        self._names = names
        self._health = health
        self._accepts = accepts
        self.steps = 0
        self.episodes: list[Episode] = []

    @property
    def open(self) -> list[Event]:
        return [episode.event for episode in self.episodes if episode.event]

    def step(self, out: Flags, moment: Moment) -> list[Event]:
        """The events that open or close now."""
        self.steps += 1
        if not self.episodes and not np.count_nonzero(out):
            return []
        members = {channel for episode in self.episodes for channel in episode.members}
        for channel in np.flatnonzero(out).tolist():
            if channel not in members:
                self._admit(channel)
        news = [event for episode in self.episodes if (event := self._update(episode, out, moment))]
        self.episodes = [episode for episode in self.episodes if out[episode.members].any()]
        return news

    def _admit(self, channel: int) -> None:
        if not self.episodes or self.steps - self.episodes[-1].grown_step > JOIN_STEPS:
            self.episodes.append(Episode(self.steps, []))
        episode = self.episodes[-1]
        episode.grown_step = self.steps
        if episode.members and self._feeds(channel, episode.members[0]):
            episode.members.insert(0, channel)
        else:
            episode.members.append(channel)
        members = episode.members
        episode.named = [members[0]]
        if (
            self._health.faults.relation[members[0]] != NONE
            and (rival := int(self._health.faults.rival[members[0]])) != NONE
        ):
            episode.named.append(rival)
        for member in members[1:]:
            if len(episode.named) == MOST_BLAMED:
                break
            if member not in episode.named and not any(
                self._reads(member, m) for m in episode.named
            ):
                episode.named.append(member)

    def _reads(self, channel: int, other: int) -> bool:
        """Whether the channel's expected value comes from the other."""
        tables = self._health.tables
        return bool(tables.first[channel] != NONE and tables.involves[other, tables.first[channel]])

    def _feeds(self, channel: int, other: int) -> bool:
        return self._reads(other, channel) and not self._reads(channel, other)

    def _update(self, episode: Episode, out: Flags, moment: Moment) -> Event | None:
        before, (row, time_s) = episode.event, moment
        channel = next((member for member in episode.members if out[member]), None)
        finding = None if channel is None else self._health.finding(channel)
        if channel is None or (finding and self._accepts(self._names[channel], finding)):
            episode.event = None
            measured, expected = episode.at_peak
            return before and replace(
                before,
                end_row=row,
                end_s=time_s,
                is_open=False,
                measured=measured,
                expected=expected,
            )
        if finding is None:
            return None
        named = dict.fromkeys([channel, *episode.named])
        now: dict[str, Any] = {
            "channels": tuple(self._names[i] for i in named)[:MOST_BLAMED],
            "cause": finding.cause,
            "measured": finding.measured,
            "expected": finding.expected,
        }
        is_same = before and (before.cause, before.channels[0]) == (
            finding.cause,
            self._names[channel],
        )
        if before is None or not is_same or finding.size > before.peak_score:
            episode.at_peak = finding.measured, finding.expected
            now |= {"peak_row": row, "peak_s": time_s, "peak_score": finding.size}
        if before:
            episode.event = replace(before, **now)
            return None
        episode.event = Event(
            stream=self._stream, kind="condition", threshold=1.0,
            start_row=row, start_s=time_s, end_row=row, end_s=time_s, **now,
        )  # fmt: skip
        return episode.event
