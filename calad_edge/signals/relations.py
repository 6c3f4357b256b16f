"""Learns what a signal should be from a few other channels, and never from its own past."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from calad_edge.signals.selection import Fit, ranked, typical
from calad_edge.signals.steps import Steps
from calad_runtime.arrays import Floats, Ints
from calad_runtime.model.signals import NO_PARTNER, UNBOUNDED, Term
from calad_runtime.model.spec import ABSENT

SEARCHED_STEPS, SEARCHED_INPUTS = 4000, 24
STEPS_PER_TERM = 20
FIRST_TERMS, FIRST_TOLL, TOLL = 14, 0.005, 0.03
CLOSE, TELLING, HOPELESS = (
    0.05,
    0.2,
    0.7,
)  # of a channel's spread: what a relation leaves unexplained
LEAST_MODE_STEPS, RESTING = 50, 0.1  # of its deviation, is all that it moves in that mode
LEAST_KNOWN = 0.7  # of the target's steps, for a channel to be an input


class Relation(NamedTuple):
    bias: float
    terms: tuple[Term, ...]
    held_out: Floats  # the deviation at each step, or NaN

    @property
    def error(self) -> float:
        return typical(self.held_out[~np.isnan(self.held_out)])


class Reach(NamedTuple):
    terms: int
    inputs: int
    lags: int
    products: bool


OF_LEVEL, OF_ROUGHNESS = Reach(20, 4, 5, products=True), Reach(8, 3, 2, products=False)
OF_OTHERS = Reach(8, 3, 4, products=False)


def relation(steps: Steps, target: Floats, allowed: Sequence[int], reach: Reach) -> Relation:
    """Without a useful input, it is a constant."""
    rows = np.flatnonzero(~np.isnan(target) & steps.is_settled)
    sample = rows[:: 1 + len(rows) // SEARCHED_STEPS]
    terms = _terms(steps, target, _inputs(steps, target, allowed, reach, sample), reach, sample)
    return refitted(steps, target, terms)


def refitted(steps: Steps, target: Floats, terms: Sequence[Term]) -> Relation:
    """The terms' weights, and the deviations of each stretch from a fit on the others."""
    rows = np.flatnonzero(~np.isnan(target) & steps.is_settled)
    rows = _known(steps, rows, [i for term in terms for i in (term.channel, term.partner)])
    columns, trust = _columns(steps, terms, rows), np.ones(len(rows))
    for _ in range(3):
        trust = (fit := Fit(columns, target[rows], trust)).trust(len(terms))
    held_out = np.full(len(target), np.nan)
    held_out[rows] = fit.held_out(len(terms))
    bias, *weights = fit.weights(len(terms)).tolist()
    weighted = (_weighted(steps, *pair) for pair in zip(terms, weights, strict=True))
    return Relation(bias, tuple(sorted(weighted)), held_out)


def level_relations(
    steps: Steps, target: Floats, allowed: Sequence[int], context: Sequence[int]
) -> list[Relation]:
    """The best one; and what the commands alone say, which no faulty sensor can mislead."""
    spread = typical((known := target[~np.isnan(target)]) - np.median(known))
    best = relation(steps, target, allowed, OF_LEVEL)
    if best.terms and CLOSE < best.error / (spread + 1e-12) < HOPELESS:
        # Inputs are chosen one by one, so a fellow effect can hide the causes.
        inputs = {term.channel for term in best.terms}
        again = relation(
            steps, target, [i for i in allowed if i not in inputs or i in context], OF_LEVEL
        )
        best = again if again.error < best.error / 2 else best
    if not context or all(term.channel in context for term in best.terms):
        return [best]
    commanded = relation(steps, target, context, OF_LEVEL)
    return [best, commanded] if commanded.error < TELLING * spread else [best]


def other_opinions(
    steps: Steps,
    target: Floats,
    known: Sequence[Relation],
    allowed: Sequence[int],
    context: Sequence[int],
) -> Iterator[Relation]:
    """Up to two more, so that whichever one sensor fails, some relation does not read it."""
    spread = typical((values := target[~np.isnan(target)]) - np.median(values))
    shared = set.intersection(*map(_inputs_of, known)) - set(context)
    weightiest = {max(shared, key=partial(_weight_in, known[0]))} if shared else set()
    for left_out in (weightiest, shared):
        if not (left_out := left_out & shared):
            return
        other = relation(steps, target, [i for i in allowed if i not in left_out], OF_OTHERS)
        shared = shared & _inputs_of(other) if other.terms else shared - left_out
        if other.terms and other.error < HOPELESS * spread:
            yield other


def _inputs_of(found: Relation) -> set[int]:
    return {i for term in found.terms for i in (term.channel, term.partner)} - {NO_PARTNER}


def _weight_in(found: Relation, channel: int) -> float:
    return abs(sum(term.weight for term in found.terms if term.channel == channel))


