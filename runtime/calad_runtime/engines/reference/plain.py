"""The plain signal: each channel's own averages, against the ranges that they had in training.

It reads no other channel, never abstains, and learns only what a person accepts.
"""

from __future__ import annotations

import math

import numpy as np

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.marks import ACCEPTED_GROWTH
from calad_runtime.engines.reference.limits import RETURNED
from calad_runtime.engines.tables import QUICK_DAYS, Tables
from calad_runtime.model.ranges import UNLIMITED
from calad_runtime.model.signals import NONE

MOST_MARGINS = 3  # a step counts as no further out, so a spike moves an average little
LEAP_MARGINS = 6  # so far in one step may be the sensor's doing
PATIENCE_DAYS, MOST_PATIENCE_STEPS = 0.16, 64  # a shorter excursion is only an anomaly
BACK_MARGINS = 3  # a step so far from a sudden fault, and inside the range, ends it
MOST_DOSE = 0.34  # of what makes a priority high, in one step: so it takes three


class Plain:
    """The averages and ranges are (channels, horizons). The rest is of channels that are out."""

    STATE = (
        *("averages", "horizon", "side", "measured", "steps", "allowance"),
        *("is_sudden", "is_confirmed", "has_leapt", "is_accepted"),
    )

    def __init__(self, tables: Tables, strictness: float) -> None:
        self._tables, self._strictness, count = tables, strictness, len(tables.centre)
        self._lengths = tables.horizon_steps[:, 0]
        self._low, self._high, *self._margins = np.array(tables.ranges.usual).transpose(2, 0, 1)
        self._middle = (self._low[:, -1] + self._high[:, -1]) / 2
        self._is_log = np.array([extent.is_log for extent in tables.ranges.extents])
        self.averages = self._middle[:, None].repeat(len(self._lengths), axis=1)
        self.horizon = np.full(count, NONE)  # whose return ends it
        self.side = np.zeros(count)
        self.measured = np.zeros(count)  # lately
        self.steps = np.zeros(count, np.int64)
        self.allowance = np.zeros((count, 2))  # what a person accepted, below and above the range
        self.is_sudden, self.is_confirmed, self.has_leapt = np.zeros((3, count), bool)
        self.is_accepted = np.zeros(count, bool)  # its allowance lasts only as its mark does

    def step(self, levels: Floats) -> None:
        is_known = ~np.isnan(levels) & (self._high[:, 0] < UNLIMITED)
        levels = self._as_averaged(levels)
        low, high = self._low - self.allowance[:, :1], self._high + self.allowance[:, 1:]
        below, above = (margins / self._strictness for margins in self._margins)
        is_back = is_known & self.is_sudden & self.is_confirmed & (self.horizon == 0)
        is_back &= np.abs(levels - self.measured) > BACK_MARGINS * above[:, 0]
        for channel in places(is_back & (low[:, 0] <= levels) & (levels <= high[:, 0])):
            self._restart(channel, float(levels[channel]))
        leaps = np.abs(levels - self.averages[:, 0]) > LEAP_MARGINS * above[:, 0]
        reach = MOST_MARGINS * above[:, 0]
        bounded = levels.clip(low[:, 0] - reach, high[:, 0] + reach)[:, None]
        self.averages += np.where(is_known[:, None], (bounded - self.averages) / self._lengths, 0)
        sides = (self.averages > high + above) * 1 - (self.averages < low - below)
        if self.allowance.any():
            is_usual = ((self._low <= self.averages) & (self.averages <= self._high)).all(axis=1)
            self.allowance[is_usual & is_known], self.is_accepted[is_usual & is_known] = 0, False
        for channel in places(is_known & (sides.any(axis=1) | (self.horizon != NONE))):
            self._follow(channel, float(levels[channel]), sides[channel].tolist(), leaps[channel])

    def restart(self, channel: int, levels: Floats) -> None:
        """A gross fault is over."""
        self._restart(channel, float(self._as_averaged(levels)[channel]))

    def usual_level(self, channel: int) -> float:
        return self._in_scale_units(channel, self._middle[channel])

    def finding(self, channel: int) -> tuple[float, float, float]:
        """Of a channel that is out: its level, the end of its range, and the margins between."""
        horizon, level = self.horizon[channel], self._showing(channel)
        end = (self._high if self.side[channel] > 0 else self._low)[channel, horizon]
        margins = self._excess(channel, horizon, level, as_trained=True) * self._strictness
        return self._in_scale_units(channel, level), self._in_scale_units(channel, end), margins

    def misses_runs(self, channel: int) -> bool:
        """Whether it is out by the narrow margin of a channel that runs to a schedule."""
        below, above = (margins[channel, self.horizon[channel]] for margins in self._margins)
        return bool(self.side[channel] < 0 and below < above)

    def is_gross(self, channel: int) -> bool:
        """Whether it has been suddenly out for long enough to make an anomaly urgent."""
        return bool(
            self.is_sudden[channel]
            and self.steps[channel] >= max(self._patience_steps(channel) / 2, 1 / MOST_DOSE)
        )

    def allow(self, channel: int) -> None:
        """Where it stands, and half as far again, counts as usual until it has returned."""
        is_above = int(self.side[channel] > 0)
        end = (self._low, self._high)[is_above][channel, self.horizon[channel]]
        self.allowance[channel, is_above] = ACCEPTED_GROWTH * abs(self._showing(channel) - end)
        self._forget(channel)

    def _follow(self, channel: int, level: float, sides: list[int], leaps: bool) -> None:
        tables, side = self._tables, next(filter(None, sides), 0)
        out = [horizon for horizon, each in enumerate(sides) if side and each == side]
        if side:
            average = self._in_scale_units(channel, self.averages[channel, out[0]])
            side *= tables.matters(channel, average - self.usual_level(channel))
        if (before := self.horizon[channel]) == NONE and not side:
            return
        if side and (before == NONE or (side != self.side[channel] and out[0] < before)):
            self._forget(channel)
            average = self.averages[channel, min(out[0], tables.quick_horizon)]
            self.measured[channel] = average if out[0] else level
            self.side[channel], self.horizon[channel] = side, out[0]
        horizon, is_out = int(self.horizon[channel]), side == self.side[channel]
        lately_steps = tables.lately_steps(out[0] if is_out else horizon)
        self.measured[channel] += (level - self.measured[channel]) / lately_steps
        self.has_leapt[channel] |= leaps
        if is_out:  # a sudden fault ends with its quickest average, and a creeping one with a day's
            self.is_sudden[channel] |= self._is_sudden(channel, out[0])
            daily = next((each for each in out if self._lengths[each] >= tables.day_steps), out[-1])
            creeps = self._creeps(channel)
            self.horizon[channel] = horizon = (
                max(horizon, daily) if creeps else min(horizon, out[0])
            )
        self.steps[channel] += 1
        self.is_confirmed[channel] |= self.steps[channel] >= self._patience_steps(channel)
        self._return_if_back(channel, horizon, level)

    def _return_if_back(self, channel: int, horizon: int, level: float) -> None:
        averages, slower = self.averages[channel], slice(horizon + 1, None)
        is_season = self.is_confirmed[channel] and self._creeps(channel)
        if self._excess(channel, horizon, averages[horizon]) >= (0 if is_season else RETURNED):
            return
        has_slower = len(averages[slower]) and self._lengths[horizon] < self._tables.day_steps
        if is_season and has_slower and self._excess(channel, horizon + 1, averages[slower][0]) > 0:
            self.horizon[channel] += 1
        elif self.is_sudden[channel] or self.is_confirmed[channel]:
            self._restart(channel, level)
        else:
            self._forget(channel)

    def _restart(self, channel: int, level: float) -> None:
        """The averages must not remember a fault that is over."""
        below, above = self.allowance[channel]
        level = self._middle[channel] if math.isnan(level) else level
        self.averages[channel] = np.clip(
            level, self._low[channel] - below, self._high[channel] + above
        )
        self._forget(channel)

    def _as_averaged(self, levels: Floats) -> Floats:
        if not self._is_log.any():
            return levels
        values = np.maximum(self._tables.centre + self._tables.scale * levels, 1 / UNLIMITED)
        return np.where(self._is_log, np.log(values), levels)

    def _creeps(self, channel: int) -> bool:
        return not self.is_sudden[channel] and not self.misses_runs(channel)

    def _patience_steps(self, channel: int) -> float:
        if self._creeps(channel):
            return QUICK_DAYS * self._tables.day_steps
        return min(PATIENCE_DAYS * self._tables.day_steps, MOST_PATIENCE_STEPS)

    def _is_sudden(self, channel: int, quickest: int) -> bool:
        """It would be out even if its slowest average had not crept from the usual level."""
        horizon = min(quickest, self._tables.quick_horizon)
        has_slower = horizon < len(self._lengths) - 1
        creep = self.averages[channel, -1] - self._middle[channel] if has_slower else 0
        return self._excess(channel, horizon, self.measured[channel] - creep, as_trained=True) > 1

    def _showing(self, channel: int) -> float:
        """What shows the fault: the recent level, unless only a slower average is out."""
        horizon, measured = self.horizon[channel], float(self.measured[channel])
        shows = self._excess(channel, horizon, measured) > RETURNED
        return measured if shows else float(self.averages[channel, horizon])

    def _excess(self, channel: int, horizon: int, level: float, as_trained: bool = False) -> float:
        """How many margins the level lies past the end of the range, on the channel's side."""
        is_above = int(self.side[channel] > 0)
        past = self.side[channel] * (level - (self._low, self._high)[is_above][channel, horizon])
        if not as_trained:
            past = (past - self.allowance[channel, is_above]) * self._strictness
        return float(past / self._margins[is_above][channel, horizon])

    def _in_scale_units(self, channel: int, level: float) -> float:
        if not self._is_log[channel]:
            return float(level)
        return float((math.exp(level) - self._tables.centre[channel]) / self._tables.scale[channel])

    def _forget(self, channel: int) -> None:
        self.horizon[channel], self.steps[channel] = NONE, 0
        self.is_sudden[channel] = self.is_confirmed[channel] = self.has_leapt[channel] = False
