"""Learns what each channel should read, from the others and never from its own past."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from calad_edge.method.optimise import Progress
from calad_edge.scorer import selection
from calad_edge.scorer.habits import habit_of, range_relation
from calad_edge.scorer.limits import limits_of
from calad_edge.scorer.modes import flags_of, mode_relation
from calad_edge.scorer.steps import Steps
from calad_runtime.arrays import Floats, Ints
from calad_runtime.expectations import (
    NO_PARTNER,
    Expectations,
    Relation,
    Term,
)
from calad_runtime.spec import Channel

LEAST_STEPS = 40
SEARCHED_STEPS = 2500
SEARCHED_INPUTS = 40
OFFERED_INPUTS = 6
MOST_INPUTS = 4
MOST_TERMS = 20
MOST_UNEXPLAINED = 0.3  # of a channel's mean absolute deviation, on held-out data
CLOSE, HOPELESS = 0.1, 0.6  # the same: between them, other inputs are worth a try


class Trial(NamedTuple):
    terms: list[Term]
    columns: Floats
    measured: Floats
    unseen: Floats  # the held-out deviations
    unexplained: float


def learn_expectations(
    segments: Sequence[Floats], channels: Sequence[Channel], progress: Progress
) -> Expectations:
    columns = [np.concatenate([s[:, i] for s in segments]) for i in range(len(channels))]
    monitored = [i for i, channel in enumerate(channels) if channel.role == "monitored"]
    ranges = (range_relation(columns[i], channels[i], i) for i in monitored)
    relations = [relation for relation in ranges if relation]
    steps = Steps(segments, channels)
    if steps.settled.sum() >= LEAST_STEPS:
        search, flags = Search(steps), flags_of(steps, channels)
        for done, target in enumerate(monitored, 1):
            relations += sorted(search.opinions(target, monitored), key=lambda own: own.noise)
            relations += mode_relation(steps, target, flags)
            progress("Expected values", done, len(monitored))
    return Expectations(relations=tuple(relations), habits=tuple(map(habit_of, columns, channels)))


class Search:
    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        settled = np.flatnonzero(steps.settled)
        self._sample = settled[:: 1 + len(settled) // SEARCHED_STEPS]
        self._known = np.isfinite(steps.means)
        self._usable = [
            i
            for i, (own, known) in enumerate(zip(steps.means, self._known, strict=True))
            if known.mean() > 0.5 and np.ptp(own[known]) > 1e-6
        ]
        self._plain = {
            i: self._columns(steps.plain_terms(i), self._sample).astype(np.float32)
            for i in self._usable
        }

    def opinions(self, target: int, monitored: Sequence[int]) -> Iterator[Relation]:
        """The best relation; then one without its inputs, to tell which of the two fails."""
        others = [i for i in self._usable if i != target]
        if target in self._usable and (first := self._relation(target, others)):
            yield first
            if rivals := [i for i in first.inputs if i in monitored]:
                for banned in dict.fromkeys([tuple(rivals), (rivals[0],)]):
                    if second := self._relation(target, [i for i in others if i not in banned]):
                        yield second
                        break

    def _relation(self, target: int, allowed: list[int]) -> Relation | None:
        inputs = self._inputs(target, allowed)
        trial = self._try(target, inputs)
        if trial and CLOSE < trial.unexplained < HOPELESS:
            # Inputs are chosen by straight lines, so a fellow effect can hide a bent cause.
            others = self._inputs(target, [i for i in allowed if i != inputs[0]])
            again = self._try(target, others)
            trial = again if again and again.unexplained < trial.unexplained / 2 else trial
        if not trial or trial.unexplained > MOST_UNEXPLAINED:
            return None
        terms, columns, measured, unseen, _ = trial
        earlier = np.arange(len(measured)) < len(measured) // 2
        later = selection.residual(columns, measured, earlier)[~earlier]
        *weights, bias = selection.fit(columns, measured, np.ones_like(earlier)).tolist()
        terms = [self._weighted(*pair) for pair in zip(terms, weights, strict=True)]
        inputs = [i for t in terms for i in (t.channel, t.partner) if i != NO_PARTNER]
        return Relation(
            target=target,
            bias=bias,
            terms=tuple(terms),
            limits=limits_of(unseen, later),
            noise=max(float(np.abs(unseen).mean()), 1e-4),
            inputs=tuple(dict.fromkeys(inputs)),
        )

    def _try(self, target: int, inputs: list[int]) -> Trial | None:
        rows = np.flatnonzero(self._steps.settled & self._known[[target, *inputs]].all(axis=0))
        if (
            not inputs
            or len(rows) < LEAST_STEPS
            or not (terms := self._terms(target, inputs, rows))
        ):
            return None
        columns, measured = self._columns(terms, rows), self._steps.means[target, rows]
        unseen = selection.held_out(columns, measured)
        spread = max(float(np.abs(measured - np.median(measured)).mean()), 1e-12)
        return Trial(terms, columns, measured, unseen, float(np.abs(unseen).mean()) / spread)

    def _terms(self, target: int, inputs: list[int], rows: Ints) -> list[Term]:
        """Chosen twice: the second time without the steps that the first choice finds faulty."""
        rows = rows[:: 1 + len(rows) // SEARCHED_STEPS]
        offered = self._steps.all_terms(inputs)
        reads = np.array([[i in (t.channel, t.partner) for i in inputs] for t in offered])
        columns, measured = self._columns(offered, rows), self._steps.means[target, rows]
        sizes = {"most": min(MOST_TERMS, len(rows) // 20), "most_inputs": MOST_INPUTS}
        picked = selection.select(columns, measured, reads, **sizes)
        miss = np.abs(selection.residual(columns[picked], measured, np.ones(len(rows), bool)))
        if picked and miss.max() > 2 * selection.HUBER * miss.mean():
            sound = miss <= selection.HUBER * miss.mean()
            picked = selection.select(columns[:, sound], measured[sound], reads, **sizes)
        return [offered[i] for i in picked]

    def _inputs(self, target: int, allowed: list[int]) -> list[int]:
        known = self._known[target, self._sample]
        measured = self._steps.means[target, self._sample][known]
        if not allowed or len(measured) < LEAST_STEPS:
            return []
        if len(allowed) > SEARCHED_INPUTS:
            own = self._plain[target][0]
            likeness = [
                (np.abs(rows @ own) / (np.linalg.norm(rows, axis=1) + 1e-9)).max()
                for rows in (self._plain[i][::3] for i in allowed)
            ]
            allowed = [allowed[i] for i in np.argsort(likeness)[-SEARCHED_INPUTS:]]
        owners = np.repeat(allowed, len(self._steps.rates))
        columns = np.vstack([self._plain[i] for i in allowed])[:, known].astype(np.float64)
        best = selection.ranked(
            columns, measured, owners[:, None] == allowed, OFFERED_INPUTS, 0.005
        )
        return list(dict.fromkeys(owners[list(islice(best, 3 * OFFERED_INPUTS))].tolist()))

    def _columns(self, terms: Sequence[Term], rows: Ints) -> Floats:
        return np.array([self._steps.lagged(term)[rows] for term in terms])

    def _weighted(self, term: Term, weight: float) -> Term:
        values = self._steps.unlagged(term)
        centre = float(np.nanmean(values))
        spread = float(np.nanmax(np.abs(values - centre)))
        return term._replace(weight=weight, centre=centre, spread=spread)
