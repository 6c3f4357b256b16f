"""A machine's channels over months, and the time that is left until a limit."""

from __future__ import annotations

from collections.abc import Collection
from datetime import datetime
from html import escape

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.trend import furthest_first, outlook_of, outlook_sentence
from calad_runtime.model.spec import Spec
from calad_runtime.site.pages.chart import over_time

MOST_SHOWN = 24


def outlooks(spec: Spec, times_s: Floats, distances: Floats, channels: Collection[str]) -> str:
    found = {
        place: outlook_of(spec, place, times_s, distances[:, place])
        for place, name in enumerate(spec.names)
        if name in channels
    }
    sentences = (outlook_sentence(spec, place, own, _local) for place, own in found.items() if own)
    return "".join(f'<p class="outlook">{escape(own)}</p>' for own in sentences)


def trend_section(spec: Spec, times_s: Floats, distances: Floats) -> str:
    if len(times_s) < 2 or not np.isfinite(distances).any():
        return ""
    places = furthest_first(spec, distances)
    heading = "<h2>Trend <small>Those furthest from expected come first.</small></h2>"
    figures = (over_time(spec, own, times_s, distances[:, own]) for own in places[:MOST_SHOWN])
    return heading + outlooks(spec, times_s, distances, spec.names) + "".join(figures)


def _local(time_s: float) -> str:
    return f"{datetime.fromtimestamp(max(time_s, 0)).astimezone():%Y-%m-%d %H:%M %Z}"
