"""From tables to training data: choose the channels, and put every file on one clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from calad_edge.config import Config, Options
from calad_edge.table import NANOSECONDS, Table, sampling_period_s
from calad_runtime.clock import Clock
from calad_runtime.errors import InputError
from calad_runtime.spec import LARGEST_VALUE, plain

LEAST_HOLD_ROWS = 10
CLOCK_ROWS = 1024
Notify = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    names: tuple[str, ...]
    monitored: NDArray[np.bool_]
    states: dict[str, tuple[str, ...]]
    hold_rows: list[int]
    period_s: float | None
    segments: list[NDArray[np.float64]]  # unbroken stretches of ticks; NaN where stale


def prepare(
    tables: Sequence[Table], options: Options, notify: Notify
) -> tuple[TrainingData, Config]:
    names = _choose_channels(tables, options, notify)
    columns = [table.columns_of(names) for table in tables]
    states = _all_states(tables, names, columns)
    periods_s = [p for t, c in zip(tables, columns, strict=True) if (p := sampling_period_s(t, c))]
    period_s = options.period_s or (sorted(periods_s)[len(periods_s) // 2] if periods_s else None)
    if periods_s and max(periods_s) > 1.1 * min(periods_s):
        notify(
            "The files' sampling periods differ. "
            f"All are put on a clock of {period_s:g} s (see --period)."
        )
    ticks = sum(_count_ticks(table, period_s) for table in tables)
    config = options.config(rows=ticks)
    longest = max(range(len(tables)), key=lambda i: len(tables[i]))
    hold_rows = [
        _hold_rows(tables[longest], column, period_s)
        if options.hold_rows is None
        else options.hold_rows
        for column in columns[longest]
    ]
    if left_out := sum(int(t.labels.sum()) for t in tables if t.labels is not None):
        notify(f"{left_out:,} rows labelled anomalous are left out of training.")
    kept_share = min(1.0, (config.most_rows or ticks) / max(ticks, 1))
    segments = [
        segment
        for table in tables
        for segment in _segments(
            table,
            names,
            states,
            Clock(1, hold_rows, period_s, config.window),
            kept_share,
            config.window,
        )
    ]
    _blank_error_codes(names, segments, notify)
    monitored = _monitored(names, segments, states, options, config, notify)
    data = TrainingData(
        names=names,
        monitored=monitored,
        states=states,
        hold_rows=hold_rows,
        period_s=period_s,
        segments=segments,
    )
    return data, config


def matching(names: Sequence[str], patterns: Sequence[str], option: str) -> NDArray[np.bool_]:
    """Which names fit any glob. A name's own text always fits, brackets and all."""
    chosen = np.zeros(len(names), bool)
    for pattern in map(plain, patterns):
        fits = np.array([plain(n) == pattern or fnmatchcase(plain(n), pattern) for n in names])
        if not fits.any():
            raise InputError(
                f"--{option} {pattern!r} matches no channel. The channels are: {listed(names)}."
            )
        chosen |= fits
    return chosen


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _choose_channels(tables: Sequence[Table], options: Options, notify: Notify) -> tuple[str, ...]:
    first = tables[0].names
    names = [
        n
        for n, out in zip(first, matching(first, options.ignore, "ignore"), strict=True)
        if not out
    ]
    filled = np.zeros(len(names), bool)
    known = set(map(plain, first))
    for table in tables:
        wanted = names if table.named else first
        columns = dict(zip(wanted, table.columns_of(wanted), strict=True))
        filled |= np.array([np.isfinite(table.values[:, columns[n]]).any() for n in names], bool)
        if table.named and (extra := [n for n in table.names if plain(n) not in known]):
            notify(f"Left out, because {tables[0].source} lacks them: {listed(extra)}.")
            known.update(map(plain, extra))
    if not filled.any():
        raise InputError("No channel with values is left to train on. Check the data and --ignore.")
    if empty := [name for name, full in zip(names, filled, strict=True) if not full]:
        notify(f"Left out, because they hold no value: {listed(empty)}.")
    return tuple(name for name in names if name not in empty)


def _all_states(
    tables: Sequence[Table], names: Sequence[str], columns: list[list[int]]
) -> dict[str, tuple[str, ...]]:
    words: dict[str, dict[str, str]] = {}
    for table, places in zip(tables, columns, strict=True):
        for name, place in zip(names, places, strict=True):
            for word in table.states.get(table.names[place], ()):
                words.setdefault(name, {}).setdefault(plain(word), word)
    return {name: tuple(found.values()) for name, found in words.items()}


