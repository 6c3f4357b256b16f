"""Channels that have stopped moving, or that have become rough."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.expectations import LEAST_ROUGH_SHARE, ROUGH_STEPS, STEP_TICKS
from calad_runtime.stream.deviations import Tables

SMOOTH = 0.7  # of the limit
SMOOTH_STEPS = 12


class Texture:
    STATE = ("last", "still_steps", "frozen", "against_steps", "rough", "roughness", "allowed")

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        channels = len(tables.centre)
        self._frozen_steps = np.where(tables.frozen_steps > 0, tables.frozen_steps, np.inf)
        self.last = np.full(channels, np.nan)
        self.still_steps = np.zeros(channels, np.int64)
        self.frozen = np.zeros(channels, bool)
        self.against_steps = np.zeros(channels, np.int64)  # in a row, that contradict `rough`
        self.rough = np.zeros(channels, bool)
        self.roughness = np.zeros(channels)  # the mean change per tick, in scale units
        self.allowed = np.ones(channels)

    def step(self, values: Floats, scaled: Floats, means: Floats) -> None:
        """A channel that is stale in this step stays as it is."""
        tables, known = self._tables, ~np.isnan(means)
        change = np.abs(scaled[1:] - scaled[:-1]).sum(axis=0) / (STEP_TICKS - 1)
        is_still = (change == 0) & (values[-1] == self.last) & (self.last != tables.rest)
        np.copyto(self.still_steps, (self.still_steps + 1) * is_still, where=known)
        np.copyto(self.last, values[-1], where=known)
        self.frozen = self.still_steps >= self._frozen_steps

        allowed = np.maximum(
            tables.rough + tables.rough_slope * means, LEAST_ROUGH_SHARE * tables.rough
        )
        is_above = change > allowed
        if not np.count_nonzero(is_above | self.rough | self.against_steps):
            return
        np.copyto(self.roughness, change, where=is_above)
        np.copyto(self.allowed, allowed, where=is_above)
        is_against = np.where(self.rough, change < SMOOTH * allowed, is_above)
        np.copyto(self.against_steps, (self.against_steps + 1) * is_against, where=known)
        flips = self.against_steps >= np.where(self.rough, SMOOTH_STEPS, ROUGH_STEPS)
        self.rough = self.rough ^ flips
        self.against_steps[flips] = 0
