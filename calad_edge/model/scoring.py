"""Tables through the runtime. `score`, `evaluate`, `report` and `benchmark` all come this way."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import Table, sampling_period_s
from calad_edge.model.summary import duration
from calad_runtime import Detector, Event, InputError, Result
from calad_runtime.arrays import Floats
from calad_runtime.backends.overlap import ahead
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.replay import on_ticks, steps_of
from calad_runtime.model.signals import LEVEL

CELLS_TOGETHER = 10_000_000
BLOCKS_AHEAD = 3
SLOWER_WINDOWS = 4


def model_values(detector: Detector, table: Table) -> Floats:
    values = table.select(detector.channels, {c.name: c.states for c in detector.spec.channels})
    return Codes(detector.spec).blank(values) if detector.spec.codes else values


def expected_values(detector: Detector, table: Table) -> Table:
    """Each row has those of its step. A channel that nothing is expected of is left out."""
    if not (spec := detector.spec).watched:
        raise InputError("This model has no expected values. Train it with the default preset.")
    replayed = on_ticks(spec, model_values(detector, table), table.times_s)
    expected = steps_of(spec, replayed).expected
    expected = np.vstack([expected, np.full(len(spec.names), np.nan)])  # for an unfinished step
    kept = sorted({own.target for own in spec.watched.each if own.kind == LEVEL})
    values = expected[:, kept][replayed.tick_of_row // spec.watched.step_ticks]
    return replace(table, names=tuple(spec.names[i] for i in kept), values=values, states={})


def _to_push(detector: Detector, table: Table) -> Floats:
    """Without a copy, where the table is in the model's order already."""
    is_ready = table.names == detector.channels and not table.states
    return table.values if is_ready else model_values(detector, table)


def score_table(detector: Detector, table: Table, notify: Notify) -> Result:
    scoring = Scoring(detector, notify)
    ((_, result),) = scoring.run([table])
    return replace(result, events=tuple(scoring.events))


def score_tables(
    detector: Detector, tables: Sequence[Table], notify: Notify
) -> Iterator[tuple[Scoring, Iterator[tuple[Table, Result]]]]:
    """For each machine, what `Scoring.run` gives. Several fill a GPU's batch together."""
    first = 0
    while first < len(tables):
        cells = np.cumsum([own.values.size for own in tables[first:]])
        some = tables[first : first + max(1, int(cells.searchsorted(CELLS_TOGETHER)))]
        values = [_to_push(detector, own) for own in some]
        results = detector.score_each(values, [own.times_s for own in some])
        for pair in zip(some, results, strict=True):
            yield (scoring := Scoring(detector, notify)), scoring.account([pair])
        first += len(some)


class Scoring:
    """One pass over a table that comes in blocks. It tells the user what the scores do not."""

    def __init__(self, detector: Detector, notify: Notify) -> None:
        self.detector, self._notify = detector, notify
        self.events: list[Event] = []
        self.rows = self.alarm_rows = 0
        self.zoned, self._slower_ticks = False, 0

    def run(
        self, blocks: Iterable[Table], *, overlaps: bool = False
    ) -> Iterator[tuple[Table, Result]]:
        """If it `overlaps` or has threads, one reads and one scores while the caller writes."""
        return self.account(self._pushed(blocks, overlaps or self.detector.scorer.threads > 1))

    def _pushed(self, blocks: Iterable[Table], in_thread: bool) -> Iterator[tuple[Table, Result]]:
        detector, stream = self.detector, self.detector.stream(history_rows=0)
        count = BLOCKS_AHEAD if in_thread else 1
        pairs = ((own, _to_push(detector, own)) for own in blocks)
        with closing(ahead(pairs, count, in_thread=in_thread)) as read:
            results = ((own, stream.push(values, own.times_s)) for own, values in read)
            yield from ahead(results, count, in_thread=in_thread)
        self.events += stream.open_events
        self._slower_ticks = stream.slower_ticks

    def account(self, results: Iterable[tuple[Table, Result]]) -> Iterator[tuple[Table, Result]]:
        """Passes them on, and tells the user what they do not."""
        detector, scored_rows, drift_rows = self.detector, 0, 0
        stale_rows, highest, last = np.zeros(detector.spec.own_count, int), 0.0, None
        for block, result in results:
            if last is None:
                self._compare_periods(block)
            last = block
            scored = ~np.isnan(result.score)
            self.events += result.events
            self.rows = self.rows + len(block)
            self.alarm_rows = self.alarm_rows + int(result.label.sum())
            scored_rows = scored_rows + int(scored.sum())
            drift_rows = drift_rows + int(result.drift.sum())
            stale_rows += result.stale[scored].sum(axis=0) if result.stale.any() else 0
            highest = max(highest, result.threshold.max(initial=0))
            yield block, result
        assert last is not None
        self.zoned = last.zoned
        for warning in (*last.warnings, *self._unseen_states(last)):
            self._notify(f"{last.source}: {warning}")
        if not scored_rows:
            raise InputError(
                f"Too few rows in {last.source}: "
                f"the model needs {detector.window} in a row, with values and "
                f"without a long gap, and the {self.rows:,} rows hold no such stretch. "
                "Give more data."
            )
        if stale := [
            f"{name} ({rows:,} rows)"
            for name, rows in zip(detector.channels, stale_rows, strict=False)
            if rows
        ]:
            self._notify(f"Stale, and left out of those scores: {listed(stale)}.")
        if self._slower_ticks > SLOWER_WINDOWS * detector.window:
            span = duration(self._slower_ticks * (detector.spec.period_s or 1))
            self._notify(
                f"The rate changed: for {span}, rows came slower than in training. Only larger "
                "faults show there. If this lasts, retrain."
            )
        if drift_rows and detector.spec.watched:
            self._notify(
                f"On {drift_rows:,} rows a lasting alarm raised the threshold of its channels. "
                "If that is the new normal, mark it or retrain."
            )
        elif drift_rows:
            self._notify(
                "Drift: "
                f"scores stayed high for long, so on {drift_rows:,} rows the threshold rose from "
                f"{detector.rule.base:.3g}, up to {highest:.3g}. "
                "If this is the new normal, retrain. "
                "If it is not, hold the threshold with --threshold fixed."
            )

    def _compare_periods(self, table: Table) -> None:
        trained_s = self.detector.spec.period_s
        found_s = sampling_period_s(table, table.columns_of(self.detector.channels))
        if trained_s and table.times_ns is None:
            self._notify(
                f"{table.source} has no times, so its rows are taken as {trained_s:g} s apart, as "
                "in training."
            )
        elif trained_s and found_s and not 0.9 < found_s / trained_s < 1.1:
            effect = (
                "one value per period is scored"
                if found_s < trained_s
                else "values are held between rows"
            )
            self._notify(
                f"The sampling period of {table.source} is {found_s:g} s, and the model's is "
                f"{trained_s:g} s, so {effect}. If this lasts, retrain with --period {found_s:g}."
            )

    def _unseen_states(self, table: Table) -> Iterator[str]:
        for channel, column in zip(
            self.detector.spec.channels, table.columns_of(self.detector.channels), strict=True
        ):
            known = {word.casefold() for word in channel.states}
            if known and (
                new := [
                    w
                    for w in table.states.get(table.names[column], ())
                    if w.casefold() not in known
                ]
            ):
                yield (
                    f"{channel.name!r} has states that training never saw, which count as one "
                    f"further state: {listed(new)}."
                )
