"""Finds a channel that was already wearing in the training data, and would be learnt as normal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from calad_runtime.arrays import Floats

PARTS, LEAST_PART_STEPS = 12, 50
STEADY = 0.9  # the rank correlation of the parts' residuals with time
LEAST_CHANGE = 0.4  # of the channel's spread, from the first parts to the last
HEALTHY_SHARE, LEAST_HEALTHY_PARTS = 1 / 3, 4  # of that change is reached, where health ends


class Wear(NamedTuple):
    channel: int
    change: float  # in the channel's scale units
    healthy_steps: int  # from the start


def wear_in(channel: int, residuals: Floats, spread: float) -> Wear | None:
    """`residuals` are held out: measured less expected, for each step."""
    parts = [part[~np.isnan(part)] for part in np.array_split(residuals, PARTS)]
    if min(map(len, parts)) < LEAST_PART_STEPS:
        return None
    medians = np.array([np.median(part) for part in parts])
    change = float(medians[-2:].mean() - medians[:2].mean())
    if abs(change) < LEAST_CHANGE * spread or abs(spearmanr(range(PARTS), medians)[0]) < STEADY:
        return None
    first_worn = int(((medians - medians[:2].mean()) / change > HEALTHY_SHARE).argmax())
    return Wear(channel, change, max(first_worn, LEAST_HEALTHY_PARTS) * len(residuals) // PARTS)
