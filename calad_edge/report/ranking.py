"""The incidents that the page lists, and their order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from calad_runtime import Event

MOST_LISTED = 200
LEAST_REPEATS = 3


class Listed(NamedTuple):
    """An incident, by the event that says most about it."""

    number: int  # of that event, as `mark --event` counts
    event: Event
    repeats: tuple[int, ...] = ()  # the numbers of its like, if it stands for them
    fellows: tuple[tuple[int, Event], ...] = ()  # the incident's other events


def strength(listed: Listed) -> float:
    return listed.event.peak_score / listed.event.threshold


def gravity(listed: Listed) -> tuple[int, bool, float]:
    """The worst incident has the highest priority; of those, a condition; and of those, the one
    that is largest for longest."""
    events = [listed.event, *(event for _, event in listed.fellows)]
    rows = listed.event.end_row - listed.event.start_row + 1
    is_condition = listed.event.kind == "condition"
    return max(event.rank for event in events), is_condition, rows * math.log1p(strength(listed))


def incidents_of(events: Sequence[Event]) -> list[Listed]:
    """A condition says more than an anomaly, and an urgent or open one more than others."""
    groups: dict[int, list[Listed]] = {}
    for number, event in enumerate(events, 1):
        groups.setdefault(event.incident or -number, []).append(Listed(number, event))
    found = []
    for group in groups.values():
        lead = max(
            group, key=lambda own: (own.event.kind, own.event.rank, own.event.is_open, gravity(own))
        )
        found.append(lead._replace(fellows=tuple(own[:2] for own in group if own is not lead)))
    return found


def conditions_of(events: Sequence[Event]) -> list[Listed]:
    """The incidents with a condition: the worst first."""
    found = [own for own in incidents_of(events) if own.event.kind == "condition"]
    return sorted(found, key=gravity, reverse=True)[:MOST_LISTED]


def anomalies_of(events: Sequence[Event]) -> list[Listed]:
    """The others, in time order. Of those on one channel that are alike, the strongest."""
    alike: dict[object, list[Listed]] = {}
    for own in incidents_of(events):
        if own.event.kind == "anomaly":
            rows = own.event.end_row - own.event.start_row
            size = int(math.log(1 + rows / 16, 4)), int(math.log(max(strength(own), 1), 4))
            alike.setdefault((own.event.channels[:1], size), []).append(own)
    found: list[Listed] = []
    for group in alike.values():
        numbers = tuple(own.number for own in group)
        found += (
            [max(group, key=gravity)._replace(repeats=numbers)]
            if len(group) >= LEAST_REPEATS
            else group
        )
    return sorted(sorted(found, key=gravity)[-MOST_LISTED:], key=lambda own: own.number)
