"""Tables on the model's clock, as the unbroken stretches that training reads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_edge.data.excluding import stamps_of
from calad_edge.data.machine_file import Described
from calad_edge.data.table import NANOSECONDS, Table
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.model.spec import LARGEST_VALUE

LEAST_HOLD_ROWS = 10
HELD_CONSENSUS_ROWS = 0  # an old one would be held against values that have moved on
LEAST_WINDOWS = 40
CLOCK_ROWS = 1024
STRETCH_BLOCKS = 10  # long data is thinned to stretches this long, which slow lags need


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    names: tuple[str, ...]
    monitored: NDArray[np.bool_]
    states: dict[str, tuple[str, ...]]
    hold_rows: list[int]
    period_s: float | None
    segments: list[NDArray[np.float64]]  # unbroken stretches of ticks; NaN where stale
    restarted: frozenset[int] = frozenset()  # the segments that follow a stop of the machine
    codes: tuple[tuple[int, float], ...] = ()
    reading: dict[str, Any] | None = None
    is_new: Sequence[NDArray[np.bool_]] = ()  # as `segments`: the value was not just held
    stamps: Sequence[NDArray[np.float64]] = ()  # each tick's time, or its row
    span_s: float | None = None  # the time that the segments stand for, pauses included
    gap_ticks: int | None = None
    angles: tuple[tuple[int, float], ...] = ()
    counters: tuple[int, ...] = ()
    left_out_rows: int = 0  # labelled anomalous, or excluded
    described: Described | None = None  # by a machine.toml
    consensus: Sequence[NDArray[np.float64]] = ()  # as `segments`: what its siblings do

    @property
    def watched(self) -> NDArray[np.bool_]:
        """The channels that get signals. A cause raises no anomaly, and its sensor is checked."""
        known = self.described.knowledge.channels if self.described else ()
        return np.asarray(self.monitored | np.array([own.is_cause for own in known] or False))


def usual_window(rows: int) -> int:
    return 64 if rows >= 1000 else 32 if rows >= 200 else 16


def count_ticks(table: Table, period_s: float | None) -> int:
    if table.times_ns is None or period_s is None:
        return len(table)
    return min(len(table), 1 + round(np.ptp(table.times_ns) / NANOSECONDS / period_s))


def usual_hold_rows(table: Table, column: int, period_s: float | None) -> int:
    """Three times the longer of a channel's ordinary silences, so a slow channel is not stale."""
    rows = np.flatnonzero(np.isfinite(table.values[:, column]))
    if table.times_ns is None or period_s is None:
        ticks, span = rows.astype(float), float(len(table))
    else:
        period_ns = NANOSECONDS * period_s
        ticks, span = table.times_ns[rows] / period_ns, float(np.ptp(table.times_ns)) / period_ns
    silence = np.quantile(np.diff(ticks), 0.95) if len(ticks) > 1 else span
    return max(LEAST_HOLD_ROWS, math.ceil(3 * silence))


def segments_of(
    table: Table,
    names: Sequence[str],
    states: dict[str, tuple[str, ...]],
    clock: Clock,
    kept_share: float,
    window: int,
) -> Iterator[tuple[NDArray[np.float64], bool]]:
    """The table's ticks, cut at long gaps, at labelled anomalies and where it is thinned.

    A piece has the values, whether each is new, and the ticks' stamps side by side. With it comes
    whether a gap lies before it.
    """
    follows_gap, stamps = False, stamps_of(table)
    pieces: list[NDArray[np.float64]] = []
    block_rows = max(CLOCK_ROWS, 4 * window) * max(
        1, len(table) // count_ticks(table, clock.period_s)
    )
    for number, first in enumerate(range(0, len(table), block_rows)):
        block = table[first : first + block_rows]
        ticks = clock.advance(block.select(names, states)[None], block.times_s)
        values = np.clip(ticks.values[0], -LARGEST_VALUE, LARGEST_VALUE)
        of_row = np.arange(len(block)) if ticks.of_row is None else ticks.of_row
        rows = first + np.searchsorted(of_row, np.arange(len(values)))
        is_new = np.ones(values.shape) if ticks.is_new is None else ticks.is_new[0]
        values = np.c_[values, is_new, stamps[rows]]
        stretch = number // STRETCH_BLOCKS
        kept = np.full(
            len(values), math.ceil((stretch + 1) * kept_share) > math.ceil(stretch * kept_share)
        )
        if block.labels is not None and len(values):
            kept[of_row[block.labels].clip(0)] = False
            kept &= ~block.labels[
                (np.searchsorted(of_row, np.arange(len(values)), "right") - 1).clip(0)
            ]
        cuts = ~kept if ticks.restarts is None else ~kept | ticks.restarts
        edges = [0, *np.flatnonzero(np.diff(~kept, prepend=False) | (cuts & kept)), len(values)]
        for start, end in pairwise(edges):
            if start < end and cuts[start] and pieces:
                yield np.concatenate(pieces), follows_gap
                pieces = []
            if start < end and kept[start]:
                if not pieces:
                    is_first = first == 0 and start == 0
                    follows_gap = (
                        ticks.restarts is not None and ticks.restarts[start] and not is_first
                    )
                pieces.append(values[start:end])
    if pieces:
        yield np.concatenate(pieces), follows_gap
