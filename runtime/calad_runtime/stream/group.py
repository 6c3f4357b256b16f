"""Streams that tick together. Every score takes this path: clock, window, model, slow path, event.

Along it, `count_nonzero` stands for `any` and `maximum` for `clip`: on one row they cost a third.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.interface import Singles
from calad_runtime.backends.native import Core, Native
from calad_runtime.files import Arrays
from calad_runtime.spec import ABSENT, LARGEST_VALUE, Spec
from calad_runtime.stream.alarms import AlarmRule, Alarms, Labels
from calad_runtime.stream.clock import Clock, Ticks
from calad_runtime.stream.codes import Codes
from calad_runtime.stream.conditions import Moment
from calad_runtime.stream.events import Event, Events, event_from
from calad_runtime.stream.history import History
from calad_runtime.stream.marks import Marks
from calad_runtime.stream.native_slow import NativeSlowPath
from calad_runtime.stream.recent import Recent
from calad_runtime.stream.slow import SlowPath
from calad_runtime.stream.windows import WindowScorer

BLOCK_WINDOWS = 1536  # worked on at one time, unless a GPU takes more


class Columns(NamedTuple):
    """The results of ticks. Each starts with (streams, ticks); `Result` explains them."""

    score: Singles
    label: Flags
    threshold: Singles
    drift: Flags
    marked: Flags
    contribution: Singles
    stale: Flags
    condition: Flags

    def each(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Columns:
        return Columns._make(map(change, self))


class Scores(NamedTuple):
    """What the model says of ticks, before any rule."""

    score: Singles
    by_graph: NDArray[np.int32]
    probabilities: Singles
    contribution: Singles
    stale: Flags
    marked: Flags


class Group:
    def __init__(
        self,
        streams: int,
        spec: Spec,
        scorer: WindowScorer,
        rule: AlarmRule,
        marks: Marks,
        core: Core | None = None,
    ) -> None:
        self._spec, self._scorer, self._rule, self._marks = spec, scorer, rule, marks
        self._block_rows = max(1, max(BLOCK_WINDOWS, scorer.backend.batch_windows) // streams)
        self._by_argmax = spec.label_rule == "argmax" and rule.follows and rule.sensitivity == 1
        self.clock = Clock.of(spec, streams)
        self.recent = Recent(streams, spec)
        self.slow: SlowPath | None = None
        if rule.tables is None:
            self.alarms = Alarms(streams, rule)
        else:
            self.alarms = self._labels = Labels(streams, rule, spec.window)
            given = streams, spec.names, rule, marks.accepts
            self.slow = NativeSlowPath(core, *given) if core else SlowPath(*given)
        self._native = (
            scorer.backend if streams == 1 and isinstance(scorer.backend, Native) else None
        )
        self._codes = Codes(spec) if spec.codes else None
        self.events = Events(streams, spec.names)
        self.rows = 0
        self.history: History | None = None
        self._time_s: float | None = None  # of the latest row
        shape = (streams, 1, len(spec.channels))
        no = np.zeros(shape[:2], bool)
        self.latest = Columns(
            score=np.full(no.shape, np.nan, np.float32),
            label=no,
            threshold=np.full(no.shape, rule.base),
            drift=no,
            marked=no,
            contribution=np.zeros(shape, np.float32),
            stale=np.ones(shape, bool),
            condition=no,
        )

    def advance(
        self, values: Floats, times_s: Floats | None
    ) -> tuple[Columns, list[Event], list[Event]]:
        """Take (streams, rows, channels). Returns the columns, and the closed and opened events."""
        rows, step = values.shape[1], self._block_rows
        if 0 < rows <= step:
            return self._advance(values, times_s)
        columns = self.latest.each(lambda a: np.zeros((len(a), rows, *a.shape[2:]), a.dtype))
        closed, opened = [], []
        for block in self._blocks(rows):
            parts, now_closed, now_opened = self._advance(
                values[:, block], None if times_s is None else times_s[block]
            )
            closed += now_closed
            opened += now_opened
            for column, part in zip(columns, parts, strict=True):
                if column is not columns.stale or part.any():  # untouched memory costs nothing
                    column[:, block] = part
        return columns, closed, opened

    def _blocks(self, rows: int) -> Iterator[slice]:
        """The warm-up and the last odd rows stand apart, so that all between can be cut at once."""
        first = min(max(self._spec.window - self.rows, 0), rows)
        end = rows - (rows - first) % min(self._scorer.backend.profile.windows, self._block_rows)
        edges = sorted({0, *range(first, end, self._block_rows), end, rows})
        return starmap(slice, pairwise(edges))

    def _advance(
        self, values: Floats, times_s: Floats | None
    ) -> tuple[Columns, list[Event], list[Event]]:
        known = self._codes.blank(values) if self._codes else values
        pieces = self._cut(known) if known.shape[1] > self._spec.window else None
        ticks = self.clock.advance(known, times_s, is_finite=pieces is not None)
        if self.history:
            self._remember(self.history, values[0], times_s, ticks)

        def moment_of(tick: int) -> Moment:
            row = tick if ticks.of_row is None else int(np.searchsorted(ticks.of_row, tick))
            return self.rows + row, None if times_s is None else float(times_s[row])

        columns = (
            self._judge(ticks, pieces if ticks.values is known else None, moment_of)
            if ticks.values.shape[1]
            else self.latest.each(lambda a: a[:, :0])
        )
        if ticks.of_row is not None:  # a row that brings no tick repeats the result before it
            pairs = zip(self.latest, columns, strict=True)
            columns = Columns._make(
                np.concatenate(pair, axis=1)[:, ticks.of_row + 1] for pair in pairs
            )
        latest = columns if values.shape[1] == 1 else columns.each(lambda a: a[:, -1:])
        self.latest = Columns._make([column.copy() for column in latest])
        opened, closed = self.events.update(
            self.rows,
            times_s,
            columns.label,
            columns.score,
            columns.threshold,
            columns.contribution,
        )
        if self.slow:
            opened += [event for event in self.slow.news if event.is_open]
            closed += [event for event in self.slow.news if not event.is_open]
            self.slow.news = []
            opened.sort(key=lambda event: (event.start_row, event.stream))
            closed.sort(key=lambda event: (event.closed_row, event.stream, event.kind))
        self.rows += values.shape[1]
        self._time_s = None if times_s is None else float(times_s[-1])
        return columns, closed, opened

    def _remember(
        self, history: History, values: Floats, times_s: Floats | None, ticks: Ticks
    ) -> None:
        rows = np.arange(len(values))
        if ticks.of_row is not None:
            rows = np.flatnonzero(np.diff(ticks.of_row, prepend=-1))
            values = ticks.values[0, ticks.of_row[rows]]
            times_s = None if times_s is None else times_s[rows]
        history.add(self.rows + rows, times_s, values)

    def open_events(self) -> list[Event]:
        conditions = [e for own in self.slow.conditions for e in own.open] if self.slow else []
        return [
            *map(self.events.current, self.events.open),
            *(replace(e, end_row=self.rows - 1, end_s=self._time_s) for e in conditions),
        ]

    def _cut(self, values: Floats) -> Singles | None:
        """The usual long case, where numpy's passes would cost more than a GPU's arithmetic."""
        if len(values) == 1 and self.recent.is_whole and not self._marks:
            return self._scorer.cut(self.recent.lead[0], values[0])
        return None

    def _judge(
        self, ticks: Ticks, pieces: Singles | None, moment_of: Callable[[int], Moment]
    ) -> Columns:
        values = ticks.values
        if pieces is None:
            values = np.minimum(np.maximum(values, -LARGEST_VALUE), LARGEST_VALUE)
        is_plain = values.shape[1] == 1 and self.recent.is_whole and ticks.restarts is None
        if (
            is_plain
            and self._native
            and self._native.core
            and not self._marks
            and not np.count_nonzero(stale := np.isnan(values))
        ):
            return self._judge_one(values, stale, moment_of(0))
        score, by_graph, probabilities, contribution, stale, marked = (
            self._score(values, ticks.restarts)
            if pieces is None
            else self._score_cut(values, pieces)
        )
        alarming = np.where(marked, np.float32(0), score) if self._marks else score
        drift = condition = np.zeros(score.shape, bool)
        if self._by_argmax:  # equation 12, and the score at which it would tip
            label = (by_graph == 1) & (alarming > 0)
            threshold = 1 - probabilities[..., 1:].max(axis=-1)
            return Columns(
                score, label, threshold, drift, marked, contribution, stale, condition.copy()
            )
        if self.slow:
            unmarked = contribution * ~marked[..., None] if self._marks else contribution
            threshold, drift, condition, accepted = self.slow.advance(
                values, ticks.restarts, score, unmarked, moment_of
            )
            marked |= accepted
            label, threshold = self._labels.judge(alarming, threshold)
        else:
            threshold = self.alarms.thresholds(alarming)
            drift = threshold > self._rule.base
            label = self.alarms.labels(alarming, threshold)
        return Columns(score, label, threshold, drift, marked, contribution, stale, condition)

    def _judge_one(self, values: Floats, stale: Flags, moment: Moment) -> Columns:
        """The usual live case, where the calls on the way would cost more than the arithmetic."""
        assert isinstance(self.slow, NativeSlowPath)
        numbers, flags = self.slow.push(self.recent.extend(values), moment)
        score = numbers[:, :1]
        label, threshold = self._labels.judge(score, numbers[:, 1:2])
        return Columns(
            score,
            label,
            threshold,
            flags[:, :1],
            flags[:, 2:],
            numbers[:, None, 2:],
            stale,
            flags[:, 1:2],
        )

    def _score_cut(self, values: Floats, pieces: Singles) -> Scores:
        self.recent.skip(values)
        stale, marked = np.zeros(values.shape, bool), np.zeros(values.shape[:2], bool)
        return Scores(*self._scorer.score_pieces(pieces), stale, marked)

    def _score(self, values: Floats, restarts: Flags | None) -> Scores:
        missing = np.isnan(values)
        if self.recent.is_whole and restarts is None and not np.count_nonzero(missing):
            return self._ask_model(values, missing, None)
        if self.slow is None:
            return self._ask_model(values, *self.recent.left_out(missing, restarts))
        # A stream's first window is real. Later, a start is scored from its first tick.
        resumes = self.recent.resumes(missing, restarts)
        warming_ticks = max(0, self._spec.window - self.slow.ticks)
        resumes[:, :warming_ticks] = False
        if restarts is not None:
            restarts = restarts & (np.arange(len(restarts)) < warming_ticks)
        parts = []
        for first, end in pairwise(
            sorted({0, *np.flatnonzero(resumes.any(axis=0)), values.shape[1]})
        ):
            self.recent.fill(resumes[:, first], values[:, first])
            left_out = self.recent.left_out(
                missing[:, first:end], None if restarts is None else restarts[first:end]
            )
            parts.append(self._ask_model(values[:, first:end], *left_out))
        return Scores._make(np.concatenate(each, axis=1) for each in zip(*parts, strict=True))

    def _ask_model(self, values: Floats, stale: Flags, blind: Flags | None) -> Scores:
        series = self.recent.extend(values if blind is None else np.nan_to_num(values, nan=ABSENT))
        score, by_graph, probabilities, contribution = self._scorer(series)
        if blind is not None:
            score[blind], contribution[blind] = np.nan, 0
        marked = self._marks.excuse(series, score, contribution)
        return Scores(score, by_graph, probabilities, contribution, stale, marked)

    def _attributes(self) -> Iterator[tuple[str, Any, str]]:
        """All that is saved as it is: its name in the file, its owner and its name there."""
        yield "present_ticks", self.recent, "present_ticks"
        yield "blame", self.events, "blame"
        yield from ((name, self.clock, name) for name in self.clock.saved)
        yield from ((name, self.alarms, name) for name in self.alarms.STATE)
        for prefix, part in self.slow.parts() if self.slow else ():
            yield from ((f"{prefix}.{name}", part, name) for name in part.STATE)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        arrays: Arrays = {
            key: np.asarray(getattr(part, name)) for key, part, name in self._attributes()
        }
        arrays |= {f"latest.{name}": array for name, array in self.latest._asdict().items()}
        header = {"rows": self.rows, "events": [asdict(e) for e in self.events.open.values()]}
        if self.slow:
            header |= {"episodes": self.slow.episodes(), "time_s": self._time_s}
        return header, arrays | {"lead": self.recent.lead}

    def restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        arrays = {"latest.condition": self.latest.condition, **arrays}  # format 1 has none
        for name, fresh in self.state()[1].items():
            if (arrays[name].shape, arrays[name].dtype) != (fresh.shape, fresh.dtype):
                raise ValueError(f"{name} does not fit the model")
        for key, part, name in self._attributes():
            setattr(part, name, arrays[key] if arrays[key].ndim else arrays[key].item())
        self.recent.lead[:], self.recent.is_whole = arrays["lead"], False
        self.latest = Columns._make(arrays[f"latest.{name}"] for name in Columns._fields)
        self.rows = int(header["rows"])
        self.events.open = {e["stream"]: event_from(e) for e in header["events"]}
        if self.slow:
            self._labels.is_quiet = False
            self.slow.resume(header["episodes"])
            self._time_s = header["time_s"]
