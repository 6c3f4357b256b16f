"""Measures each signal over a step, and says what the other channels expect of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.engines.tables import Tables as Tables
from calad_runtime.model.signals import (
    NO_PARTNER,
    ROUGHNESS,
)

ROUNDING = 1e-6
# Motion below both these shares, of the value and of the least motion, is only rounding.
ROUNDED_VALUE, ROUNDED_MOTION = 1e-4, 1e-3
LEAST_STUCK_CHANNELS = 2
# Ticks without a row add to a feed's lateness, and each tick with one takes 1 from it.
IDLE_LATENESS, GAP_LATENESS, SLOWER_LATENESS, MOST_LATENESS = 2, 16, 40, 64
MISSED_STEP_COST = 2  # the steps of waiting that one step without inputs adds


class Step(NamedTuple):
    """For each signal, in one step or in several."""

    expected: Floats
    deviation: Floats  # NaN where it abstains
    load: Floats
    measured: Floats  # (kinds, channels)


class Expected:
    STATE = ("last", "lagged", "wait_steps", "lateness")

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.last = np.full(len(tables.centre), np.nan)  # the latest tick
        self.lagged = np.zeros(len(tables.rate))
        self.wait_steps = tables.settle_steps.copy()  # until the lagged values are right
        self.lateness = 0

    def are_slower(self, values: Floats, is_new: Flags, restarts: Flags) -> Flags:
        """For each tick: whether rows come clearly slower than in training."""
        monitored, slower = self._tables.monitored, np.zeros(len(values), bool)
        changes = np.where(is_new[:, monitored].any(axis=1), -1, IDLE_LATENESS)
        changes[np.isnan(values[:, monitored]).all(axis=1)] = 0
        changes[restarts] = GAP_LATENESS
        if self._tables.ranges.is_steady and (self.lateness or changes.max() > 0):
            for tick, change in enumerate(changes.tolist()):
                self.lateness = min(max(self.lateness + change, 0), MOST_LATENESS)
                slower[tick] = self.lateness > SLOWER_LATENESS
        return slower

    def restart(self) -> None:
        """After a gap, nobody knows what the lagged values have done meanwhile."""
        if not self._tables.watched.pauses_often:
            self.wait_steps = self._tables.settle_steps.copy()

    def steps(
        self, ticks: Floats, is_new: Flags, restarts: Flags, is_slower: Flags | None = None
    ) -> Step:
        """Takes (steps, ticks, channels), and which steps hold a gap or end in a slower feed."""
        tables = self._tables
        scaled = (ticks - tables.centre) / tables.scale
        means = scaled.mean(axis=1)
        measured, has_news = measure(tables, ticks, is_new, self.last, means)
        has_news |= False if is_slower is None else is_slower  # then held values are the rule
        self.last = ticks[-1, -1].copy()
        now, is_known = terms(tables, scaled, means, measured[:, ROUGHNESS])
        is_blind = self._sums((~is_known).astype(np.float64)) > 0
        has_missed = (is_blind | ~has_news[:, None]) & (not tables.watched.pauses_often)

        lagged, waits = np.empty(now.shape), np.empty(is_blind.shape, np.int64)
        now, rates = np.where(is_known, now, 0), tables.rate * is_known
        for step, change in enumerate(np.where(has_missed, MISSED_STEP_COST, -1)):
            if restarts[step]:
                self.restart()
            self.lagged += rates[step] * (now[step] - self.lagged)
            lagged[step], waits[step] = self.lagged, self.wait_steps
            self.wait_steps = np.minimum(np.maximum(waits[step] + change, 0), tables.settle_steps)
        expected = (tables.bias + self._sums(tables.weight * lagged)).clip(*tables.bounds)

        deviation = measured[:, tables.kind, tables.target] - expected
        turns = np.divide(deviation, tables.circle, out=0 * deviation, where=tables.circle > 0)
        deviation -= tables.circle * np.floor(turns + 0.5)
        deviation[is_blind | (waits > 0)] = np.nan
        # A load is how far from zero the signal is expected, and how far the channels are.
        sizes = np.abs(means * tables.scale + tables.centre) / (
            np.abs(tables.centre) + tables.scale
        )
        load = np.abs(expected - tables.zero) * np.fmin(sizes, 1).mean(axis=1, keepdims=True)
        return Step(expected, deviation, load, measured)

    def _sums(self, of_terms: Floats) -> Floats:
        """For each step and signal."""
        steps, signals = len(of_terms), len(self._tables.target)
        owners = self._tables.owner + signals * np.arange(steps)[:, None]
        sums = np.bincount(owners.ravel(), of_terms.ravel(), steps * signals)
        return sums.astype(np.float64, copy=False).reshape(steps, signals)


def terms(tables: Tables, scaled: Floats, means: Floats, roughness: Floats) -> tuple[Floats, Flags]:
    """Each term in each step, before its lag; and whether its inputs can be trusted."""
    # The inputs are the channels, their roughnesses, and 1 for a term without a partner.
    ones = np.ones((len(means), 1), bool)
    others = np.hstack([roughness, ones])[:, None].repeat(scaled.shape[1], axis=1)
    inputs = np.concatenate([scaled, others], axis=2).T.copy()
    channel, partner = tables.shapes[:, [0, 3]].T.astype(np.int64)
    bent = inputs[channel].clip(*tables.shapes[:, 1:3].T[..., None, None])
    bent[partner != NO_PARTNER] *= inputs[partner[partner != NO_PARTNER]]
    now = bent.mean(axis=1).T[:, tables.shape_of.ravel()] - tables.term_centre
    is_trusted = np.hstack([(tables.low <= means) & (means <= tables.high), roughness >= 0, ones])
    is_known = is_trusted[:, tables.channel] | (tables.reads_itself & ~np.isnan(now))
    return now, is_known & is_trusted[:, tables.partner]


def measure(
    tables: Tables, ticks: Floats, is_new: Flags, last: Floats, means: Floats
) -> tuple[Floats, Flags]:
    """(steps, kinds, channels), and in which steps a monitored channel had news.

    A held value is no news.
    """
    changes = np.abs(np.diff(np.vstack([last, *ticks]), axis=0)).reshape(ticks.shape)
    is_news = is_new | (changes > 0)
    counts = is_news & ~np.isnan(changes)
    moved = np.where(counts, changes, 0).sum(axis=1)
    motion = moved / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)
    motion = without_rounding(motion, ticks[:, -1], tables.scale * tables.least_motion)
    has_news = np.asarray(is_news[..., tables.monitored].any(axis=(1, 2)))
    level = np.where(is_news.any(axis=1), means, np.nan)
    roughness = np.log(1 + motion / (tables.scale * tables.least_motion))
    stillness = 0 * motion + ((motion == 0) & ~is_at_rest(ticks[:, -1], tables.rest, tables.scale))
    stillness[np.isnan(ticks[:, -1]) & has_news[:, None]] = 1  # it is dead, while others live
    return np.stack([level, roughness, stillness], axis=1), has_news


def without_rounding(motion: Floats, values: Floats, least_motion: Floats) -> Floats:
    """A frozen value may still flicker in its last bits, if a gateway converts it."""
    is_rounding = (motion < ROUNDED_VALUE * np.abs(values)) & (
        motion < ROUNDED_MOTION * least_motion
    )
    return np.where(is_rounding, 0, motion)


def is_at_rest(values: Floats, rest: Floats, scale: Floats) -> Flags:
    """A value may have been rounded on its way, through float32 or text."""
    return np.abs(values - rest) <= ROUNDING * (np.abs(rest) + scale)


def stands_still(roughness: Floats, stillness: Floats) -> Flags:
    """For each of (..., channels): no channel moves, although some are not at rest."""
    frozen = ((roughness == 0) & (stillness == 1)).sum(axis=-1)
    return np.asarray(~(roughness > 0).any(axis=-1) & (frozen >= LEAST_STUCK_CHANNELS))
