"""Puts rows on the model's clock, causally. Training and scoring both use it.

A row belongs to the tick nearest to its time. A tick is taken when its first row arrives, with
the latest good value of every channel; further rows of that tick count from the next one.
From format 2, a spike among those rows takes the place of the latest value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.model.spec import Spec

NEVER = -(2**60)


class Ticks(NamedTuple):
    values: Floats  # (streams, ticks, channels); NaN where a channel is stale
    restarts: Flags | None  # (ticks,): a long gap came before this tick. None: no gap
    of_row: Ints | None  # (rows,): each row's tick, -1 for the one before. None: one each
    is_new: Flags | None = None  # as `values`: it came with this tick's row. None: all did


class Clock:
    """One clock for streams that tick together."""

    STATE = (
        "held",
        "seen_tick",
        "tick",
        "anchor_s",
        "newest_s",
        "late_run",
        "late_rows",
        "repeated_rows",
        "between",
        "is_between",
    )

    def __init__(
        self,
        streams: int,
        hold_rows: Sequence[int],
        period_s: float | None,
        window: int,
        keeps_spikes: bool = False,
        gap_ticks: int | None = None,
    ) -> None:
        self._gap_ticks = gap_ticks or window
        self._hold_rows, self.period_s, self._window = np.array(hold_rows), period_s, window
        self.held = np.full((streams, len(hold_rows)), np.nan)
        self.seen_tick = np.full(self.held.shape, NEVER)
        self.tick = -1
        self._keeps_spikes = keeps_spikes
        # Of each channel: its value at the last tick, and its lowest and highest since.
        self.between = np.full((streams, 3, len(hold_rows)), np.nan)
        self.is_between = False  # a row has come since the last tick
        self.anchor_s = self.newest_s = -np.inf
        self.late_run = self.late_rows = self.repeated_rows = 0

    @classmethod
    def of(cls, spec: Spec, streams: int = 1) -> Clock:
        hold_rows = [channel.hold_rows for channel in spec.channels]
        keeps_spikes = spec.budget is not None
        return cls(streams, hold_rows, spec.period_s, spec.window, keeps_spikes, spec.gap_ticks)

    def advance(self, values: Floats, times_s: Floats | None) -> Ticks:
        """Take (streams, rows, channels) and give the ticks that these rows bring."""
        rows = values.shape[1]
        if times_s is None or self._is_next_tick(times_s):
            if np.isfinite(values).all() and not self.is_between:
                self.tick += rows
                self.held[:], self.seen_tick[:] = values[:, -1], self.tick
                return Ticks(values, None, None)
            return self._hold(values, np.ones(rows, np.int64), np.zeros(rows, bool))
        times_s, late, repeated, reset = self._order(times_s)
        steps, gaps = self._steps(times_s, late | repeated, reset)
        self.late_rows += int(late.sum())
        self.repeated_rows += int(repeated.sum())
        return self._hold(np.where(late[:, None], np.nan, values), steps, gaps)

    def _is_next_tick(self, times_s: Floats) -> bool:
        """One punctual row is spared the cost of array arithmetic."""
        if len(times_s) > 1 or self.period_s is None or self.newest_s == -np.inf:
            return False
        before, now = (
            ((t - self.anchor_s) / self.period_s + 0.5) // 1
            for t in (self.newest_s, float(times_s[0]))
        )
        if now == before + 1:
            self.newest_s, self.late_run = float(times_s[0]), 0
        return now == before + 1

    def _order(self, times_s: Floats) -> tuple[Floats, Flags, Flags, Flags]:
        """The newest time before and after each row; and which rows are late, repeated or a reset.

        One wrong time far ahead would make all later rows late for ever. So after a whole window
        of late rows, the clock is reset to theirs.
        """
        newest = np.r_[self.newest_s, times_s]
        late, repeated, reset = np.zeros((3, len(times_s)), bool)
        first = 0
        while first < len(times_s):
            ahead = np.maximum.accumulate(np.r_[newest[first], times_s[first:]])
            newest[first:] = ahead
            late[first:] = times_s[first:] < ahead[:-1]
            repeated[first:] = times_s[first:] == ahead[:-1]
            place = np.arange(len(ahead) - 1)
            run = place - np.maximum.accumulate(np.where(late[first:], -1 - self.late_run, place))
            if run.max() <= self._window:
                self.late_run = int(run[-1])
                break
            row = first + int((run > self._window).argmax())
            newest[row + 1], late[row], reset[row] = times_s[row], False, True
            first, self.late_run = row + 1, 0
        self.newest_s = float(newest[-1])
        return newest, late, repeated, reset

    def _steps(self, newest_s: Floats, stands_still: Flags, reset: Flags) -> tuple[Ints, Flags]:
        """How many ticks each row moves the clock on, and which rows follow a long gap."""
        if self.period_s is None:
            return (~stands_still).astype(np.int64), reset
        elapsed = np.diff(newest_s) / self.period_s
        gaps = reset | (elapsed > self._gap_ticks)
        anchors_s = self._anchors_s(newest_s[1:], gaps)
        tick_before = np.floor((newest_s[:-1] - anchors_s) / self.period_s + 0.5)
        tick_now = np.floor((newest_s[1:] - anchors_s) / self.period_s + 0.5)
        over_gap = np.clip(elapsed, 1, 2**31)
        return np.where(gaps, over_gap, tick_now - tick_before).astype(np.int64), gaps

    def _anchors_s(self, times_s: Floats, gaps: Flags) -> Floats:
        """Ticks count from the first row after a gap, so a new phase never sits between two."""
        latest_gap = np.maximum.accumulate(np.where(gaps, np.arange(1, len(gaps) + 1), 0))
        anchors_s: Floats = np.r_[self.anchor_s, times_s][latest_gap]
        self.anchor_s = float(anchors_s[-1])
        return anchors_s

    def _with_spikes(self, values: Floats, held: Floats, takes_tick: Flags) -> Floats:
        """For each row that takes a tick: its held value, or a spike since the tick before.

        A spike is what lies furthest outside the span of the two ticks' own values.
        """
        takers = np.flatnonzero(takes_tick)
        if not self.is_between:
            self.between[:, 0], self.between[:, 1:] = held[:, 0], np.nan
        rows = np.where(np.isfinite(values), values, np.nan)
        nothing = np.full_like(rows[:, :1], np.nan)
        low, high = (
            extreme.reduceat(
                np.concatenate([self.between[:, side, None], rows, nothing], 1),
                np.r_[0, takers + 2],
                1,
            )
            for side, extreme in enumerate((np.fmin, np.fmax), 1)
        )
        ends = np.concatenate([self.between[:, :1], held[:, takers + 1]], axis=1)
        self.between = np.stack([ends[:, -1], low[:, -1], high[:, -1]], axis=1)
        self.is_between = not takes_tick[-1]
        below = np.fmin(ends[:, :-1], ends[:, 1:]) - low[:, :-1]
        above = high[:, :-1] - np.fmax(ends[:, :-1], ends[:, 1:])
        spike = np.where(above >= below, high[:, :-1], low[:, :-1])
        return np.where(np.maximum(above, below) > 0, spike, ends[:, 1:])

    def _hold(self, values: Floats, steps: Ints, gaps: Flags) -> Ticks:
        """Carry good values forward, through empty cells and through ticks that got no row."""
        row_tick = self.tick + np.cumsum(steps)
        good = np.isfinite(values)
        seen = np.concatenate(
            [self.seen_tick[:, None], np.where(good, row_tick[:, None], NEVER)], axis=1
        )
        held = np.concatenate([self.held[:, None], values], axis=1)
        source = np.zeros(held.shape, np.int64)
        source[:, 1:] = good * np.arange(1, len(steps) + 1)[:, None]
        np.maximum.accumulate(source, axis=1, out=source)
        held, seen = np.take_along_axis(held, source, 1), np.take_along_axis(seen, source, 1)
        self.held = held[:, -1].copy()
        self.seen_tick = seen[:, -1].copy()
        self.tick = int(row_tick[-1])

        brought = np.where(gaps, 1, steps)
        of_row = np.cumsum(brought) - 1
        row = np.repeat(np.arange(len(steps)), brought)
        ticks_early = of_row[row] - np.arange(len(row))
        known = row + (ticks_early == 0)  # a skipped tick knows only the rows before it
        age_rows = (row_tick[row] - ticks_early)[:, None] - seen[:, known]
        on_clock = np.where(age_rows <= self._hold_rows, held[:, known], np.nan)
        if self._keeps_spikes and (self.is_between or not brought.all()):
            taken, chosen = of_row[brought > 0], self._with_spikes(values, held, brought > 0)
            is_usable = ~np.isnan(on_clock[:, taken]) & ~gaps[brought > 0, None]
            on_clock[:, taken] = np.where(is_usable, chosen, on_clock[:, taken])
        restarts = gaps[row] if gaps.any() else None
        return Ticks(on_clock, restarts, None if (brought == 1).all() else of_row, age_rows == 0)
