"""A model as data for the compiled core. runtime/c/core.h defines the layout."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from calad_runtime.legacy.models import Expectations
from calad_runtime.model.graph import Singles
from calad_runtime.model.signals import Signals, Term
from calad_runtime.model.spec import Choices, Spec

MAGIC = b"CALADMDL"
PANEL = 16
MOST_READ = 64  # channels, that the forecasts of one panel read
ENVELOPE_BYTES, CACHE_LINE = 16, 64


class Weights(NamedTuple):
    patch_rows: int
    patterns: int
    sections: list[Singles]
    reads: Sequence[int] = ()  # of a wide model: MOST_READ channels for each panel
    is_across: bool = False  # the bank has channels in its lanes


class Rule(NamedTuple):
    """The parts in which the versions differ."""

    version: int
    signals: int
    terms: list[Term]
    inputs: int
    manners: Sequence[Sequence[float]]
    first_sections: list[bytes]  # before the settings
    each: bytes
    last_sections: list[bytes]


def pack_model(spec: Spec, weights: Weights) -> bytes:
    """An older model keeps its version, byte for byte, so that its saved states still fit."""
    assert spec.budget is not None and spec.watched is not None
    budget, saved = spec.budget, spec.saved or Choices()
    rule = (
        _of_format_2(spec.expectations) if spec.expectations else _of(spec, spec.watched, weights)
    )
    monitored = [i for i, channel in enumerate(spec.channels) if channel.role == "monitored"]
    drifting = [i for i, channel in enumerate(spec.channels) if channel.drifting]
    names = _texts(spec.names)
    sections = [
        _numbers("i", [
            len(spec.channels), len(monitored), len(drifting), spec.window, weights.patch_rows,
            weights.patterns, rule.signals, len(rule.terms), rule.inputs, len(budget.peaks),
            len(spec.codes), len(names),
        ]),
        *rule.first_sections,
        _numbers("d", [
            spec.period_s or 0, spec.threshold, budget.usual, budget.per_month, budget.month_ticks,
            saved.sensitivity, saved.false_alarms or 0,
            0 if isinstance(saved.threshold, str) else saved.threshold, saved.threshold == "fixed",
        ]),
        b"".join(
            _numbers("d", [c.centre, c.scale, c.origin, c.hold_rows, c.has_no_level, *manner])
            for c, manner in zip(spec.channels, rule.manners, strict=True)
        ),
        rule.each,
        b"".join(
            _numbers("d", [t.low, t.high, t.rate, t.weight, t.centre, t.spread])
            + _numbers("i", [t.channel, t.partner])
            for t in rule.terms
        ),
        _numbers("d", budget.every_ticks),
        _numbers("d", budget.peaks),
        _numbers("d", [code for _, code in spec.codes]),
        _numbers("i", [channel for channel, _ in spec.codes]),
        *rule.last_sections,
        *(_numbers("i", own) for own in (monitored, drifting)),
        names,
    ]  # fmt: skip
    body = b"".join(section + bytes(-len(section) % 8) for section in sections)
    body += bytes(-(ENVELOPE_BYTES + len(body)) % CACHE_LINE)
    body += b"".join(np.ascontiguousarray(section, "<f4").tobytes() for section in weights.sections)
    return MAGIC + struct.pack("<2I", rule.version, zlib.crc32(body)) + body


def _of(spec: Spec, watched: Signals, weights: Weights) -> Rule:
    turns, spans = dict(spec.angles), _spans(len(own.terms) for own in watched.each)
    pace = struct.pack(
        "<d6i", watched.month_steps, watched.step_ticks, watched.horizons, watched.join_steps,
        watched.pauses_often, spec.gap_ticks or 0, bool(weights.reads),
    )  # fmt: skip
    return Rule(
        version=3 if spec.ranges else 2,
        signals=len(watched.each),
        terms=[term for own in watched.each for term in own.terms],
        inputs=0,
        manners=[
            (*own, turns.get(i, 0), i in spec.counters) for i, own in enumerate(watched.manners)
        ],
        first_sections=[pace, *_first_of_version_3(spec, weights)],
        each=b"".join(
            struct.pack("<3d4i", own.bias, own.noise, own.slew, own.target, own.kind, *span)
            for own, span in zip(watched.each, spans, strict=True)
        ),
        last_sections=[
            _numbers("d", [limit for own in watched.each for limit in (*own.tails, *own.usual)]),
            _numbers("i", weights.reads),
        ],
    )


def _first_of_version_3(spec: Spec, weights: Weights) -> list[bytes]:
    if not (ranges := spec.ranges):
        return []
    units = _texts(map(spec.unit_of, range(len(spec.channels))))
    return [
        _numbers("i", [ranges.stuck_steps, ranges.is_steady, len(units), bool(spec.knowledge)]),
        _numbers("i", [len(spec.channels) - spec.own_count, weights.is_across]),
        _numbers("d", [number for extent in ranges.extents for number in extent]),
        _numbers("d", [number for each in ranges.usual for usual in each for number in usual]),
        units,
        *(_of_knowledge(spec) if spec.knowledge else ()),
    ]


def _of_knowledge(spec: Spec) -> list[bytes]:
    known, titles = spec.known, _texts(map(spec.title_of, range(len(spec.channels))))
    return [
        struct.pack("<2d4i", *known.running, known.priority_shift, len(titles)),
        _numbers("d", [number for own in known.channels for number in own[1:]]),
        titles,
    ]


def _texts(texts: Iterable[str]) -> bytes:
    return b"".join(text.replace("\0", "?").encode() + b"\0" for text in texts)


def _of_format_2(expectations: Expectations) -> Rule:
    relations = expectations.relations
    firsts, seconds = [-1] * len(expectations.habits), list(range(len(relations)))
    for place, own in enumerate(relations):
        if not own.is_range and (other := firsts[own.target]) >= 0:
            seconds[place], seconds[other] = other, place
        elif not own.is_range:
            firsts[own.target] = place
    terms = _spans(len(own.terms) for own in relations)
    spans = zip(
        relations, seconds, terms, _spans(len(own.inputs) for own in relations), strict=True
    )
    inputs = [channel for own in relations for channel in own.inputs]
    return Rule(
        version=1,
        signals=len(relations),
        terms=[term for own in relations for term in own.terms],
        inputs=len(inputs),
        manners=expectations.habits,
        first_sections=[],
        each=b"".join(
            struct.pack("<6d8i", r.bias, r.noise, *r.limits, r.target, r.is_range, other, *a, *b, 0)
            for r, other, a, b in spans
        ),
        last_sections=[_numbers("i", inputs), _numbers("i", firsts)],
    )


def _spans(lengths: Iterable[int]) -> list[tuple[int, int]]:
    return list(pairwise(accumulate(lengths, initial=0)))


def _numbers(kind: str, values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}{kind}", *values)
