"""Which events the page lists, and in which order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from calad_runtime import Event

MOST_LISTED = 200
LEAST_REPEATS = 3


class Listed(NamedTuple):
    number: int  # as `mark --event` counts
    event: Event
    repeats: tuple[int, ...] = ()  # the numbers of its like, if it stands for them


def strength(listed: Listed) -> float:
    return listed.event.peak_score / listed.event.threshold


def conditions_of(events: Sequence[Event]) -> list[Listed]:
    """The open ones first, and the largest first."""
    found = [Listed(n, e) for n, e in enumerate(events, 1) if e.kind == "condition"]
    return sorted(found, key=lambda own: (not own.event.is_open, -strength(own)))[:MOST_LISTED]


def anomalies_of(events: Sequence[Event]) -> list[Listed]:
    """In time order. Of those on one channel with like length and strength, the strongest."""
    alike: dict[object, list[Listed]] = {}
    for number, event in enumerate(events, 1):
        if event.kind == "anomaly":
            own, rows = Listed(number, event), event.end_row - event.start_row
            size = int(math.log(1 + rows / 16, 4)), int(math.log(max(strength(own), 1), 4))
            alike.setdefault((event.channels[:1], size), []).append(own)
    found: list[Listed] = []
    for group in alike.values():
        numbers = tuple(own.number for own in group)
        found += (
            [max(group, key=strength)._replace(repeats=numbers)]
            if len(group) >= LEAST_REPEATS
            else group
        )
    return sorted(sorted(found, key=strength)[-MOST_LISTED:], key=lambda own: own.number)
