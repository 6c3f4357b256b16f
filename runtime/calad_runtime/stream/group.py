"""Streams that tick together. Every score takes this path: clock, window, model, alarm, event.

Along it, `count_nonzero` stands for `any` and `maximum` for `clip`: on one row they cost a third.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.interface import Singles
from calad_runtime.files import Arrays
from calad_runtime.spec import ABSENT, LARGEST_VALUE, Spec
from calad_runtime.stream.alarms import AlarmRule, Alarms
from calad_runtime.stream.clock import Clock, Ticks
from calad_runtime.stream.events import Event, Events
from calad_runtime.stream.marks import Marks
from calad_runtime.stream.windows import WindowScorer

BLOCK_WINDOWS = 1536  # worked on at one time, unless a GPU takes more
SPARE_ROWS = 32  # room behind the window, so that most pushes move no old row


class Columns(NamedTuple):
    """The results of ticks. Each starts with (streams, ticks); `Result` explains them."""

    score: Singles
    label: Flags
    threshold: Singles
    drift: Flags
    marked: Flags
    contribution: Singles
    stale: Flags

    def each(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Columns:
        return Columns._make(map(change, self))


FIELDS = Columns._fields


class Group:
    def __init__(
        self, streams: int, spec: Spec, scorer: WindowScorer, rule: AlarmRule, marks: Marks
    ) -> None:
        self._spec, self._scorer, self._rule, self._marks = spec, scorer, rule, marks
        self._monitored = np.array([channel.role == "monitored" for channel in spec.channels])
        self._block_rows = max(1, max(BLOCK_WINDOWS, scorer.backend.batch_windows) // streams)
        self._by_argmax = spec.label_rule == "argmax" and rule.follows and rule.sensitivity == 1
        self.clock = Clock(
            streams, [c.hold_rows for c in spec.channels], spec.period_s, spec.window
        )
        self.alarms = Alarms(streams, rule)
        self.events = Events(streams, spec.names)
        self.rows = 0
        shape = (streams, 1, len(spec.channels))
        self._recent = np.full((streams, spec.window + SPARE_ROWS, shape[2]), ABSENT)
        self._end = spec.window - 1
        self._present_ticks = np.zeros(shape, np.int64)
        self._all_present = False
        no = np.zeros(shape[:2], bool)
        self._latest = Columns(
            score=np.full(no.shape, np.nan, np.float32),
            label=no,
            threshold=np.full(no.shape, rule.base),
            drift=no,
            marked=no,
            contribution=np.zeros(shape, np.float32),
            stale=np.ones(shape, bool),
        )

    def advance(
        self, values: Floats, times_s: Floats | None
    ) -> tuple[Columns, list[Event], list[Event]]:
        """Take (streams, rows, channels). Returns the columns, and the closed and opened events."""
        rows, step = values.shape[1], self._block_rows
        if 0 < rows <= step:
            return self._advance(values, times_s)
        columns = self._latest.each(lambda a: np.empty((len(a), rows, *a.shape[2:]), a.dtype))
        closed, opened = [], []
        for first in range(0, rows, step):
            block = slice(first, first + step)
            parts, now_closed, now_opened = self._advance(
                values[:, block], None if times_s is None else times_s[block]
            )
            closed += now_closed
            opened += now_opened
            for column, part in zip(columns, parts, strict=True):
                column[:, block] = part
        return columns, closed, opened

    def _advance(
        self, values: Floats, times_s: Floats | None
    ) -> tuple[Columns, list[Event], list[Event]]:
        ticks = self.clock.advance(values, times_s)
        columns = (
            self._judge(ticks) if ticks.values.shape[1] else self._latest.each(lambda a: a[:, :0])
        )
        if ticks.of_row is not None:  # a row that brings no tick repeats the result before it
            pairs = zip(self._latest, columns, strict=True)
            columns = Columns._make(
                np.concatenate(pair, axis=1)[:, ticks.of_row + 1] for pair in pairs
            )
        self._latest = columns.each(lambda a: a[:, -1:].copy())
        opened, closed = self.events.update(
            self.rows,
            times_s,
            columns.label,
            columns.score,
            columns.threshold,
            columns.contribution,
        )
        self.rows += values.shape[1]
        return columns, closed, opened

    def _judge(self, ticks: Ticks) -> Columns:
        values = np.minimum(np.maximum(ticks.values, -LARGEST_VALUE), LARGEST_VALUE)
        stale, blind = np.isnan(values), None
        if not self._all_present or ticks.restarts is not None or np.count_nonzero(stale):
            values[stale] = ABSENT
            stale, blind = self._left_out(stale, ticks.restarts)
        series = self._extend(values)
        score, by_graph, probabilities, contribution = self._scorer(series)
        if blind is not None:
            score[blind], contribution[blind] = np.nan, 0
        marked = self._marks.excuse(series, score, contribution)
        alarming = np.where(marked, np.float32(0), score) if self._marks else score
        if self._by_argmax:  # equation 12, and the score at which it would tip
            label = (by_graph == 1) & (alarming > 0)
            threshold = 1 - probabilities[..., 1:].max(axis=-1)
            drift = np.zeros_like(label)
        else:
            threshold = self.alarms.thresholds(alarming)
            label = self.alarms.labels(alarming, threshold)
            drift = threshold > self._rule.base
        return Columns(score, label, threshold, drift, marked, contribution, stale)

    def _left_out(self, missing: Flags, restarts: Flags | None) -> tuple[Flags, Flags]:
        """The channels that each tick's window lacks, and the ticks that leave nothing to score."""
        place = np.arange(1, missing.shape[1] + 1)[:, None]
        broken_at = np.where(missing, place, -self._present_ticks)
        if restarts is not None:
            broken_at[:, restarts] = np.maximum(broken_at, place - 1)[:, restarts]
        present_ticks = np.minimum(
            place - np.maximum.accumulate(broken_at, axis=1), self._spec.window
        )
        stale = present_ticks < self._spec.window
        self._present_ticks, self._all_present = present_ticks[:, -1:], not stale[:, -1].any()
        blind = stale[..., self._monitored].all(axis=-1)
        return np.where(blind[..., None], missing, stale), blind

    def _extend(self, values: Floats) -> Floats:
        """The new ticks, after enough old ones to fill the first window."""
        lead_rows, end = self._spec.window - 1, self._end + values.shape[1]
        if end <= self._recent.shape[1]:
            self._recent[:, self._end : end] = values
            series, self._end = self._recent[:, self._end - lead_rows : end], end
            return series
        series = np.concatenate([self._lead(), values], axis=1)
        self._recent[:, :lead_rows], self._end = series[:, -lead_rows:], lead_rows
        return series

    def _lead(self) -> Floats:
        return self._recent[:, self._end - self._spec.window + 1 : self._end]

    def state(self) -> tuple[dict[str, Any], Arrays]:
        arrays: Arrays = {
            "lead": self._lead(),
            "present_ticks": self._present_ticks,
            "blame": self.events.blame,
        }
        arrays |= {
            f"latest.{name}": array for name, array in zip(FIELDS, self._latest, strict=True)
        }
        for part in (self.clock, self.alarms):
            arrays |= {name: np.asarray(getattr(part, name)) for name in part.STATE}
        return {"rows": self.rows, "events": [asdict(e) for e in self.events.open.values()]}, arrays

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        for name, fresh in self.state()[1].items():
            if (arrays[name].shape, arrays[name].dtype) != (fresh.shape, fresh.dtype):
                raise ValueError(f"{name} does not fit the model")
        self._lead()[:], self._present_ticks = arrays["lead"], arrays["present_ticks"]
        self._latest = Columns._make(arrays[f"latest.{name}"] for name in FIELDS)
        for part in (self.clock, self.alarms):
            for name in part.STATE:
                setattr(part, name, arrays[name] if arrays[name].ndim else arrays[name].item())
        self.rows, self.events.blame = int(header["rows"]), arrays["blame"]
        self.events.open = {
            e["stream"]: Event(**{**e, "channels": tuple(e["channels"])}) for e in header["events"]
        }
