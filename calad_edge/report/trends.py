"""The report's view over months: each channel's distance from expected, and the time to a limit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.replay import Steps
from calad_runtime.engines.trend import outlook_of, outlook_sentence
from calad_runtime.model.spec import Spec

POINTS = 240


def outlooks(spec: Spec, steps: Steps, times_s: Floats | None) -> Iterator[str]:
    """As of the recording's end."""

    def when(time: float) -> str:
        if times_s is None:
            return f"row {time:,.0f}"
        unit = "D" if np.ptp(times_s) > 30 * 86_400 else "m" if np.ptp(times_s) > 3600 else "s"
        return str(np.datetime64(round(time), "s").astype(f"M8[{unit}]")).replace("T", " ")

    times = steps.rows.astype(float) if times_s is None else times_s[steps.rows]
    for place in (i for i, own in enumerate(spec.known.channels) if own.has_limit):
        if found := outlook_of(spec, place, times, (steps.measured - steps.expected)[:, place]):
            yield outlook_sentence(spec, place, found, when)


def thinned(steps: Steps, place: Floats) -> tuple[Floats, Floats]:
    """The median distances in equal stretches of `place`, which has one number for each row."""
    along, distances = place[steps.rows], steps.measured - steps.expected
    edges = np.linspace(along[0], along[-1], min(POINTS, len(along) // 2) + 2)
    with warnings.catch_warnings(action="ignore"):  # of stretches without values
        medians = [
            np.nanmedian(own, axis=0)
            for own in np.split(distances, along.searchsorted(edges[1:-1]))
        ]
    return (edges[:-1] + edges[1:]) / 2, np.array(medians)
