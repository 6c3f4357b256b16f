"""Training data in the steps on which expected values work, and the terms that they can use."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

from calad_runtime.arrays import Floats
from calad_runtime.expectations import NO_PARTNER, STEP_TICKS, UNBOUNDED, Term
from calad_runtime.spec import Channel

LAG_TICKS = (8, 24, 64, 128, 256, 512, 1024)
LAGS_PER_STRETCH = 8  # a lag is learnt only from stretches this many times as long
SETTLING_LAGS = 3
KNOTS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)


class Steps:
    def __init__(self, segments: Sequence[Floats], channels: Sequence[Channel]) -> None:
        whole = [s[: len(s) - len(s) % STEP_TICKS] for s in segments]
        values = np.concatenate(whole).T.reshape(len(channels), -1, STEP_TICKS)
        centre, scale = np.array([(c.centre, c.scale) for c in channels]).T[..., None, None]
        self.ticks = ((values - centre) / scale).astype(np.float32)  # (channels, steps, ticks)
        self.means = self.ticks.mean(axis=2, dtype=np.float64)  # NaN where a tick is stale
        lengths = np.array([len(s) // STEP_TICKS for s in whole])
        self.age = np.concatenate([np.arange(length) for length in lengths])
        usual_ticks = STEP_TICKS * np.median(lengths.repeat(lengths)) if lengths.any() else 0
        lags = [lag for lag in LAG_TICKS if lag * LAGS_PER_STRETCH <= usual_ticks]
        self.rates = (1.0, *(-math.expm1(-STEP_TICKS / lag) for lag in lags))
        self.settled = self.age >= SETTLING_LAGS * max(lags, default=0) / STEP_TICKS
        self._unlagged = lru_cache(2048)(self._compute)

    def __len__(self) -> int:
        return len(self.age)

    def plain_terms(self, channel: int) -> list[Term]:
        return [Term(channel, -UNBOUNDED, UNBOUNDED, NO_PARTNER, rate) for rate in self.rates]

    def all_terms(self, inputs: Sequence[int]) -> list[Term]:
        """Lines, bends, squares and products of the inputs, each with every lag."""
        return [Term(*shape, rate) for shape in self._shapes(inputs) for rate in self.rates]

    def unlagged(self, term: Term) -> Floats:
        return self._unlagged(term.channel, term.low, term.high, term.partner)

    def lagged(self, term: Term) -> Floats:
        """The term at each step, less its mean. An unknown input counts as that mean."""
        values = self.unlagged(term)
        return average(np.nan_to_num(values - np.nanmean(values)), term.rate)

    def _shapes(self, inputs: Sequence[int]) -> Iterator[tuple[int, float, float, int]]:
        for channel in inputs:
            yield channel, -UNBOUNDED, UNBOUNDED, NO_PARTNER
            sample = self.ticks[channel, :: 1 + len(self) // 1000]
            if len(np.unique(sample[np.isfinite(sample)])) > 2:
                yield channel, -UNBOUNDED, UNBOUNDED, channel
                low, high = np.nanquantile(sample, [0.005, 0.995]).tolist()
                for share in KNOTS if high > low else ():
                    yield channel, low + share * (high - low), UNBOUNDED, NO_PARTNER
        for channel, partner in combinations(inputs, 2):
            yield channel, -UNBOUNDED, UNBOUNDED, partner

    def _compute(self, channel: int, low: float, high: float, partner: int) -> Floats:
        values = self.ticks[channel].clip(low, high)
        if partner != NO_PARTNER:
            values *= self.ticks[partner]
        return np.asarray(values @ np.full(STEP_TICKS, 1 / STEP_TICKS, np.float32), np.float64)


def average(values: Floats, rate: float) -> Floats:
    """An exponential average, from zero."""
    return np.asarray(lfilter([rate], [1, rate - 1], values), np.float64)
