"""A model as data for the compiled core. runtime/c/core.h defines the layout."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calad_runtime.backends.interface import Singles
from calad_runtime.expectations import Relation
from calad_runtime.spec import Choices, Spec
from calad_runtime.stream.deviations import Tables

MAGIC, VERSION = b"CALADMDL", 1
PANEL = 16
ENVELOPE_BYTES, CACHE_LINE = 16, 64


class Weights(NamedTuple):
    patch_rows: int
    patterns: int
    sections: list[Singles]


def pack_model(spec: Spec, weights: Weights) -> bytes:
    assert spec.expectations is not None and spec.budget is not None
    relations, budget, tables = spec.expectations.relations, spec.budget, Tables(spec, 1.0)
    saved = spec.saved or Choices()
    monitored = [i for i, channel in enumerate(spec.channels) if channel.role == "monitored"]
    drifting = [i for i, channel in enumerate(spec.channels) if channel.drifting]
    terms = [term for relation in relations for term in relation.terms]
    names = b"".join(name.replace("\0", "?").encode() + b"\0" for name in spec.names)
    sections = [
        _numbers("i", [
            len(spec.channels), len(monitored), len(drifting), spec.window, weights.patch_rows,
            weights.patterns, len(relations), len(terms), len(tables.input), len(budget.peaks),
            len(spec.codes), len(names),
        ]),
        _numbers("d", [
            spec.period_s or 0, spec.threshold, budget.usual, budget.per_month, budget.month_ticks,
            saved.sensitivity, saved.false_alarms or 0,
            0 if isinstance(saved.threshold, str) else saved.threshold, saved.threshold == "fixed",
        ]),
        b"".join(
            _numbers("d", [c.centre, c.scale, c.origin, c.hold_rows, c.has_no_level, *habit])
            for c, habit in zip(spec.channels, spec.expectations.habits, strict=True)
        ),
        b"".join(_relations(relations, tables)),
        b"".join(
            _numbers("d", [t.low, t.high, t.rate, t.weight, t.centre, t.spread])
            + _numbers("i", [t.channel, t.partner])
            for t in terms
        ),
        _numbers("d", budget.every_ticks),
        _numbers("d", budget.peaks),
        _numbers("d", [code for _, code in spec.codes]),
        _numbers("i", [channel for channel, _ in spec.codes]),
        *(_numbers("i", own.tolist()) for own in (tables.input, tables.first)),
        *(_numbers("i", own) for own in (monitored, drifting)),
        names,
    ]  # fmt: skip
    body = b"".join(section + bytes(-len(section) % 8) for section in sections)
    body += bytes(-(ENVELOPE_BYTES + len(body)) % CACHE_LINE)
    body += b"".join(np.ascontiguousarray(section, "<f4").tobytes() for section in weights.sections)
    return MAGIC + struct.pack("<2I", VERSION, zlib.crc32(body)) + body


def _relations(relations: Sequence[Relation], tables: Tables) -> Iterator[bytes]:
    terms = inputs = 0
    for own, second in zip(relations, tables.second.tolist(), strict=True):
        spans = terms, terms + len(own.terms), inputs, inputs + len(own.inputs)
        yield struct.pack(
            "<6d8i", own.bias, own.noise, *own.limits, own.target, own.is_range, second, *spans, 0
        )
        _, terms, _, inputs = spans


def _numbers(kind: str, values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}{kind}", *values)
