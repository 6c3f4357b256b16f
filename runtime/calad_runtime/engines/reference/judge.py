"""One stream, from its scored ticks to thresholds, labels and conditions."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.engines.events import Moment
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.reference.conditions import Conditions
from calad_runtime.engines.reference.events import Incidents
from calad_runtime.engines.reference.expected import Expected, Tables
from calad_runtime.engines.reference.limits import Limits
from calad_runtime.engines.reference.thresholds import Labels, Thresholds
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.model.spec import Spec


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
        self.is_excused = False  # a mark covers part of the step, so the step proves nothing

    @property
    def ticks_to_step(self) -> int:
        return len(self.values) - self.ticks % len(self.values)

    def take(self, values: Floats, is_new: Flags, restarts: Flags, columns: Columns) -> None:
        """Ticks of one step. It fills in the columns that follow from their scores."""
        place = slice(first := self.ticks % len(self.values), first + len(values))
        self.values[place], self.is_new[place] = values, is_new
        self.is_excused |= bool(columns.marked.any())
        unmarked = columns.contribution * ~columns.marked[:, None]
        self.sums += unmarked.sum(axis=0)
        np.maximum(self.peaks, unmarked.max(axis=0), out=self.peaks)
        if restarts.any():
            self.expected.restart()

        scores = np.where(columns.marked, 0, columns.score).tolist()
        thresholds = self.thresholds.of(columns.score, columns.contribution).tolist()
        news = np.asarray(is_new[:, self._tables.monitored].any(axis=1)).tolist()
        gaps = restarts.tolist()
        for i, score in enumerate(scores):
            columns.label[i], columns.threshold[i] = self.labels.judge(
                self.ticks + i, score, thresholds[i], has_news=news[i], follows_gap=gaps[i]
            )
        columns.drift[:] = self.thresholds.is_drifting
        self.ticks += len(values)

    def step(self, marks: Marks, moment: Moment) -> None:
        step = self.expected.step(self.values, self.is_new)
        gone_out = [] if self.is_excused else self.limits.step(step)
        conditions = self.conditions
        conditions.step(gone_out, self.expected.last, marks.bands, moment, self._incidents.tell)
        if self._rule.follows:
            self.thresholds.learn(
                self.sums.astype(np.float64) / len(self.values),
                self.peaks.astype(np.float64),
                has_condition=bool(conditions.events),
                is_marked=conditions.is_marked,
                has_bands=bool(marks.bands.any() or conditions.bands.any()),
            )
        self.sums[:] = self.peaks[:] = 0
        self.is_excused = False

    def resume(self) -> None:
        """After its state has been set."""
        if not self._rule.follows:
            self.limits.forget()
            self.thresholds.forget()
        self.thresholds.refresh()
