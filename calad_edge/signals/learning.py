"""From training data to signals: relations, then what to distrust, then limits from the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calad_edge.data.ticks import TrainingData
from calad_edge.method.optimise import Progress
from calad_edge.signals import distrust
from calad_edge.signals.limits import BRIEF_HORIZONS, BRIEF_LEEWAY, horizons_for, limits_of
from calad_edge.signals.ranges import learn_ranges
from calad_edge.signals.relations import (
    OF_ROUGHNESS,
    Relation,
    angle_relation,
    level_relations,
    mode_relations,
    other_opinions,
    relation,
)
from calad_edge.signals.selection import typical
from calad_edge.signals.steps import Steps
from calad_edge.signals.wear import Wear, wear_in
from calad_runtime.arrays import Flags, Floats
from calad_runtime.model.budget import MONTH_ROWS, MONTH_S
from calad_runtime.model.ranges import Ranges
from calad_runtime.model.signals import (
    LEVEL,
    ROUGHNESS,
    SLEW,
    STILLNESS,
    TRUSTED_BEYOND,
    Manner,
    Signal,
    Signals,
    horizon_steps,
    still_steps,
)
from calad_runtime.model.spec import ABSENT, Channel

LEAST_STEPS = 20
# Smaller changes are no news to an engineer: of level, in spreads; of roughness, in logs.
LEAST_LEVEL, LEAST_ROUGHNESS, LEAST_STILLNESS = 0.05, 1.0, 0.3
SURE_ROUGHNESS = 0.7  # the same, where a step has several ticks to measure it by
OTHERS_LEEWAY = 3.0  # further opinions are for the faults that the first one misses
LEAST_USUAL = 0.9  # noises, for a single step
JOIN_TICKS, JOIN_STEPS, MOST_JOIN_S = 400, 32, 3 * 86_400


class Learnt(NamedTuple):
    signals: Signals
    is_distrusted: Flags  # for each tick of the segments, end to end
    stretches: list[tuple[int, int, int]]  # each one's first tick, its last, and its channel


class Watched(NamedTuple):
    learnt: Learnt
    ranges: Ranges
    wear: Wear | None


class Draft(NamedTuple):
    target: int
    kind: int
    relation: Relation
    leeway: float = 1.0  # widens its limits


def learn_signals(data: TrainingData, channels: Sequence[Channel], progress: Progress) -> Learnt:
    """`learn_watched`, in its released form."""
    return learn_watched(data, channels, progress).learnt


def learn_watched(data: TrainingData, channels: Sequence[Channel], progress: Progress) -> Watched:
    steps, ticks = Steps(data, channels), sum(map(len, data.segments))
    drafts = list(_drafts(steps, data, channels, progress))
    spreads = [spread_of(own) for own in steps.means]
    stretches, is_suspect = distrust.strongest(
        [own for d in drafts if d.leeway == 1 for own in _suspects(d, steps, spreads[d.target])],
        len(steps),
    )
    month_steps = len(steps) * MONTH_S / data.span_s if data.span_s else MONTH_ROWS / steps.ticks
    horizons = horizons_for(len(steps), month_steps / 30 if data.span_s else math.inf)
    join_steps = max(JOIN_STEPS, JOIN_TICKS // steps.ticks)
    signals = Signals(
        step_ticks=steps.ticks,
        horizons=horizons,
        month_steps=month_steps,
        join_steps=min(join_steps, math.ceil(MOST_JOIN_S / steps.ticks / (data.period_s or 1))),
        pauses_often=steps.pauses_often,
        manners=tuple(manner_of(steps, i, own, is_suspect) for i, own in enumerate(channels)),
        each=tuple(signals_of(drafts, is_suspect, spreads, horizons, steps.ticks)),
    )
    is_distrusted = np.r_[is_suspect.repeat(steps.ticks), np.zeros(ticks % steps.ticks, bool)]
    spans = [
        (own.first * steps.ticks, min(own.end * steps.ticks, ticks) - 1, own.channel)
        for own in stretches
    ]
    ranges = learn_ranges(steps, channels, is_suspect, horizons)
    firsts = {d.target: d.relation for d in reversed(drafts) if d.kind == LEVEL}
    found = (
        wear_in(c, each.held_out, spreads[c])
        for c, each in firsts.items()
        if each.terms and data.monitored[c]
    )
    # Its mirror image shows in the channels that read it, so only the largest is told.
    wear = max(filter(None, found), key=lambda w: abs(w.change) / spreads[w.channel], default=None)
    return Watched(Learnt(signals, is_distrusted, spans), ranges, wear)


def _drafts(
    steps: Steps, data: TrainingData, channels: Sequence[Channel], progress: Progress
) -> Iterator[Draft]:
    count, monitored = len(channels), np.flatnonzero(data.watched).tolist()
    circles = {i: turn / channels[i].scale for i, turn in data.angles}
    moves = np.nansum(steps.roughness, axis=1) > 0
    levels = [i for i, own in enumerate(channels) if moves[i] and not own.has_no_level]
    for done, target in enumerate(monitored, 1):
        progress("Expected values", done, len(monitored))
        if (steps.is_settled & ~np.isnan(steps.roughness[target])).sum() < LEAST_STEPS:
            continue
        allowed = (
            data.described.inputs.get(target, range(count)) if data.described else range(count)
        )
        if target in circles:
            turns = {i: turn for i, turn in circles.items() if i in allowed or i == target}
            yield Draft(target, LEVEL, angle_relation(steps, target, turns))
        elif not channels[target].has_no_level:
            others = [i for i in levels if i != target and i in allowed]
            context = [i for i in others if not data.monitored[i]]
            commands = [i for i in context if not data.watched[i]]  # they have no sensor to fail
            relations = level_relations(steps, steps.level[target], others, context)
            yield from (Draft(target, LEVEL, each) for each in relations)
            for each in other_opinions(steps, steps.level[target], relations, others, commands):
                yield Draft(target, LEVEL, each, OTHERS_LEEWAY)
            for own in mode_relations(steps, target, commands):
                yield Draft(target, LEVEL, own)
        if len(np.unique(steps.means[target])) > 2 and not channels[target].states:
            inputs = levels + [count + i for i in np.flatnonzero(moves).tolist() if i != target]
            inputs = [i for i in inputs if i == target or i % count in allowed]
            roughness, stillness = steps.roughness[target], steps.stillness[target]
            yield Draft(target, ROUGHNESS, relation(steps, roughness, inputs, OF_ROUGHNESS))
            share = float(np.nanmean(stillness))
            yield Draft(target, STILLNESS, Relation(share, (), stillness - share))


def _suspects(draft: Draft, steps: Steps, spread: float) -> list[distrust.Stretch]:
    """A channel that mostly stands still has nothing but rare stretches, and they are normal."""
    if np.nanmedian(steps.roughness[draft.target]) == 0 or draft.kind == ROUGHNESS:
        return []
    if draft.kind == STILLNESS:
        return distrust.still_stretches(
            draft.target, steps.stillness[draft.target], still_steps(steps.ticks)
        )
    return distrust.far_stretches(draft.target, draft.relation.held_out, spread)


def signals_of(
    drafts: list[Draft], is_suspect: Flags, spreads: list[float], horizons: int, step_ticks: int
) -> Iterator[Signal]:
    if not drafts:
        return
    held_out = np.where(is_suspect, np.nan, [draft.relation.held_out for draft in drafts])
    kinds, lengths = np.array([d.kind for d in drafts]), np.array(horizon_steps(horizons))
    spread = np.array([spreads[draft.target] for draft in drafts])
    least_roughness = SURE_ROUGHNESS if step_ticks > 4 else LEAST_ROUGHNESS
    least = np.choose(kinds, [LEAST_LEVEL * spread, least_roughness, LEAST_STILLNESS])
    noise = np.where(
        kinds == STILLNESS, 1, np.maximum([_noise(own) for own in held_out], least / 50)
    )
    slew = np.maximum(SLEW * noise, least)
    tails, usual = limits_of(held_out, slew, horizons, step_ticks)
    leeway = np.c_[[draft.leeway for draft in drafts]]
    is_brief = (kinds != STILLNESS)[:, None] & (np.arange(horizons) < BRIEF_HORIZONS)
    widened = leeway * np.where(is_brief, BRIEF_LEEWAY, 1)
    slew *= (widened if step_ticks > 4 else leeway)[:, 0]  # a mean of many ticks has no spikes
    tails, usual = widened * np.maximum(tails, least[:, None]), widened * usual
    tails[kinds == STILLNESS] = tails[kinds == STILLNESS].clip(
        1 - (1 - 1 / lengths) ** still_steps(step_ticks)
    )
    least_usual = LEAST_USUAL * np.where(kinds == STILLNESS, 0.1, noise)[:, None] / np.sqrt(lengths)
    for i, (target, kind, (bias, terms, _), _) in enumerate(drafts):
        yield Signal(
            target=target,
            kind=kind,
            bias=bias,
            noise=float(noise[i]),
            slew=float(slew[i]),
            tails=tuple(tails[i].tolist()),
            usual=tuple(np.maximum(usual[i], least_usual[i]).tolist()),
            terms=terms,
        )


def manner_of(steps: Steps, place: int, channel: Channel, is_suspect: Flags) -> Manner:
    means = steps.means[place, ~is_suspect & steps.is_known[place]]
    low, high = -ABSENT, ABSENT
    if len(means) and not channel.has_no_level:
        slack = TRUSTED_BEYOND * float(np.ptp(means)) + 1e-6
        low, high = float(means.min()) - slack, float(means.max()) + slack
    return Manner(low, high, steps.least_motion[place], steps.rest[place])


def spread_of(means: Floats) -> float:
    """Without its extremes. A channel that hardly moves is measured by its scale."""
    known = np.r_[0, means[~np.isnan(means)]]
    return float(np.clip(known.clip(*np.quantile(known, [0.005, 0.995])).std(), 0.25, 10))


def _noise(held_out: Floats) -> float:
    known = held_out[~np.isnan(held_out)]
    return typical(known - np.median(known)) if len(known) else 0.0
