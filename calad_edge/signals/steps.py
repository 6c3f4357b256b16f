"""Training data in steps, measured as a stream measures them, and the terms that it offers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.signal import lfilter

from calad_edge.data.ticks import TrainingData
from calad_runtime.arrays import Flags, Floats
from calad_runtime.engines.reference.expected import is_at_rest, stands_still, without_rounding
from calad_runtime.engines.reference.knowledge import Run
from calad_runtime.errors import InputError
from calad_runtime.model.knowledge import Running
from calad_runtime.model.signals import NO_PARTNER, UNBOUNDED, Term
from calad_runtime.model.spec import Channel

MOST_STEP_TICKS, MOST_STEP_S, LEAST_STEPS = 16, 240, 128
LAG_STEPS = (3, 8, 24, 64)
LAGS_PER_STRETCH = 30  # a lag is learnt only from stretches this many times as long
STEPS_PER_PAUSE = 200  # with fewer, the machine pauses often
KNOTS = (0.15, 0.35, 0.6, 0.85)
MOST_IDLE = 0.98  # of the steps
LEAST_MOTION = 0.1  # of a channel's mean motion
RESTING = 0.3  # of its still steps are at one value, if it has a value of rest


def step_ticks_for(ticks: int, period_s: float | None) -> int:
    """Slow rows are judged one by one, and fast ones share the cost."""
    most = min(MOST_STEP_TICKS, ticks / LEAST_STEPS, MOST_STEP_S / (period_s or 1))
    return 1 << (max(int(most), 1).bit_length() - 1)


class Steps:
    """The arrays are (channels, steps), and NaN where a step says nothing of a channel."""

    def __init__(self, data: TrainingData, channels: Sequence[Channel]) -> None:
        lengths = np.array([len(segment) for segment in data.segments])
        self.ticks = step_ticks_for(int(lengths.sum()), data.period_s)
        count = int(lengths.sum()) // self.ticks
        self._scaled = np.empty((len(channels), count, self.ticks), np.float32)
        self.means, motion, last = np.empty((3, len(channels), count))
        has_news = np.empty(self.means.shape, bool)
        self.news_share, self.watched = _news_share(data), data.watched
        for i, channel in enumerate(channels):
            values = np.concatenate([own[:, i] for own in data.segments])[: count * self.ticks]
            is_new = np.concatenate([own[:, i] for own in data.is_new])[: len(values)]
            scaled = ((values - channel.centre) / channel.scale).reshape(count, self.ticks)
            self._scaled[i], self.means[i] = scaled.clip(-1e30, 1e30), scaled.mean(axis=1)
            motion[i], has_news[i] = _motion(values, is_new, self.ticks)
            motion[i] /= channel.scale
            last[i] = values[self.ticks - 1 :: self.ticks]
        lives = has_news[data.monitored].any(axis=0)
        self.least_motion = [_least_motion(own) for own in motion]
        scales = np.c_[[own.scale for own in channels]]
        motion = without_rounding(motion, last / scales, np.c_[self.least_motion])
        self.rest = [_rest(own[still]) for own, still in zip(last, motion == 0, strict=True)]
        self.level = np.where(has_news, self.means, np.nan)
        self.roughness = np.log1p(motion / np.c_[self.least_motion])
        resting = is_at_rest(last, np.c_[self.rest], scales)
        self.stillness = 0 * motion + ((motion == 0) & ~resting)
        self.is_stuck = stands_still(self.roughness.T, self.stillness.T)
        self.stillness[np.isnan(last) & lives] = 1
        if data.described:
            self._leave_out_stops(data, data.described.knowledge.running)
        self.is_known = ~np.isnan(np.vstack([self.means, self.roughness]))

        self.pauses_often = bool((len(lengths) - 1 + (~lives).sum()) * STEPS_PER_PAUSE > count)
        ages = np.concatenate([np.arange(length) for length in lengths]) // self.ticks
        self.age = np.arange(count) if self.pauses_often else ages[:: self.ticks][:count]
        stretch = 2 * np.mean(self.age) if count else 0
        lags = [lag for lag in LAG_STEPS if lag * LAGS_PER_STRETCH <= stretch]
        self.rates = (1.0, *(1 / lag for lag in lags))
        self.is_settled = self.age >= 3 * max(lags, default=0)
        self.lagged = lru_cache(max(256, 2**26 // max(count, 1)))(self._lagged)
        self.shapes = lru_cache(None)(self._shapes)

    def _leave_out_stops(self, data: TrainingData, running: Running) -> None:
        values = np.concatenate([own[:, [running.channel]] for own in data.segments])
        own = running._replace(channel=min(running.channel, 0))
        is_idle = Run(own).settled_ticks(values)[self.ticks - 1 :: self.ticks] < self.ticks
        if is_idle.mean() > MOST_IDLE:
            raise InputError(
                f"By the `running` and `settles` of machine.toml, the machine runs for only "
                f"{1 - is_idle.mean():.1%} of the data. Check them against `calad-edge inspect`."
            )
        self.level[:, is_idle] = self.roughness[:, is_idle] = self.stillness[:, is_idle] = np.nan
        self.is_stuck[is_idle] = False

    def __len__(self) -> int:
        return len(self.age)

    def offer(self, inputs: Sequence[int], rates: Sequence[float], *, products: bool) -> list[Term]:
        """Lines, bends, squares and perhaps products of the inputs; each with each lag."""
        shapes = [shape for channel in inputs for shape in self.shapes(channel)]
        pairs = combinations(inputs, 2) if products else ()
        shapes += [(one, -UNBOUNDED, UNBOUNDED, other) for one, other in pairs]
        return [Term(*shape, rate) for shape in shapes for rate in rates]

    def unlagged(self, term: Term) -> Floats:
        if term.channel >= len(self.means):
            return np.asarray(self.roughness[term.channel - len(self.means)].clip(*term[1:3]))
        values = self._scaled[term.channel].clip(term.low, term.high)
        if term.partner != NO_PARTNER:
            values *= self._scaled[term.partner]
        return np.asarray(values @ np.full(self.ticks, 1 / self.ticks, np.float32), np.float64)

    def _lagged(self, term: Term) -> Floats:
        """The term at each step, less its mean. It stands while its input is unknown."""
        values = self.unlagged(term)
        known = ~np.isnan(values)
        lagged = lfilter([term.rate], [1, term.rate - 1], values[known] - np.nanmean(values))
        return np.asarray(np.r_[0, lagged][known.cumsum()], np.float32)

    def _shapes(self, channel: int) -> list[tuple[int, float, float, int]]:
        line = channel, -UNBOUNDED, UNBOUNDED, NO_PARTNER
        is_level = channel < len(self.means)
        sample = self._scaled[channel] if is_level else self.roughness[channel - len(self.means)]
        sample = sample[:: 1 + len(sample) // 2000]
        if len(np.unique(sample := sample[~np.isnan(sample)])) <= 2:
            return [line]
        square = [(channel, -UNBOUNDED, UNBOUNDED, channel)] * is_level
        return [line, *square, *((channel, knot, UNBOUNDED, NO_PARTNER) for knot in _knots(sample))]


def _news_share(data: TrainingData) -> float:
    """Of the ticks at which a monitored channel has a value: those that had a row."""
    pairs = zip(data.segments, data.is_new, strict=True)
    had_row = [
        np.asarray(is_new[:, data.monitored].any(axis=1))[
            ~np.isnan(values[:, data.monitored]).all(axis=1)
        ]
        for values, is_new in pairs
    ]
    return float(np.concatenate(had_row).mean())


def _knots(sample: Floats) -> Iterator[float]:
    low, high = np.quantile(sample, [0.005, 0.995]).tolist()
    return (low + share * (high - low) for share in KNOTS if high > low)


def _motion(values: Floats, is_new: Flags, ticks: int) -> tuple[Floats, Flags]:
    """Each step's mean change between values that are news, and whether it had any."""
    changes = np.abs(np.diff(values, prepend=np.nan)).reshape(-1, ticks)
    is_news = is_new.reshape(-1, ticks) | (changes > 0)
    counts = is_news & ~np.isnan(changes)
    moved = np.where(counts, changes, 0).sum(axis=1)
    motion = moved / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)
    return motion, np.asarray(is_news.any(axis=1))


def _least_motion(motion: Floats) -> float:
    known = np.r_[0, motion[~np.isnan(motion)]]
    return LEAST_MOTION * float(known.clip(max=np.quantile(known, 0.99)).mean()) + 1e-6


def _rest(still_values: Floats) -> float:
    """Where a stopped machine leaves it. Without such a value, zero."""
    values, counts = np.unique(still_values, return_counts=True)
    has_rest = len(still_values) > 10 and counts.max() > RESTING * len(still_values)
    return float(values[counts.argmax()]) if has_rest else 0.0
