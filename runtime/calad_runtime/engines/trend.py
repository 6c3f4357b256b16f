"""How a channel's distance from its expected value grows, and when it would reach its limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.model.ranges import UNLIMITED
from calad_runtime.model.spec import Spec

PARTS, LEAST_PART_POINTS = 8, 3  # a stretch is judged by the medians of its parts
SHRINK = 0.75  # each stretch that is tried is this much shorter than the one before
LEAST_WAY = 0.25  # from the usual level to the limit must be covered
LEAST_GROWTH = 0.4  # of the distance must have come within the stretch
LEAST_SLOPE_ERRORS = 5.0
MOST_REACH = 3.0  # stretches, that a line is drawn on for
EARLY, LATE = 0.45, 1.4  # times the least and the most time that the two forms of growth give


class Outlook(NamedTuple):
    """When a channel will reach its limit at the usual load, on the clock of the given times."""

    limit: float
    earliest: float
    latest: float
    since: float  # the growth that this rests on
    by_line: float  # where a straight line through that gets there


def furthest_first(spec: Spec, distances: Floats) -> list[int]:
    """The channels that have distances, by how large the latest quarter's are."""
    sizes = {
        place: abs(float(np.median(known[-len(known) // 4 :]))) / channel.scale
        for place, channel in enumerate(spec.channels)
        if len(known := distances[np.isfinite(distances[:, place]), place])
    }
    return sorted(sizes, key=lambda place: -sizes[place])


def outlook_of(spec: Spec, place: int, times: Floats, distances: Floats) -> Outlook | None:
    """`distances` are measured less expected. None, unless they grow steadily towards a limit."""
    known, usual = spec.known.channels[place], spec.channels[place].centre
    is_known = np.isfinite(times) & np.isfinite(distances)
    for side, limit in ((1, known.highest), (-1, known.lowest)):
        has_way = abs(limit) < UNLIMITED and (way := side * (limit - usual)) > 0
        if has_way and (found := _growth(times[is_known], side * distances[is_known] / way)):
            return Outlook(limit, *found)
    return None


def outlook_sentence(spec: Spec, place: int, outlook: Outlook, when: Callable[[float], str]) -> str:
    limit = f"{outlook.limit:g} {spec.unit_of(place)}".strip()
    earliest, latest, since = map(when, outlook[1:4])
    return (
        f"If it goes on as since {since}, {spec.title_of(place)} reaches its limit of {limit} "
        f"between {earliest} and {latest}, at the usual load."
    )


def _growth(times: Floats, shares: Floats) -> tuple[float, float, float, float] | None:
    """`shares` of the way to the limit. The shortest stretch that shows enough growth counts."""
    count, found = len(times), None
    while count >= PARTS * LEAST_PART_POINTS:
        at, level = (
            np.array([np.median(part) for part in np.array_split(own[-count:], PARTS)])
            for own in (times - times[-1], shares)
        )
        if level[-1] >= 1:
            return None  # it is there already
        if np.ptp(at) > 0 and (left := _time_left(at, level)):
            now = float(times[-1])
            found = now + left[0], now + left[1], float(times[-count]), now + left[2]
        count = int(SHRINK * count)
    return found


def _time_left(at: Floats, level: Floats) -> tuple[float, float, float] | None:
    """Wear may go on evenly, or in proportion to itself. The range allows for both."""
    slope, now = np.polyfit(at, level, 1).tolist()
    scatter = float(np.std(level - (now + slope * at), ddof=2))
    error, growth = scatter / float(np.linalg.norm(at - at.mean())), -slope * at[0]
    is_steady = slope > LEAST_SLOPE_ERRORS * error and growth > LEAST_GROWTH * now
    if not (is_steady and LEAST_WAY < now < 1 and 1 - now < MOST_REACH * growth):
        return None
    evenly = (1 - now) / slope
    in_proportion = -math.log(now) * max(float(level.mean()), now / 2) / slope
    noise = scatter / slope
    return max(EARLY * in_proportion - noise, 0), LATE * evenly + noise, evenly
