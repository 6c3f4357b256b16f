"""Angles and counters: channels whose readings jump back while the thing itself runs on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from calad_edge.data.channels import matching
from calad_edge.data.drift import is_drifting
from calad_edge.data.messages import Notify, listed
from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.unwrap import Unwrap

LEAST_CROSSINGS = 3
RISES_PER_RESET = 100
ROWS_PER_RESET = 1000  # a sawtooth that is quicker is learnt as it is


def turn_of(values: Floats) -> float:
    """Degrees, unless the values fit in radians."""
    return math.tau if np.nanmax(np.abs(values)) <= 1.001 * math.tau else 360.0


def looks_like_angle(values: Floats) -> bool:
    """It fills a turn, and crosses from one end to the other far more often than half of it."""
    values = values[np.isfinite(values)]
    if len(np.unique(values)) < 30 or not 0.95 < np.ptp(values) / (turn := turn_of(values)) < 1.01:
        return False
    jumps = np.abs(np.diff(values)) / turn
    crossings = int((jumps > 0.8).sum())
    return crossings >= max(LEAST_CROSSINGS, int((np.abs(jumps - 0.5) < 0.1).sum()))


def counts_up(values: Floats, window: int) -> bool:
    """It only rises, but for a rare fall to less than half."""
    values = values[np.isfinite(values)]
    changes = np.diff(values)
    resets = changes < -np.abs(values[:-1]) / 2
    falls, rises = (changes < 0).sum(), (changes > 0).sum()
    if falls > 1 + len(changes) // ROWS_PER_RESET or rises < RISES_PER_RESET * max(falls, 1):
        return False
    return is_drifting(np.cumsum(changes * ~resets), window)


def unwrap(
    names: Sequence[str], segments: list[Floats], globs: Sequence[str], window: int, notify: Notify
) -> tuple[tuple[tuple[int, float], ...], tuple[int, ...]]:
    """Unwraps the segments in place. Returns the angles with their turns, and the counters."""
    angles, counters, suggested = [], [], []
    for place, is_angle in enumerate(matching(names, globs, "angle") if segments else ()):
        values = np.concatenate([segment[:, place] for segment in segments])
        if is_angle:
            angles.append((place, turn_of(values)))
        elif counts_up(values, window):
            counters.append(place)
        elif looks_like_angle(values):
            suggested.append(names[place])
    if suggested:
        notify(
            f"These look like angles: {listed(suggested)}. If so, name them with --angle, and "
            "passing zero raises nothing."
        )
    unwrapper = Unwrap(1, len(names), angles, counters)
    for segment in segments:
        segment[:] = unwrapper(segment[None])[0]
    return tuple(angles), tuple(counters)