def mode_relations(steps: Steps, target: int, context: Sequence[int]) -> list[Relation]:
    """One or none: a channel that rests while a flag has one value, as a flow does while off."""
    level = steps.level[target]
    for flag in (i for i in context if len(steps.shapes(i)) == 1):
        ends = float(np.nanmin(steps.means[flag])), float(np.nanmax(steps.means[flag]))
        for mode, other in (ends, ends[::-1]) if ends[0] < ends[1] else ():
            share = (steps.means[flag] - other) / (mode - other)  # of each step, in that mode
            inside = level[(share > 0.999) & ~np.isnan(level)]
            if len(inside) < LEAST_MODE_STEPS or inside.std() > RESTING * np.nanstd(level):
                continue
            # Expected is level + (rest - level) * share, multiplied out.
            rest, slope = float(np.median(inside)), 1 / (mode - other)
            line = Term(target, -UNBOUNDED, UNBOUNDED, NO_PARTNER, 1.0, 1 + other * slope)
            terms = (
                line,
                line._replace(partner=flag, weight=-slope),
                line._replace(channel=flag, weight=rest * slope),
            )
            return [Relation(-rest * other * slope, terms, (level - rest) * share)]
    return []


def angle_relation(steps: Steps, target: int, circles: dict[int, float]) -> Relation:
    """An angle is another one plus an offset, or a constant. `circles` are turns in scale units."""

    def against(other: int | None) -> Relation:
        circle, terms = circles[target], ()
        gap = steps.level[target]
        if other is not None:
            weight = circle / circles[other]
            terms = (Term(other, -ABSENT, ABSENT, NO_PARTNER, 1.0, weight),)  # type: ignore[assignment]
            gap = gap - weight * steps.means[other]
        phase = np.angle(np.nansum(np.exp(2j * np.pi * gap / circle)))
        bias = float(phase * circle / (2 * np.pi))
        return Relation(bias, terms, (gap - bias + circle / 2) % circle - circle / 2)

    others = [other for other in circles if other != target and steps.is_known[other].any()]
    tried = map(against, [None, *others])
    return min(tried, key=lambda own: typical(np.nan_to_num(own.held_out, nan=circles[target])))


def _inputs(
    steps: Steps, target: Floats, allowed: Sequence[int], reach: Reach, rows: Ints
) -> list[int]:
    """A first look, with few lags, for the channels that are worth a closer one."""
    allowed = [i for i in allowed if steps.is_known[i, rows].mean() > LEAST_KNOWN]
    rates, trust = steps.rates[: reach.lags : 2], np.ones(len(rows))
    if len(allowed) > SEARCHED_INPUTS:
        lines = [Term(*steps.shapes(i)[0], rate) for i in allowed for rate in rates]
        few = rows[:: 1 + len(rows) // 1000]
        columns = _columns(steps, lines, few)
        likeness = np.abs(columns @ (target[few] - target[few].mean()))
        likeness = likeness / (np.linalg.norm(columns, axis=1) + 1e-9)
        best = np.argsort(likeness.reshape(len(allowed), -1).max(axis=1))[-SEARCHED_INPUTS:]
        allowed = [allowed[i] for i in best]
    offer = steps.offer(allowed, rates, products=False)
    most = FIRST_TERMS, reach.inputs + 1
    chosen = _chosen(steps, target, offer, rows, trust, most, FIRST_TOLL)
    return list(dict.fromkeys(term.channel for term in chosen))


def _terms(steps: Steps, target: Floats, inputs: list[int], reach: Reach, rows: Ints) -> list[Term]:
    """Chosen twice: the second time with little trust in what the first finds faulty."""
    rows = _known(steps, rows, inputs)
    offer = steps.offer(inputs, steps.rates[: reach.lags], products=reach.products)
    most, trust = (min(reach.terms, len(rows) // STEPS_PER_TERM), reach.inputs), np.ones(len(rows))
    terms: list[Term] = []
    for _ in range(2 if offer and most[0] else 0):
        terms = _chosen(steps, target, offer, rows, trust, most, TOLL)
        fit = Fit(_columns(steps, terms, rows), target[rows], trust)
        terms = terms[: fit.useful_count()]
        trust = fit.trust(len(terms))
    return terms


def _chosen(
    steps: Steps,
    target: Floats,
    offer: list[Term],
    rows: Ints,
    trust: Floats,
    most: tuple[int, int],
    toll: float,
) -> list[Term]:
    if not offer:
        return []
    read = np.array([(term.channel, term.partner) for term in offer])
    reads = (read[:, :, None] == np.unique(read[:, 0])).any(axis=1)
    order = ranked(_columns(steps, offer, rows), target[rows], trust, reads, most, toll)
    return [offer[i] for i in order]


def _known(steps: Steps, rows: Ints, inputs: Sequence[int]) -> Ints:
    return rows[steps.is_known[[i for i in inputs if i != NO_PARTNER]][:, rows].all(axis=0)]


def _columns(steps: Steps, terms: Sequence[Term], rows: Ints) -> Floats:
    columns = np.array([steps.lagged(term)[rows] for term in terms], np.float64)
    return columns.reshape(len(terms), len(rows))


def _weighted(steps: Steps, term: Term, weight: float) -> Term:
    centre, spread = np.nanmean(steps.unlagged(term)), np.abs(steps.lagged(term)).max()
    return term._replace(weight=weight, centre=float(centre), spread=float(spread))
