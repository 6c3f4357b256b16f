"""Follows, step by step, how far each relation's channel is from its expected value."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.expectations import CLIPPED_AT, HORIZON_STEPS, STEP_TICKS, UNBOUNDED, Term
from calad_runtime.spec import Spec

RATES = 1 / np.array(HORIZON_STEPS, np.float64)[:, None]
STEP_MEAN = np.full(STEP_TICKS, 1 / STEP_TICKS)
TRUSTED_BEYOND = 0.5  # of its range in training: further out, an input counts as unknown
EXCESS_DOUBT = 2.0  # limits, for each scale unit that the inputs lie outside that range


class Tables:
    """A model's expectations as arrays, shared by its streams. `strictness` divides the limits."""

    def __init__(self, spec: Spec, strictness: float) -> None:
        assert spec.expectations is not None and spec.budget is not None
        self.strictness = strictness
        self.usual = spec.budget.usual
        relations, habits = spec.expectations.relations, spec.expectations.habits
        # Per channel
        self.centre, self.scale = np.array([(c.centre, c.scale) for c in spec.channels]).T.copy()
        self.low, self.high, self.frozen_steps, self.rest, rough, slope = np.array(habits).T.copy()
        self.rough, self.rough_slope = rough / strictness, slope / strictness
        self.trusted = TRUSTED_BEYOND * (self.high - self.low) + 1e-6
        # Per relation
        self.target = np.array([r.target for r in relations], np.int64)
        self.bias = np.array([r.bias for r in relations])
        self.noise = np.array([r.noise for r in relations])
        self.is_range = np.array([r.is_range for r in relations], bool)
        limits = np.array([r.limits for r in relations]).reshape(-1, len(HORIZON_STEPS))
        self.limits = limits.T.copy() / strictness  # (horizons, relations)
        self.reader = np.repeat(np.arange(len(relations)), [len(r.inputs) for r in relations])
        self.input = np.array([i for r in relations for i in r.inputs], np.int64)
        self.involves = np.zeros((len(habits), len(relations)), bool)
        self.involves[self.target, np.arange(len(relations))] = True
        self.involves[self.input, self.reader] = True
        self.second = np.arange(len(relations))  # the channel's other opinion, or this one
        self.first = np.full(len(habits), -1)  # per channel: its best relation to the others
        for place in np.flatnonzero(~self.is_range).tolist():
            if (other := self.first[self.target[place]]) < 0:
                self.first[self.target[place]] = place
            else:
                self.second[[place, other]] = other, place
        # Per term. Terms that differ only in lag and weight share one shape.
        terms = np.array([t for r in relations for t in r.terms]).reshape(-1, len(Term._fields))
        self.owner = np.repeat(np.arange(len(relations)), [len(r.terms) for r in relations])
        self.rate, self.weight, self.term_centre, spread = terms[:, 4:].T.copy()
        self.doubt = np.abs(self.weight) * spread
        self.channel, self.partner = terms[:, [0, 3]].T.astype(np.int64)
        self.reads_others = ~self.is_range[self.owner]
        shapes, shape = np.unique(terms[:, :4], axis=0, return_inverse=True)
        self.shape = shape.ravel()
        self.shape_channel, self.shape_partner = shapes[:, [0, 3]].T.astype(np.int64)
        self.shape_low, self.shape_high = shapes[:, 1:3].T[..., None].repeat(STEP_TICKS, axis=2)


class Deviations:
    STATE = ("lagged", "unsure", "averages", "plain")
    SHOWN = ("expected", "judged")  # of the latest step

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.lagged = np.zeros(len(tables.rate))
        self.unsure = np.ones(len(tables.rate))  # the share of each lagged value that is a guess
        self.averages = np.zeros(tables.limits.shape)
        self.plain = np.zeros(tables.limits.shape)  # the same, without doubt or clip, for blame
        self.expected = np.zeros(len(tables.target))
        self.judged = np.zeros(len(tables.target), bool)
        self._ticks = np.ones((len(tables.rest) + 1, STEP_TICKS))  # the last is NO_PARTNER
        self._unknown = np.zeros(len(tables.rest) + 1, bool)

    def step(self, scaled: Floats, means: Floats) -> None:
        """Take (ticks, channels), NaN where stale. Sets `expected`, `deviation` and `judged`."""
        tables = self._tables
        excess = np.maximum(np.maximum(tables.low - means, means - tables.high), 0)
        self._unknown[:-1] = ~(excess <= tables.trusted)
        self._lag(scaled)
        self.expected = tables.bias + self._sums(tables.owner, tables.weight * self.lagged)
        self.deviation = means[tables.target] - self.expected
        guessed = self._sums(tables.owner, tables.doubt * self.unsure)
        outside = self._sums(tables.reader, excess[tables.input])
        self.doubt = guessed + EXCESS_DOUBT * tables.limits[0] * outside
        self.judged = (guessed < tables.limits[0]) & ~np.isnan(self.deviation + outside)

        beyond = np.copysign(np.maximum(np.abs(self.deviation) - self.doubt, 0), self.deviation)
        bound = CLIPPED_AT * tables.limits
        change = RATES * (np.minimum(np.maximum(beyond, -bound), bound) - self.averages)
        np.add(self.averages, change, out=self.averages, where=self.judged)
        np.add(self.plain, RATES * (self.deviation - self.plain), out=self.plain, where=self.judged)

    def restart(self) -> None:
        """After a gap, nobody knows what the lagged values have done meanwhile."""
        self.lagged[:] = 0
        self.unsure[:] = 1

    def forget(self, channel: int) -> None:
        """The channel is well again, so what it did to others is over."""
        tables = self._tables
        touched = tables.involves[channel] | tables.involves[channel, tables.second]
        self.averages[:, touched] = self.plain[:, touched] = 0
        self.unsure[touched[tables.owner]] = 1

    def _lag(self, scaled: Floats) -> None:
        tables, ticks = self._tables, self._ticks
        ticks[:-1] = scaled.T
        bent = ticks.take(tables.shape_channel, axis=0)
        np.minimum(np.maximum(bent, tables.shape_low, out=bent), tables.shape_high, out=bent)
        bent *= ticks.take(tables.shape_partner, axis=0)
        now = (bent @ STEP_MEAN)[tables.shape]
        unknown = (
            self._unknown[tables.channel] | self._unknown[tables.partner]
        ) & tables.reads_others
        now = np.where(unknown | np.isnan(now), 0, now - tables.term_centre)
        self.lagged += tables.rate * (now - self.lagged)
        self.unsure += tables.rate * (unknown - self.unsure)
        self.unsure[self.unsure < 1 / UNBOUNDED] = 0  # or it would end as slow subnormals

    def _sums(self, relations: Ints, values: Floats) -> Floats:
        return np.bincount(relations, values, len(self._tables.target)).astype(
            np.float64, copy=False
        )
