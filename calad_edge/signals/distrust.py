"""Finds the stretches of training data that look like faults, so that they set no limit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from calad_runtime.arrays import Flags, Floats

FAR = 10.0  # times the deviation that nine in ten steps stay below
LEAST_SIZE = 0.5  # of the channel's spread
LASTING_STEPS = 5  # most of so many must be that far
MARGIN_STEPS = 2
MOST_STRETCHES = 8  # of a channel: what happens more often is how the machine behaves
MOST_SHARE = 0.1  # of the data: beyond it, the weaker stretches are trusted


class Stretch(NamedTuple):
    size: float
    first: int
    end: int
    channel: int


def far_stretches(channel: int, deviation: Floats, spread: float) -> list[Stretch]:
    """Where a level stays far from its expected value; with the flanks that lead there."""
    sizes = np.abs(ndimage.median_filter(np.nan_to_num(deviation), LASTING_STEPS))
    usual = float(np.nanquantile(np.abs(deviation), 0.9))
    heights = sizes / max(FAR * usual, LEAST_SIZE * spread)
    found = [own for own in _stretches(channel, heights > 1 / 3, heights) if own.size > 1]
    return sorted(found, key=lambda own: own.size * (own.first - own.end))[:MOST_STRETCHES]


def still_stretches(channel: int, stillness: Floats, least_steps: int) -> list[Stretch]:
    """Where a channel that hardly ever stands still does so for long."""
    found = _stretches(channel, stillness == 1, np.ones(len(stillness)))
    lengths = np.array([own.end - own.first - 2 * MARGIN_STEPS for own in found])
    is_long = lengths >= least_steps
    if lengths[~is_long].sum() > MOST_SHARE**2 * len(stillness):
        return []
    return [own for own, long in zip(found, is_long, strict=True) if long]


def strongest(stretches: list[Stretch], steps: int) -> tuple[list[Stretch], Flags]:
    """In time order, each with the channel that shows it most; and the steps that they cover."""
    covered, kept = np.zeros(steps, bool), []
    for own in sorted(stretches, reverse=True):
        inside = covered[own.first : own.end]
        if covered.sum() + (~inside).sum() <= MOST_SHARE * steps:
            kept += [] if inside.any() else [own]
            inside[:] = True
    return sorted(kept, key=lambda own: own.first), covered


def _stretches(channel: int, is_inside: Flags, heights: Floats) -> list[Stretch]:
    edges = np.flatnonzero(np.diff(np.r_[False, is_inside, False])).reshape(-1, 2).tolist()
    return [
        Stretch(float(heights[a:b].max()), max(a - MARGIN_STEPS, 0), b + MARGIN_STEPS, channel)
        for a, b in edges
    ]
