"""One stream, from its scored ticks to thresholds, labels and conditions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats, Ints, places
from calad_runtime.engines.events import LEAST_SHARE, Event, Moment
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.reference.conditions import Conditions
from calad_runtime.engines.reference.events import Incidents
from calad_runtime.engines.reference.expected import Expected, Step, stands_still
from calad_runtime.engines.reference.headlines import Headlines
from calad_runtime.engines.reference.knowledge import HardLimits, Run
from calad_runtime.engines.reference.limits import Limits
from calad_runtime.engines.reference.plain import Plain
from calad_runtime.engines.reference.symptoms import Symptoms
from calad_runtime.engines.reference.thresholds import Labels, Thresholds
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.engines.tables import Tables
from calad_runtime.model.graph import Singles
from calad_runtime.model.ranges import STUCK_TICKS
from calad_runtime.model.signals import LEVEL, NONE, ROUGHNESS, STILLNESS
from calad_runtime.model.spec import Spec


class Gathered(NamedTuple):
    """One step."""

    signals: Step
    last: Floats  # its last tick
    means: Floats  # of each channel's contributions
    is_excused: bool  # a mark covers part of it, so it proves nothing
    is_settled: bool  # the machine ran throughout
    furthest: Floats  # past a hard limit


class Judge:
    """It gathers ticks into steps. A step's conditions count from its last tick on."""

    STATE = ("ticks", "values", "is_new", "sums", "is_excused", "usual_now")
    PARTS = (
        *("run", "expected", "limits", "plain", "hard", "symptoms"),
        *("conditions", "headlines", "thresholds", "labels"),
    )

    def __init__(
        self,
        stream: int,
        spec: Spec,
        tables: Tables,
        rule: AlarmRule,
        incidents: Incidents,
        marks: Marks,
    ) -> None:
        self._spec, self._tables, self._rule = spec, tables, rule
        self.expected, self.limits = Expected(tables), Limits(tables, rule)
        self.plain = Plain(tables, rule.strictness)
        self._incidents, self._marks = incidents, marks
        self.run, self.hard = Run(spec.known.running), HardLimits(tables)
        self.symptoms, self.ranked = Symptoms(tables), tables.ranked
        self.headlines = Headlines(stream, spec, tables, incidents, self.recognised)
        self.conditions = Conditions(
            spec.names, tables, self.limits, self.plain, self.hard, self.headlines, marks
        )
        self.thresholds = Thresholds(spec, tables.watched, rule)
        self.labels = Labels(spec.window, rule)
        self.ticks = 0
        self.values = np.zeros((tables.watched.step_ticks, len(spec.channels)))
        self.is_new = np.zeros(self.values.shape, bool)
        self.sums = np.zeros(len(spec.channels), np.float32)  # of contributions
        self.is_excused = False
        self.usual_now = np.zeros(len(spec.channels))  # what an anomaly holds each channel against

    @property
    def ticks_to_step(self) -> int:
        return len(self.values) - self.ticks % len(self.values)

    def gather(
        self, values: Floats, is_new: Flags, restarts: Flags, slower: Flags, columns: Columns
    ) -> list[Gathered]:
        """The steps that these ticks complete. Nothing in them depends on a verdict."""
        size, held = len(self.values), self.ticks % len(self.values)
        count = (held + len(values)) // size
        settled_ticks: Ints = self.run.settled_ticks(values)
        columns.marked[settled_ticks <= 0] = True
        unmarked = columns.contribution * ~columns.marked[:, None]
        sums = _by_step(self.sums, unmarked, held, size, np.add)
        excused = _by_step(np.array(self.is_excused), columns.marked, held, size, np.logical_or)
        gaps = _by_step(np.array(False), restarts, held, size, np.logical_or)
        self.sums, self.is_excused = sums[-1], bool(excused[-1])

        ticks, news = np.r_[self.values[:held], values], np.r_[self.is_new[:held], is_new]
        latest = np.arange(len(ticks))[-size:]
        self.values[latest % size], self.is_new[latest % size] = ticks[latest], news[latest]
        found: list[Gathered] = []
        if count:
            ticks, news = (own[: count * size].reshape(count, size, -1) for own in (ticks, news))
            steps = map(
                Step, *self.expected.steps(ticks, news, gaps, slower[size - held - 1 :: size])
            )
            means = sums.astype(np.float64) / size
            is_settled = settled_ticks[size - held - 1 :: size] >= size
            furthest = np.where(is_settled[:, None], self.hard.furthest(ticks), np.nan)
            found += map(Gathered, steps, ticks[:, -1], means, excused, is_settled, furthest)
        if gaps[-1]:
            self.expected.restart()
        return found

    def has_news(self, is_new: Flags) -> list[bool]:
        return list(np.asarray(is_new[:, self._tables.monitored].any(axis=1)).tolist())

    def label(self, columns: Columns, *flags: list[bool]) -> None:
        """Fills in the columns of one step's ticks. The flags are those of `Labels.judge`."""
        scores = columns.score.tolist()
        for tick in places(columns.marked):
            scores[tick] = 0.0
        thresholds = self.thresholds.of(columns.score, columns.contribution)
        numbers = range(self.ticks, self.ticks + len(scores))
        verdicts = map(self.labels.judge, numbers, scores, thresholds, *flags)
        columns.label[:], columns.threshold[:] = zip(*verdicts, strict=True)
        columns.drift[:] = self.thresholds.is_drifting
        self.ticks += len(scores)

    def show_conditions(self, columns: Columns, ticks: slice) -> None:
        if self.headlines.events or self.headlines.stuck:
            columns.condition[ticks] = True
        if self.conditions.is_marked:
            columns.marked[ticks] = True

    def step(self, step: Gathered, moment: Moment, *, is_alarming: bool) -> None:
        """`is_alarming`: an anomaly is open."""
        conditions, headlines, measured = self.conditions, self.headlines, step.signals.measured
        own = measured[:, : self._spec.own_count]
        is_still = step.is_settled and bool(stands_still(own[ROUGHNESS], own[STILLNESS]))
        gone_out, size = [], len(self.values)
        self.hard.step(step.furthest)
        if step.is_settled:
            age_steps = (moment[0] - self._incidents.first_row) / size
            is_open = is_alarming or bool(headlines.events)
            self.symptoms.step(measured, age_steps * is_open, self._marks.examples)
        # Rows that a stuck logger repeats say nothing of the machine.
        soon_stuck = headlines.stuck_steps + STUCK_TICKS >= self._tables.ranges.stuck_steps
        if not step.is_excused and not (is_still and soon_stuck):
            self.plain.step(measured[LEVEL])
            gone_out = self.limits.step(step.signals, self.labels.is_slower)
        if is_still or headlines.stuck_steps:
            is_accepted = conditions.is_within(0, "standstill", 1)
            headlines.watch_standstill(
                measured, step.last, is_still=is_still, is_accepted=is_accepted, moment=moment
            )
        conditions.step(gone_out, step.signals, step.last, moment, self.symptoms.means[0])
        self._keep_expected(step.signals, is_alarming or self.labels.raised)
        if self._rule.follows:
            has_condition = bool(headlines.events or headlines.stuck)
            self.thresholds.learn(
                step.means,
                (conditions.slot_of != NONE) & has_condition,
                is_explained=has_condition or conditions.is_marked,
            )

    def _keep_expected(self, step: Step, is_alarming: bool) -> None:
        """Each channel's relation, or else its own recent past."""
        first, levels = self._tables.first_signal, step.measured[LEVEL]
        is_judged = np.r_[~np.isnan(step.deviation) & (self.limits.sidelined_steps == 0), False]
        pull = 0 if is_alarming else np.nan_to_num(levels - self.usual_now)
        recent = self.usual_now + pull / self._tables.horizon_steps[0, 0]
        self.usual_now = np.where(is_judged[first], np.r_[step.expected, 0][first], recent)

    # The surroundings of an anomaly

    def condition_on(self, channel: int) -> Event | None:
        return self.headlines.stuck or self.headlines.events.get(self.conditions.slot_of[channel])

    def levelled(self, contribution: Singles) -> Singles:
        return self.thresholds.levelled(contribution)

    def is_gross(self, channel: int) -> bool:
        return self.plain.is_gross(channel)

    def matters(self, contribution: Singles, tick: Floats | None) -> bool:
        """Whether any channel that is to blame is off by what the engineer cares about."""
        for channel in places(contribution >= LEAST_SHARE * contribution.max()):
            measured, expected = (0, 0) if tick is None else self.against_expected(channel, tick)
            if self._tables.matters(channel, (measured - expected) / self._tables.scale[channel]):
                return True
        return False

    def recognised(self, event: Event) -> Event:
        channels = [self._spec.names.index(name) for name in event.channels]
        fault, likeness = self.symptoms.known(channels, self._marks.examples)
        return replace(event, fault=fault, likeness=likeness)

    def against_expected(self, channel: int, tick: Floats) -> tuple[float, float]:
        """`tick` holds the window's first values, those before its last, and its last.

        A counter is told by its rise.
        """
        first, before, value = tick[:, channel].tolist()
        if self._spec.counts(channel):
            return value - before, (before - first) / (self._spec.window - 2)
        tables, plain = self._tables, self.plain
        usual = plain.usual_level(channel) if plain.is_sudden[channel] else self.usual_now[channel]
        level = float((value - tables.centre[channel]) / tables.scale[channel])
        measured, expected = self.conditions.findings.in_users_units(channel, level, float(usual))
        if turn := float(tables.turn[channel]):
            measured = expected + (measured - expected + turn / 2) % turn - turn / 2
        return measured, expected

    def learn_from(self, peaks: Singles, *, is_repeat: bool) -> None:
        if self._rule.follows:
            is_accepted = np.array([self.conditions.has_bands(c) for c in range(len(peaks))])
            self.thresholds.learn_gain(peaks, is_accepted, is_repeat=is_repeat)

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
