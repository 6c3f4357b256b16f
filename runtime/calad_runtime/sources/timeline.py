"""Follows the times of a machine's rows: its gaps, and a clock that jumps."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.model.spec import Spec

AGREEING_ROWS = 3  # fewer with a wild time are strays; so many are a clock that has jumped
GAP_INTERVALS = 2.5
REACH_WITHOUT_CLOCK_S = 3600.0
Verdict = Literal["fills", "repeats"] | None  # a gap; a row that has been scored; or neither


@dataclass
class Row:
    values: Floats
    given: Flags
    time_s: float | None
    touched_s: float = 0.0
    bookmark: Any = None
    is_snapshot: bool = False  # what stood when we connected; it may be old
    follows_jump: bool = False
    is_late: bool = False  # it fills a gap before the newest row
    stands: Flags | None = None  # of a late row: the channels that keep the values from before it


@dataclass
class Tally:
    """How often something has happened, and between which times it last did."""

    total: int = 0
    span_s: tuple[float, float] | None = None

    def add(self, from_s: float, to_s: float) -> None:
        self.total, self.span_s = self.total + 1, (from_s, to_s)


def reach_s(spec: Spec) -> float:
    """A row that is late by more than this belongs to another clock."""
    return spec.window * spec.period_s if spec.period_s else REACH_WITHOUT_CLOCK_S


def on_one_clock(times_s: Floats, spec: Spec) -> list[slice]:
    """Recorded rows, cut where their clock jumps back, and where they gain or lose their times."""
    cuts = (np.diff(times_s) < -reach_s(spec)) | np.diff(np.isnan(times_s))
    edges = [0, *(np.flatnonzero(cuts) + 1).tolist(), len(times_s)]
    return [slice(first, end) for first, end in pairwise(edges) if first < end]


class Timeline:
    def __init__(self, spec: Spec) -> None:
        self._period_s, self._reach_s = spec.period_s or math.inf, reach_s(spec)
        self._usual_s = self._period_s  # between rows
        self._pause_s = spec.usual_pause_s or 0
        self.held: list[Row] = []
        self.judge: Callable[[Row], Verdict] = lambda _: None  # of a row older than the newest
        self.newest_s = self.jumped_to_s = -math.inf
        self.gaps, self.jumps, self.strays, self.repeats = Tally(), Tally(), 0, 0

    def has_passed(self, time_s: float | None) -> bool:
        return time_s is not None and self.jumped_to_s <= time_s <= self.newest_s

    def admit(self, row: Row) -> list[Row]:
        """A row far behind, or far in the future, waits until others agree with it."""
        if (time_s := row.time_s) is None or self.newest_s == -math.inf:
            return [row]
        if time_s <= self.newest_s and (verdict := self.judge(row)):
            row.is_late, self.repeats = True, self.repeats + (verdict == "repeats")
            return [row] if verdict == "fills" else []
        is_ahead = time_s > self.newest_s + self._reach_s and time_s > time.time() + self._reach_s
        is_wild = is_ahead or time_s < self.newest_s - self._reach_s
        if self.held and not (is_wild and self._agrees(time_s)):
            self.strays += len(self.held)
            self.held = []
        if not is_wild:
            return [row]
        self.held.append(row)
        return self.release() if len(self.held) == AGREEING_ROWS else []

    def release(self) -> list[Row]:
        held, self.held = self.held, []
        if held:
            held[0].follows_jump = True
        return held

    def note(self, row: Row) -> None:
        """Each row that goes on to be scored."""
        if (time_s := row.time_s) is None:
            return
        elapsed_s = time_s - self.newest_s
        if row.follows_jump:
            self.jumps.add(self.newest_s, time_s)
            self.jumped_to_s = time_s
        elif elapsed_s <= 0:
            return
        elif elapsed_s < math.inf and self._period_s < math.inf:
            if elapsed_s > max(GAP_INTERVALS * max(self._usual_s, self._period_s), self._pause_s):
                self.gaps.add(self.newest_s, time_s)
            self._usual_s += (min(elapsed_s, 4 * self._usual_s) - self._usual_s) / 4
        self.newest_s = time_s

    def _agrees(self, time_s: float) -> bool:
        """It is nearer to the rows that wait than to those before them."""
        return abs(time_s - (self.held[-1].time_s or 0)) < abs(time_s - self.newest_s)
