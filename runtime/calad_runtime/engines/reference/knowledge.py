"""What the engineer's knowledge adds to a tick: when the machine runs, and its hard limits."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.engines.tables import Tables
from calad_runtime.model.knowledge import Running
from calad_runtime.model.signals import NONE

LONG_RUN_TICKS = 2**40
# A limit that was passed counts for an hour more, so a channel that hovers there is one event.
HELD_DAYS, LEAST_HELD_STEPS, MOST_HELD_STEPS = 1 / 24, 4, 64


class Run:
    """While the machine is stopped or settling, nothing is judged."""

    STATE = ("ticks",)

    def __init__(self, running: Running) -> None:
        self._running, self.ticks = running, LONG_RUN_TICKS

    def settled_ticks(self, values: Floats) -> Ints:
        """For each of these ticks: for how many it has been running and settled."""
        low, high, channel, settle_ticks = self._running
        own = np.full(len(values), np.nan) if channel == NONE else values[:, channel]
        places = np.arange(len(values))
        last_stop = np.where((own < low) | (own > high), places, -1 - self.ticks)
        ticks = np.minimum(places - np.maximum.accumulate(last_stop), LONG_RUN_TICKS)
        self.ticks = int(ticks[-1]) if len(ticks) else self.ticks
        return np.asarray(ticks - settle_ticks, np.int64)


class HardLimits:
    """They never learn, and no mark excuses them."""

    STATE = ("reached", "held_steps")

    def __init__(self, tables: Tables) -> None:
        self._lowest, self._highest = tables.hard_limits
        self._hold = int(min(max(HELD_DAYS * tables.day_steps, LEAST_HELD_STEPS), MOST_HELD_STEPS))
        self.reached = np.zeros(len(self._lowest))  # in the latest step that passed one
        self.held_steps = np.zeros(len(self._lowest), np.int64)

    def furthest(self, ticks: Floats) -> Floats:
        """Of (steps, ticks, channels): each step's value furthest past a limit, or NaN."""
        low, high = np.fmin.reduce(ticks, axis=1), np.fmax.reduce(ticks, axis=1)
        return np.where(high > self._highest, high, np.where(low < self._lowest, low, np.nan))

    def step(self, furthest: Floats) -> None:
        is_past = ~np.isnan(furthest)
        self.reached = np.where(is_past, furthest, self.reached)
        self.held_steps = np.where(is_past, self._hold, np.maximum(self.held_steps - 1, 0))

    def passed(self, channel: int) -> float:
        is_above = self.reached[channel] > self._highest[channel]
        return float((self._highest if is_above else self._lowest)[channel])
