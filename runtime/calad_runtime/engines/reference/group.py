"""Streams that tick together. `Group._advance` is one tick's whole path."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.windows import WindowScorer
from calad_runtime.engines.events import (
    RECORD_SIZE,
    Change,
    Event,
    Moment,
    as_record,
    at,
    from_record,
    units_in_events,
)
from calad_runtime.engines.history import History
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.reference.alarms import Alarms
from calad_runtime.engines.reference.clock import Clock, Ticks
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.events import Events, Incidents
from calad_runtime.engines.reference.judge import Judge
from calad_runtime.engines.reference.recent import Recent
from calad_runtime.engines.reference.unwrap import Unwrap
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.engines.tables import Tables
from calad_runtime.model.files import Arrays
from calad_runtime.model.graph import Singles
from calad_runtime.model.spec import ABSENT, LARGEST_VALUE, Spec

BLOCK_WINDOWS = 768  # at one time, to stay in the processor's cache; a GPU may take more
Row = tuple[int, bool, Moment]  # its tick, whether it brought that, and when it came


class Scores(NamedTuple):
    """What the model says of ticks, before any rule."""

    score: Singles
    by_graph: NDArray[np.int32]
    probabilities: Singles
    contribution: Singles
    stale: Flags
    marked: Flags
    ends: Floats  # (streams, ticks, 3, channels): each window's first row, and its last two


class Latest:
    """The results of the last tick, which a row that brings no tick repeats."""

    STATE = Columns._fields

    def __init__(self, streams: int, channels: int, threshold: np.float32) -> None:
        self.score = np.full((streams, 1), np.nan, np.float32)
        self.threshold = np.full((streams, 1), threshold)
        self.label, self.drift, self.marked, self.condition = np.zeros((4, streams, 1), bool)
        self.contribution = np.zeros((streams, 1, channels), np.float32)
        self.stale = np.ones((streams, 1, channels), bool)

    def then(self, ticks: Columns) -> Columns:
        """Itself, and the ticks after it."""
        pairs = zip(self.STATE, ticks, strict=True)
        return Columns._make(np.concatenate([getattr(self, n), own], axis=1) for n, own in pairs)

    def keep(self, ticks: Columns) -> None:
        vars(self).update(ticks.each(lambda own: own[:, -1:].copy())._asdict())


class Group:
    STATE = ("rows", "time_s")

    def __init__(
        self,
        streams: int,
        spec: Spec,
        scorer: WindowScorer,
        rule: AlarmRule,
        marks: Marks,
        history: History | None = None,
    ) -> None:
        self._spec, self._scorer, self._rule, self._marks = spec, scorer, rule, marks
        self._history, self._codes = history, Codes(spec)
        self._block_rows = max(1, max(BLOCK_WINDOWS, scorer.backend.batch_windows) // streams)
        self.clock, self.unwrap = Clock.of(spec, streams), Unwrap.of(spec, streams)
        self.recent = Recent(streams, spec)
        self.incidents = [Incidents(spec.names, spec.window) for _ in range(streams)]
        tables = Tables(spec) if spec.watched else None
        self.judges = [
            Judge(i, spec, tables, rule, own, marks)
            for i, own in enumerate(self.incidents)
            if tables
        ]
        self._units = units_in_events(spec)
        self.events = [
            Events(
                i, spec.names, float(rule.base), incidents, judge, self._units[len(spec.names) :]
            )
            for i, (incidents, judge) in enumerate(zip_longest(self.incidents, self.judges))
        ]
        self.alarms = None if tables else Alarms(streams, rule)
        self.latest = Latest(streams, len(spec.channels), rule.base)
        self.rows, self.time_s = 0, np.nan

    def advance(self, values: Floats, times_s: Floats | None) -> tuple[Columns, list[Change]]:
        parts = [
            self._advance(values[:, block], None if times_s is None else times_s[block])
            for first in range(0, values.shape[1], self._block_rows)
            for block in [slice(first, first + self._block_rows)]
        ] or [self._no_ticks()]
        news = [event for own in self.incidents for event in own.news]
        for own in self.incidents:
            own.news.clear()
        return Columns._make(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)), news

    def advance_row(self, row: Floats, time_s: float | None) -> tuple[Columns, list[Change]]:
        columns, news = self.advance(row[None, None], None if time_s is None else np.r_[time_s])
        return columns.each(lambda own: own[0]), news

    def _advance(self, values: Floats, times_s: Floats | None) -> Columns:
        ticks = self.clock.advance(self._codes.blank(values), times_s)
        of_row = np.arange(values.shape[1]) if ticks.of_row is None else ticks.of_row
        if self._history:
            rows = np.flatnonzero(np.diff(of_row, prepend=-1))
            times = None if times_s is None else times_s[rows]
            self._history.add(self.rows + rows, times, ticks.values[0, of_row[rows]])
        ticks = ticks._replace(values=self.unwrap(ticks.values.clip(-LARGEST_VALUE, LARGEST_VALUE)))
        scored, ends = self._scored(ticks) if ticks.values.shape[1] else (self._no_ticks(), values)
        columns = self.latest.then(scored)
        listed = [None] * len(of_row) if times_s is None else times_s.tolist()
        moments = list(enumerate(listed, self.rows))
        brings_tick = (np.diff(of_row, prepend=-1) > 0).tolist()
        for stream in range(len(values)):
            self._judge(
                stream,
                ticks,
                columns.each(itemgetter(stream)),
                list(zip(of_row.tolist(), brings_tick, moments, strict=True)),
                ends[stream],
            )
        self.latest.keep(columns)
        self.rows += len(of_row)
        self.time_s = np.nan if times_s is None else float(times_s[-1])
        return columns.each(lambda own: own[:, of_row + 1])

    def _no_ticks(self) -> Columns:
        return Columns._make(getattr(self.latest, name)[:, :0] for name in Columns._fields)

    def _scored(self, ticks: Ticks) -> tuple[Columns, Floats]:
        """A judge is yet to fill in the labels, the thresholds and the conditions."""
        score, by_graph, probabilities, contribution, stale, marked, ends = self._score(ticks)
        label, drift, condition = np.zeros((3, *score.shape), bool)
        threshold, rule = np.zeros_like(score), self._rule
        alarming = np.where(marked, np.float32(0), score)
        if self._spec.label_rule == "argmax" and rule.follows and rule.sensitivity == 1:
            label = (by_graph == 1) & (alarming > 0)  # equation 12
            threshold = 1 - probabilities[..., 1:].max(axis=-1)  # the score at which that would tip
        elif self.alarms:
            threshold = self.alarms.thresholds(alarming)
            label, drift = self.alarms.labels(alarming, threshold), threshold > rule.base
        return Columns(score, label, threshold, drift, marked, contribution, stale, condition), ends

    def _score(self, ticks: Ticks) -> Scores:
        values, restarts, missing = ticks.values, ticks.restarts, np.isnan(ticks.values)
        if self.recent.is_whole and restarts is None and not missing.any():
            return self._ask_model(values, missing, None)
        if not self.judges:
            return self._ask_model(values, *self.recent.left_out(missing, restarts))
        # A start is scored from its first tick. Only a stream's first window must be real.
        resumes, place = self.recent.resumes(missing, restarts), np.arange(values.shape[1])
        is_warming = self.judges[0].ticks + place < self._spec.window
        if restarts is not None and self._spec.gap_ticks:
            is_warming &= ~restarts | (self.judges[0].ticks + place == 0)
        resumes &= ~is_warming
        parts = []
        for first, end in pairwise(sorted({0, *np.flatnonzero(resumes.any(axis=0)), len(place)})):
            self.recent.fill(resumes[:, first], values[:, first])
            breaks = None if restarts is None else (restarts & is_warming)[first:end]
            left_out = self.recent.left_out(missing[:, first:end], breaks)
            parts.append(self._ask_model(values[:, first:end], *left_out))
        return Scores._make(np.concatenate(each, axis=1) for each in zip(*parts, strict=True))

    def _ask_model(self, values: Floats, stale: Flags, blind: Flags | None) -> Scores:
        series = self.recent.extend(values if blind is None else np.nan_to_num(values, nan=ABSENT))
        score, by_graph, probabilities, contribution = self._scorer(series)
        if blind is not None:
            score[blind], contribution[blind] = np.nan, 0
        marked = self._marks.excuse(series, score, contribution)
        count, window = values.shape[1], self._spec.window
        ends = np.stack([series[:, row : row + count] for row in (0, window - 2, window - 1)], 2)
        return Scores(score, by_graph, probabilities, contribution, stale, marked, ends)

    def _judge(
        self, stream: int, ticks: Ticks, columns: Columns, rows: list[Row], ends: Floats
    ) -> None:
        """Step by step, with each row's anomaly after its ticks. The columns begin a tick early."""
        values, first, told = ticks.values[stream], 0, 0
        if self.judges and len(values):
            judge = self.judges[stream]
            is_new = np.ones(values.shape, bool) if ticks.is_new is None else ticks.is_new[stream]
            restarts = np.zeros(len(values), bool) if ticks.restarts is None else ticks.restarts
            gaps = restarts & (judge.ticks + np.arange(len(values)) > 0)
            slower = judge.expected.are_slower(values, is_new, gaps)
            steps = judge.gather(values, is_new, restarts, slower, columns.each(lambda a: a[1:]))
            flags = judge.has_news(is_new), restarts.tolist(), slower.tolist()
            for step in [*steps, None]:
                if (end := min(first + judge.ticks_to_step, len(values))) == first:
                    break
                part = columns.each(itemgetter(slice(first + 1, end + 1)))
                judge.label(part, *(each[first:end] for each in flags))
                judge.show_conditions(part, slice(len(part.score) - bool(step)))
                if step:
                    row = bisect_left(rows, end - 1, key=itemgetter(0))
                    self._tell(stream, columns, rows[told:row], ends)
                    is_alarming = self.events[stream].open is not None
                    judge.step(step, rows[told := row][2], is_alarming=is_alarming)
                    judge.show_conditions(part, slice(-1, None))
                first = end
        self._tell(stream, columns, rows[told:], ends)

    def _tell(self, stream: int, columns: Columns, rows: list[Row], ends: Floats) -> None:
        events = self.events[stream]
        for tick, is_own, moment in rows:
            if columns.label[tick + 1]:
                sizes = float(columns.score[tick + 1]), float(columns.threshold[tick + 1])
                readings = ends[tick] if is_own else None
                events.alarm(moment, *sizes, columns.contribution[tick + 1], readings)
            elif events.open or events.is_muted:
                events.calm(moment[0])

    def open_events(self) -> list[Event]:
        now = at("end", (self.rows - 1, None if np.isnan(self.time_s) else self.time_s))
        conditions = (event for judge in self.judges for event in judge.headlines.open)
        return [e for own in self.events for e in own.current()] + [
            replace(event, **now) for event in conditions
        ]

    def count(self, name: str) -> float:
        part, _, own = name.partition(".")
        parts = self._shared() | {prefix: each[0] for prefix, each in self._own()}
        return float(np.ravel(getattr(parts[part], own))[0])

    def part(self, name: str) -> NDArray[Any]:
        return np.asarray(self.state()[name][0])

    def _shared(self) -> dict[str, Any]:
        """The parts that serve all streams. Their arrays start with the streams' axis."""
        names = ("clock", "unwrap", "recent", "latest", "alarms")
        return {"stream": self} | {n: own for n in names if (own := getattr(self, n))}

    def _own(self) -> Iterator[tuple[str, list[Any]]]:
        """The parts that each stream has for itself."""
        yield "events", self.events
        yield "incidents", self.incidents
        if self.judges:
            yield "judge", self.judges
            for name in Judge.PARTS:
                yield name, [getattr(judge, name) for judge in self.judges]

    def state(self) -> Arrays:
        names, streams = self._spec.names, len(self.events)
        arrays = {
            f"{prefix}.{name}": own if own.ndim else own.repeat(streams)
            for prefix, part in self._shared().items()
            for name in part.STATE
            for own in [np.array(getattr(part, name))]
        }
        for prefix, parts in self._own():
            for name in parts[0].STATE:
                arrays[f"{prefix}.{name}"] = np.array([getattr(part, name) for part in parts])
        arrays["events.open"] = np.array([as_record(own.open, names) for own in self.events])
        if self.judges:
            headlines, slots = [judge.headlines for judge in self.judges], range(len(names))
            arrays["headlines.stuck"] = np.array([as_record(h.stuck, names) for h in headlines])
            for part in ("events", "dominant"):
                arrays[f"headlines.{part}"] = np.array(
                    [[as_record(getattr(h, part).get(i), names) for i in slots] for h in headlines]
                )
        return {name: own.reshape(streams, own.size // streams) for name, own in arrays.items()}

    def restore(self, arrays: Arrays) -> None:
        for prefix, part in self._shared().items():
            for name in part.STATE:
                _set(part, name, arrays[f"{prefix}.{name}"])
        for prefix, parts in self._own():
            for stream, part in enumerate(parts):
                for name in part.STATE:
                    _set(part, name, arrays[f"{prefix}.{name}"][stream])
        for stream, events in enumerate(self.events):
            events.open = self._events_in(arrays["events.open"], stream).get(0)
        for stream, judge in enumerate(self.judges):
            judge.headlines.stuck = self._events_in(arrays["headlines.stuck"], stream).get(0)
            judge.headlines.events = self._events_in(arrays["headlines.events"], stream)
            judge.headlines.dominant = self._events_in(arrays["headlines.dominant"], stream)
            judge.resume()

    def _events_in(self, records: Floats, stream: int) -> dict[int, Event]:
        each = enumerate(records[stream].reshape(-1, RECORD_SIZE).tolist())
        events = {
            slot: from_record(own, self._spec.names, stream, self._units) for slot, own in each
        }
        return {slot: event for slot, event in events.items() if event.is_open}


def _set(part: object, name: str, stored: NDArray[Any]) -> None:
    shape = np.shape(getattr(part, name))
    setattr(part, name, stored.reshape(shape).copy() if shape else stored.flat[0].item())
