"""Recorded rows as the model sees them, and what it expects of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.engines.reference.expected import Expected, Step
from calad_runtime.engines.reference.knowledge import Run
from calad_runtime.engines.reference.unwrap import Unwrap
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import KINDS, LEVEL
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


def in_steps(spec: Spec, replayed: Replayed) -> tuple[Tables, Step]:
    """Each whole step's signals. They are NaN while the machine is stopped or settling."""
    tables = Tables(spec)
    size, follower = tables.watched.step_ticks, Expected(tables)
    count = len(replayed.ticks) // size
    ticks = replayed.ticks[: count * size].reshape(count, size, len(spec.channels))
    is_new = replayed.is_new[: count * size].reshape(ticks.shape)
    restarts = replayed.restarts[: count * size].reshape(count, size)
    none = np.zeros((0, len(tables.target)))
    parts = [Step(none, none, none, np.zeros((0, len(KINDS), len(spec.channels))))]
    for first in range(0, count, BLOCK_STEPS):
        own = slice(first, first + BLOCK_STEPS)
        parts.append(follower.steps(ticks[own], is_new[own], np.asarray(restarts[own].any(axis=1))))
    steps = Step._make(map(np.concatenate, zip(*parts, strict=True)))
    is_idle = Run(spec.known.running).settled_ticks(replayed.ticks)[size - 1 :: size] < size
    for each in steps:
        each[is_idle] = np.nan
    return tables, steps


def steps_of(spec: Spec, replayed: Replayed) -> Steps:
    """Each step's mean values, and those expected from the other channels, or NaN."""
    tables, steps = in_steps(spec, replayed)
    size, count = tables.watched.step_ticks, len(steps.measured)
    measured = replayed.ticks[: count * size].reshape(count, size, len(spec.channels)).mean(axis=1)
    gaps = np.full(measured.shape, np.nan)
    for place, signal in enumerate(tables.watched.each):
        if signal.kind == LEVEL and not signal.is_range:  # a further one stands in for the first
            column = gaps[:, signal.target]
            np.copyto(column, steps.deviation[:, place], where=np.isnan(column))
    np.mod(measured, tables.turn, out=measured, where=tables.turn > 0)
    middles = np.searchsorted(replayed.tick_of_row, size * np.arange(count) + size // 2)
    return Steps(middles, measured, measured - tables.scale * gaps)