def _count_ticks(table: Table, period_s: float | None) -> int:
    if table.times_ns is None or period_s is None:
        return len(table)
    return min(len(table), 1 + round(np.ptp(table.times_ns) / NANOSECONDS / period_s))


def _hold_rows(table: Table, column: int, period_s: float | None) -> int:
    """Three times the longer of a channel's ordinary silences, so a slow channel is not stale."""
    rows = np.flatnonzero(np.isfinite(table.values[:, column]))
    if table.times_ns is None or period_s is None:
        ticks, span = rows.astype(float), float(len(table))
    else:
        period_ns = NANOSECONDS * period_s
        ticks, span = table.times_ns[rows] / period_ns, float(np.ptp(table.times_ns)) / period_ns
    silence = np.quantile(np.diff(ticks), 0.95) if len(ticks) > 1 else span
    return max(LEAST_HOLD_ROWS, math.ceil(3 * silence))


def _segments(
    table: Table,
    names: Sequence[str],
    states: dict[str, tuple[str, ...]],
    clock: Clock,
    kept_share: float,
    window: int,
) -> Iterator[NDArray[np.float64]]:
    """The table's ticks, cut at long gaps, at labelled anomalies and where it is thinned."""
    pieces: list[NDArray[np.float64]] = []
    block_rows = max(CLOCK_ROWS, 4 * window) * max(
        1, len(table) // _count_ticks(table, clock.period_s)
    )
    for number, first in enumerate(range(0, len(table), block_rows)):
        block = table[first : first + block_rows]
        ticks = clock.advance(block.select(names, states)[None], block.times_s)
        values = np.clip(ticks.values[0], -LARGEST_VALUE, LARGEST_VALUE)
        kept = np.full(
            len(values), math.ceil((number + 1) * kept_share) > math.ceil(number * kept_share)
        )
        if block.labels is not None and len(values):
            of_row = np.arange(len(block)) if ticks.of_row is None else ticks.of_row
            kept[of_row[block.labels].clip(0)] = False
            kept &= ~block.labels[
                (np.searchsorted(of_row, np.arange(len(values)), "right") - 1).clip(0)
            ]
        cuts = ~kept if ticks.restarts is None else ~kept | ticks.restarts
        edges = [0, *np.flatnonzero(np.diff(~kept, prepend=False) | (cuts & kept)), len(values)]
        for start, end in pairwise(edges):
            if start < end and cuts[start] and pieces:
                yield np.concatenate(pieces)
                pieces = []
            if start < end and kept[start]:
                pieces.append(values[start:end])
    if pieces:
        yield np.concatenate(pieces)


def _blank_error_codes(
    names: Sequence[str], segments: list[NDArray[np.float64]], notify: Notify
) -> None:
    """One -9999 would set its channel's scale, and leave the model deaf to that channel."""
    for column, name in enumerate(names if segments else ()):
        values = np.concatenate([segment[:, column] for segment in segments])
        if len(codes := error_codes(values[np.isfinite(values)])):
            for segment in segments:
                segment[np.isin(segment[:, column], codes), column] = np.nan
            notify(
                f"{name!r}: {len(codes):,} value(s) such as {codes[0]:g} look like error codes, "
                "and are left out."
            )


def error_codes(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values of 999 or more, a hundred times further out than the channel's usual range is wide."""
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 0)
    is_far = np.abs(values - (low + high) / 2) > 100 * (high - low)
    return values[is_far & (np.abs(values) >= 999) & (high > low)]


def _monitored(
    names: Sequence[str],
    segments: list[NDArray[np.float64]],
    states: dict[str, tuple[str, ...]],
    options: Options,
    config: Config,
    notify: Notify,
) -> NDArray[np.bool_]:
    forced, context = (
        matching(names, options.monitor, "monitor"),
        matching(names, options.context, "context"),
    )
    allowed = forced | ~context
    if not allowed.any():
        raise InputError(
            "--context covers every channel, so nothing could raise an alarm. Leave one out."
        )
    if not config.adapts_to_channels:
        return allowed
    flags = np.ones(len(names), bool)
    for segment in segments:
        flags &= ((segment == 0) | (segment == 1) | np.isnan(segment)).all(axis=0)
    monitored: NDArray[np.bool_] = forced | (allowed & ~flags & ~np.isin(names, list(states)))
    if not monitored.any():
        notify("Every channel is a flag or a state, so they are monitored and not just context.")
        return allowed
    return monitored
