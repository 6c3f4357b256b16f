"""Conditions and marks of earlier releases did not say which signal they were about."""

from __future__ import annotations

import math

from calad_runtime.engines.events import SIGNALS, Event
from calad_runtime.model.signals import LEVEL
from calad_runtime.model.spec import Spec

OF_CAUSE = {"rough": "roughness", "frozen": "stillness", "dead": "stillness", "stuck": "standstill"}


def signal_of(cause: str | None) -> str:
    return OF_CAUSE.get(cause or "", "level")


def deviation_in(spec: Spec, event: Event) -> float:
    """From its measured and expected values."""
    assert event.measured is not None and event.expected is not None and spec.watched
    place = spec.names.index(event.channels[0])
    scale = spec.channels[place].scale
    if event.cause == "rough":
        least = scale * spec.watched.manners[place].least_motion
        return math.log((least + event.measured) / (least + event.expected))
    return (event.measured - event.expected) / scale


def deviation_of_size(spec: Spec, place: int, cause: str | None, size: float) -> float:
    """A mark of version 2 has its size in the limits of format 2, which are today's tails."""
    assert spec.watched
    if signal_of(cause) == "stillness":
        return 1.0
    kind, is_range = SIGNALS.index(signal_of(cause)), cause in ("range", "shift")
    limits = (
        signal.tails[0]
        for signal in spec.watched.each
        if (signal.target, signal.kind) == (place, kind)
        and (kind != LEVEL or is_range == signal.is_range)
    )
    return (size if kind == LEVEL else abs(size)) * next(limits, 0.0)
