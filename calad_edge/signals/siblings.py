"""Adds the relations that read what a machine's siblings do, where held-out data shows a gain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calad_edge.data.ticks import HELD_CONSENSUS_ROWS, TrainingData
from calad_edge.method.optimise import Progress
from calad_edge.signals.learning import Draft, manner_of, signals_of, spread_of
from calad_edge.signals.relations import OF_LEVEL, Reach, Relation, refitted, relation
from calad_edge.signals.steps import Steps
from calad_runtime.arrays import Flags, Floats
from calad_runtime.model.knowledge import Known
from calad_runtime.model.ranges import Extent, UsualRange
from calad_runtime.model.siblings import COUNT_OF_SIBLINGS, OF_SIBLINGS, Siblings
from calad_runtime.model.signals import LEVEL, NO_PARTNER, UNBOUNDED, Manner, Signal, Term
from calad_runtime.model.spec import ABSENT, Channel, Spec

WITH_SIBLINGS = Reach(24, 6, 4, products=True)
LEAST_HEARD = 0.5  # of the rows must have a sibling's value, or there is little to learn from
LEAST_GAIN = 0.05  # of some limit of the machine's own relation
TIGHTER = 0.8  # siblings share the seasons, so less of the future is unlike the training months
OF_OWN_LIMIT, OF_SPREAD = 0.35, 0.15  # but no limit falls below these shares
OWN_LEEWAY = 1.5  # the machine's own relation is now a second opinion


def with_siblings(
    spec: Spec, data: TrainingData, siblings: Siblings, is_distrusted: Flags, progress: Progress
) -> Spec:
    """The machine's model, widened by the consensus on the channels that it has a use for."""
    assert spec.signals and spec.ranges
    count, watched = len(spec.channels), spec.signals
    is_heard = np.isfinite(np.concatenate(data.consensus)).mean(axis=0) > LEAST_HEARD
    columns = {
        own.name: place
        for place, own in enumerate(siblings.shared)
        if is_heard[place]
        and own.name in spec.names
        and not spec.channels[spec.names.index(own.name)].has_no_level
    }
    mirror = {spec.names.index(name): count + place for place, name in enumerate(columns)}
    channels = (*spec.channels, *(_of_siblings(spec.channels[place]) for place in mirror))
    steps = Steps(_widened(data, list(columns.values())), channels)
    is_suspect = is_distrusted[:: steps.ticks][: len(steps)]
    spreads = [spread_of(own) for own in steps.means]
    firsts = {own.target: own for own in reversed(watched.each) if own.kind == LEVEL}
    added: dict[int, Signal] = {}
    for done, target in enumerate(targets := sorted(mirror.keys() & firsts.keys()), 1):
        progress("Siblings", done, len(targets))
        allowed = (data.described.inputs if data.described else {}).get(target, range(count))
        inputs = {i: other for i, other in mirror.items() if i in allowed or i == target}
        first = firsts[target]
        drafts = [Draft(target, LEVEL, own) for own in _relations(steps, first, inputs)]
        found = signals_of(drafts, is_suspect, spreads, watched.horizons, steps.ticks)
        best = min(found, key=lambda own: (_limits(own) / _limits(first)).mean(), default=None)
        if best and (_limits(best) / _limits(first)).min() < 1 - LEAST_GAIN:
            floor = np.maximum(OF_OWN_LIMIT * _limits(first), OF_SPREAD * spreads[target])
            tails = np.maximum(TIGHTER * np.array(best.tails), floor)
            slew = max(best.slew, float(floor[0]) / 2)  # or that floor would take days to reach
            added[target] = replace(best, tails=tuple(tails.tolist()), slew=slew)
    read = sorted({i for own in added.values() for i in own.inputs(len(channels)) if i >= count})
    names = tuple(list(columns)[i - count] for i in read)
    shared = tuple(own for own in siblings.shared if own.name in spec.names)
    manners = [manner_of(steps, i, channels[i], is_suspect) for i in read]
    return _assembled(spec, replace(siblings, shared=shared, read=names), read, manners, added)


