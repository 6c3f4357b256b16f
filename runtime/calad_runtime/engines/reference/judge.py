"""One stream, from its scored ticks to thresholds, labels and conditions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats, places
from calad_runtime.engines.events import Moment
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.reference.conditions import Conditions
from calad_runtime.engines.reference.events import Incidents
from calad_runtime.engines.reference.expected import Expected, Step, Tables
from calad_runtime.engines.reference.limits import Limits
from calad_runtime.engines.reference.thresholds import Labels, Thresholds
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.model.spec import Spec


class Gathered(NamedTuple):
    """One step."""

    signals: Step
    last: Floats  # its last tick
    means: Floats  # of each channel's contributions
    peaks: Floats
    is_excused: bool  # a mark covers part of it, so it proves nothing


class Judge:
    """It gathers ticks into steps. A step's conditions count from its last tick on."""

    STATE = ("ticks", "values", "is_new", "sums", "peaks", "is_excused")

    def __init__(
        self, stream: int, spec: Spec, tables: Tables, rule: AlarmRule, incidents: Incidents
    ) -> None:
        self._tables, self._rule, self._incidents = tables, rule, incidents
        self.expected, self.limits = Expected(tables), Limits(tables, rule)
        self.conditions = Conditions(stream, spec.names, tables, self.limits)
        self.thresholds = Thresholds(spec, tables.watched, rule)
        self.labels = Labels(spec.window, rule)
        self.ticks = 0
        self.values = np.zeros((tables.watched.step_ticks, len(spec.channels)))
        self.is_new = np.zeros(self.values.shape, bool)
        self.sums, self.peaks = np.zeros((2, len(spec.channels)), np.float32)  # of contributions
        self.is_excused = False

    @property
    def ticks_to_step(self) -> int:
        return len(self.values) - self.ticks % len(self.values)

    def gather(
        self, values: Floats, is_new: Flags, restarts: Flags, columns: Columns
    ) -> list[Gathered]:
        """The steps that these ticks complete. Nothing in them depends on a verdict."""
        size, held = len(self.values), self.ticks % len(self.values)
        count = (held + len(values)) // size
        unmarked = columns.contribution * ~columns.marked[:, None]
        sums, peaks = (
            _by_step(own, unmarked, held, size, how)
            for own, how in ((self.sums, np.add), (self.peaks, np.maximum))
        )
        excused = _by_step(np.array(self.is_excused), columns.marked, held, size, np.logical_or)
        gaps = _by_step(np.array(False), restarts, held, size, np.logical_or)
        self.sums, self.peaks, self.is_excused = sums[-1], peaks[-1], bool(excused[-1])

        ticks, news = np.r_[self.values[:held], values], np.r_[self.is_new[:held], is_new]
        latest = np.arange(len(ticks))[-size:]
        self.values[latest % size], self.is_new[latest % size] = ticks[latest], news[latest]
        found: list[Gathered] = []
        if count:
            ticks, news = (own[: count * size].reshape(count, size, -1) for own in (ticks, news))
            steps = map(Step, *self.expected.steps(ticks, news, gaps))
            means = sums.astype(np.float64) / size
            found += map(Gathered, steps, ticks[:, -1], means, peaks.astype(np.float64), excused)
        if gaps[-1]:
            self.expected.restart()
        return found

    def has_news(self, is_new: Flags) -> list[bool]:
        return list(np.asarray(is_new[:, self._tables.monitored].any(axis=1)).tolist())

    def label(self, columns: Columns, has_news: list[bool], follows_gap: list[bool]) -> None:
        """Ticks of one step. It fills in the columns that follow from their scores."""
        scores = columns.score.tolist()
        for tick in places(columns.marked):
            scores[tick] = 0.0
        thresholds = self.thresholds.of(columns.score, columns.contribution)
        numbers = range(self.ticks, self.ticks + len(scores))
        verdicts = map(self.labels.judge, numbers, scores, thresholds, has_news, follows_gap)
        columns.label[:], columns.threshold[:] = zip(*verdicts, strict=True)
        columns.drift[:] = self.thresholds.is_drifting
        self.ticks += len(scores)

    def show_conditions(self, columns: Columns, ticks: slice) -> None:
        if self.conditions.events:
            columns.condition[ticks] = True
        if self.conditions.is_marked:
            columns.marked[ticks] = True

    def step(self, step: Gathered, marks: Marks, moment: Moment) -> None:
        gone_out = [] if step.is_excused else self.limits.step(step.signals)
        conditions = self.conditions
        conditions.step(gone_out, step.last, marks.bands, moment, self._incidents.tell)
        if self._rule.follows:
            self.thresholds.learn(
                step.means,
                step.peaks,
                has_condition=bool(conditions.events),
                is_marked=conditions.is_marked,
                has_bands=bool(np.count_nonzero(marks.bands) or np.count_nonzero(conditions.bands)),
            )

    def resume(self) -> None:
        """After its state has been set."""
        if not self._rule.follows:
            self.limits.forget()
            self.thresholds.forget()
        self.thresholds.refresh()


def _by_step(
    so_far: NDArray[Any], ticks: NDArray[Any], held: int, size: int, how: np.ufunc
) -> NDArray[Any]:
    """Reduces each step. The first has `held` ticks already; the last is left unfinished."""
    padded = np.zeros((((held + len(ticks)) // size + 1) * size, *ticks.shape[1:]), ticks.dtype)
    padded[0] = so_far
    padded[held : held + len(ticks)] = ticks
    return np.asarray(how.reduce(padded.reshape(-1, size, *ticks.shape[1:]), axis=1))
