"""A model's signals and terms as arrays, for the Python engine and for faults' signatures."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import places
from calad_runtime.model.signals import (
    LEVEL,
    NONE,
    ROUGHNESS,
    STILLNESS,
    Term,
    horizon_steps,
    still_steps,
)
from calad_runtime.model.spec import Spec

LIVELY = 0.1  # a channel that stood still in a smaller share of its steps
QUICK_DAYS = 0.5  # what shows in an average up to this long is sudden
PROVING_DAYS, MOST_PROVING_TICKS = 0.08, 8  # a small deviation that passes sooner is no condition
MONTH_DAYS, UNTIMED_DAY_STEPS = 30, 48


def _day_steps(spec: Spec) -> float:
    assert spec.watched
    return spec.watched.month_steps / MONTH_DAYS if spec.period_s else UNTIMED_DAY_STEPS


def proving_steps_of(spec: Spec) -> float:
    assert spec.watched
    return min(PROVING_DAYS * _day_steps(spec), MOST_PROVING_TICKS // spec.watched.step_ticks)


class Tables:
    """A model's signals as arrays, shared by its streams."""

    def __init__(self, spec: Spec) -> None:
        watched = spec.watched
        assert watched is not None and spec.plain_ranges is not None
        self.ranges = spec.plain_ranges
        self.watched, each, count = watched, watched.each, len(spec.channels)
        self.horizon_steps = np.array(horizon_steps(watched.horizons), np.float64)[:, None]
        self.day_steps = _day_steps(spec)
        quick_horizons = (self.horizon_steps <= QUICK_DAYS * self.day_steps).sum()
        self.quick_horizon = max(int(quick_horizons) - 1, 0)
        self.proving_steps = proving_steps_of(spec)
        self.still_steps = still_steps(watched.step_ticks)
        # Per channel
        self.centre, self.scale = np.array([(c.centre, c.scale) for c in spec.channels]).T
        self.low, self.high, self.least_motion, self.rest = np.array(watched.manners).T
        self.monitored = np.array([channel.role == "monitored" for channel in spec.channels])
        self.turn = np.array([dict(spec.angles).get(i, 0.0) for i in range(count)])
        self.known = spec.known
        _, lowest, highest, *least, is_cause = zip(*spec.known.channels, strict=True)
        self.hard_limits, self.is_cause = np.array([lowest, highest]), np.array(is_cause)
        self._least_below, self._least_above = np.array(least) / self.scale
        # Per signal; the limits are (horizons, signals).
        self.target = np.array([own.target for own in each], np.int64)
        self.kind = np.array([own.kind for own in each], np.int64)
        self.bias = np.array([own.bias for own in each])
        self.noise = np.array([own.noise for own in each])
        self.slew = np.array([own.slew for own in each])
        self.settle_steps = np.array([own.settle_steps for own in each], np.int64)
        self.tails = np.array([own.tails for own in each]).reshape(-1, watched.horizons).T
        self.usual = np.array([own.usual for own in each]).reshape(-1, watched.horizons).T
        self.inputs = [own.inputs(count) for own in each]
        self.zero = (-self.centre / self.scale)[self.target]
        self.circle = (self.turn / self.scale)[self.target] * (self.kind == LEVEL)
        # (signals, channels): about the most that a change in the channel can move the signal by
        self.reach = np.zeros((len(each), count))
        for i, signal in enumerate(each):
            read = [*self.inputs[i], signal.target]
            self.reach[i, read] = [signal.weight_of(channel, count) for channel in read]
        self.is_own = self.target[:, None] == np.arange(count)
        self.level_uses = ((self.reach > 0) | self.is_own) & (self.kind == LEVEL)[:, None]
        levels = [places(own & (self.kind == LEVEL)) for own in self.is_own.T]
        self.first_signal = np.array([each[0] if each else NONE for each in levels], np.int64)
        self.is_lively = self.is_own[(self.kind == STILLNESS) & (self.bias < LIVELY)].any(axis=0)
        self.usual_roughness = np.full(count, np.nan)
        self.usual_roughness[self.target[self.kind == ROUGHNESS]] = self.bias[
            self.kind == ROUGHNESS
        ]
        seen = np.array([extent[-2:] for extent in self.ranges.extents])[self.target].T
        self.bounds = np.where(self.kind == ROUGHNESS, seen, [[-np.inf], [np.inf]])
        # Per term
        terms = np.array([t for own in each for t in own.terms]).reshape(-1, len(Term._fields))
        self.owner = np.repeat(np.arange(len(each)), [len(own.terms) for own in each])
        self.channel, self.partner = terms[:, [0, 3]].T.astype(np.int64)
        # Many terms differ only in their lag and weight.
        self.shapes, self.shape_of = np.unique(terms[:, :4], axis=0, return_inverse=True)
        self.rate, self.weight, self.term_centre = terms[:, 4:7].T
        self.reads_itself = (self.channel == self.target[self.owner]) & (self.kind == LEVEL)[
            self.owner
        ]

    def matters(self, channel: int, deviation: float) -> bool:
        """By the side and the least size that the engineer gave."""
        least = self._least_above if deviation > 0 else self._least_below
        return bool(abs(deviation) >= least[channel])

    def ranked(self, rank: int) -> int:
        """A priority's number, on a machine that may be more or less critical."""
        return min(max(rank + self.known.priority_shift, 0), 2)

    def lately_steps(self, horizon: int) -> float:
        """The length of the average that says what a channel reads now."""
        return float(self.horizon_steps[min(horizon, self.quick_horizon), 0])
