"""Recorded rows as the model sees them, and what it expects of them. For charts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.engines.reference.expected import Expected, Tables
from calad_runtime.engines.reference.unwrap import Unwrap
from calad_runtime.model.signals import LEVEL
from calad_runtime.model.spec import LARGEST_VALUE, Spec

BLOCK_ROWS, BLOCK_STEPS = 4096, 256


class Replayed(NamedTuple):
    ticks: Floats
    is_new: Flags
    restarts: Flags
    tick_of_row: Ints


class Steps(NamedTuple):
    rows: Ints  # in the middle of each
    measured: Floats
    expected: Floats


def on_ticks(spec: Spec, values: Floats, times_s: Floats | None) -> Replayed:
    clock, unwrap, count = Clock.of(spec), Unwrap.of(spec), 0
    parts = []
    for first in range(0, len(values), BLOCK_ROWS):
        rows = slice(first, first + BLOCK_ROWS)
        block = clock.advance(values[None, rows], None if times_s is None else times_s[rows])
        ticks = unwrap(block.values.clip(-LARGEST_VALUE, LARGEST_VALUE))[0]
        is_new = np.ones(ticks.shape, bool) if block.is_new is None else block.is_new[0]
        restarts = np.zeros(len(ticks), bool) if block.restarts is None else block.restarts
        of_row = count + (np.arange(len(ticks)) if block.of_row is None else block.of_row)
        parts.append((ticks, is_new, restarts, of_row))
        count += len(ticks)
    return Replayed._make(map(np.concatenate, zip(*parts, strict=True)))


def steps_of(spec: Spec, replayed: Replayed) -> Steps:
    """Each step's mean values, and those expected from the other channels, or NaN."""
    tables = Tables(spec)
    size = tables.watched.step_ticks
    count = len(replayed.ticks) // size
    ticks = replayed.ticks[: count * size].reshape(count, size, len(spec.channels))
    is_new = replayed.is_new[: count * size].reshape(ticks.shape)
    restarts = replayed.restarts[: count * size].reshape(count, size)
    each = enumerate(tables.watched.each)
    levels = [place for place, signal in each if signal.kind == LEVEL and not signal.is_range]
    measured, follower = ticks.mean(axis=1), Expected(tables)
    gaps = np.full(measured.shape, np.nan)
    for first in range(0, count, BLOCK_STEPS):
        own = slice(first, first + BLOCK_STEPS)
        found = follower.steps(ticks[own], is_new[own], np.asarray(restarts[own].any(axis=1)))
        for signal in levels:  # a further relation stands in where the first abstains
            column = gaps[own, tables.target[signal]]
            np.copyto(column, found.deviation[:, signal], where=np.isnan(column))
    np.mod(measured, tables.turn, out=measured, where=tables.turn > 0)
    middles = np.searchsorted(replayed.tick_of_row, size * np.arange(count) + size // 2)
    return Steps(middles, measured, measured - tables.scale * gaps)