def _relations(steps: Steps, own: Signal, mirror: dict[int, int]) -> Iterator[Relation]:
    """`mirror` gives each channel that may be read, and the target, its consensus."""
    level, theirs = steps.level[own.target], mirror[own.target]
    others = [i for i in mirror if i != own.target]
    found = [
        relation(steps, level, [*others, *mirror.values()], WITH_SIBLINGS),
        relation(steps, level, list(mirror.values()), OF_LEVEL),
    ]
    # What its own relation misses, that relation misses on the siblings too.
    if own.terms and all(i in mirror for i in own.inputs(len(steps.means))):
        terms = [Term(*term[:5]) for term in own.terms]
        mirrored = [
            t._replace(channel=mirror[t.channel], partner=mirror.get(t.partner, NO_PARTNER))
            for t in terms
        ]
        line = Term(theirs, -UNBOUNDED, UNBOUNDED, NO_PARTNER, 1.0)
        found.append(refitted(steps, level, [*terms, *mirrored, line]))
    for each in found:
        reads_siblings = any(term.channel in mirror.values() for term in each.terms)
        if reads_siblings and np.isfinite(each.held_out).sum() > np.isfinite(level).sum() / 2:
            yield each


def _limits(signal: Signal) -> Floats:
    return np.asarray(np.maximum(signal.tails, signal.usual))


def _of_siblings(own: Channel) -> Channel:
    name = OF_SIBLINGS.format(own.name)
    return replace(own, name=name, role="context", hold_rows=HELD_CONSENSUS_ROWS, drifting=False)


def _widened(data: TrainingData, columns: list[int]) -> TrainingData:
    extra = [own[:, columns] for own in data.consensus]
    return replace(
        data,
        segments=list(map(np.column_stack, zip(data.segments, extra, strict=True))),
        is_new=[
            np.c_[own, np.isfinite(more)] for own, more in zip(data.is_new, extra, strict=True)
        ],
        monitored=np.r_[data.monitored, np.zeros(len(columns), bool)],
        described=data.described
        and data.described._replace(
            knowledge=replace(
                data.described.knowledge,
                channels=(*data.described.knowledge.channels, *[Known()] * len(columns)),
            )
        ),
    )


def _assembled(
    spec: Spec,
    siblings: Siblings,
    read: Sequence[int],
    manners: Sequence[Manner],
    added: dict[int, Signal],
) -> Spec:
    assert spec.signals and spec.ranges
    count, more = len(spec.channels), len(siblings.names)

    def renumbered(signal: Signal, places: dict[int, int], leeway: float = 1) -> Signal:
        terms = (
            t._replace(
                channel=places.get(t.channel, t.channel), partner=places.get(t.partner, t.partner)
            )
            for t in signal.terms
        )
        return replace(
            signal,
            terms=tuple(terms),
            tails=tuple(leeway * t for t in signal.tails),
            usual=tuple(leeway * t for t in signal.usual),
        )

    roughnesses = {count + i: count + more + i for i in range(count)}
    consensus = {old: count + place for place, old in enumerate(read)}
    each = [
        renumbered(own, roughnesses, OWN_LEEWAY if own.kind == LEVEL and own.target in added else 1)
        for own in spec.signals.each
    ]
    each += [renumbered(own, consensus) for own in added.values()]
    present = Channel(
        name=COUNT_OF_SIBLINGS, role="context", centre=0.0, scale=1.0, hold_rows=0,
        drifting=False, origin=0.0, precise_span=ABSENT,
    )  # fmt: skip
    theirs = (_of_siblings(spec.channels[spec.names.index(name)]) for name in siblings.read)
    return replace(
        spec,
        siblings=siblings,
        channels=(*spec.channels, *theirs, present),
        signals=replace(
            spec.signals,
            manners=(*spec.signals.manners, *manners, Manner(-ABSENT, ABSENT, 1.0, 0.0)),
            each=tuple(sorted(each, key=lambda own: (own.target, own.kind))),
        ),
        ranges=replace(
            spec.ranges,
            extents=(*spec.ranges.extents, *[Extent()] * more),
            usual=(*spec.ranges.usual, *[(UsualRange(),) * spec.signals.horizons] * more),
        ),
        units=spec.units and (*spec.units, *[""] * more),
        knowledge=spec.knowledge
        and replace(spec.knowledge, channels=(*spec.knowledge.channels, *[Known()] * more)),
    )
