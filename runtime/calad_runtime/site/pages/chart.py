"""An incident's charts: its channels against what is expected, what explains them, the score."""

from __future__ import annotations

import math
import time
from datetime import datetime
from html import escape
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.replay import on_ticks, steps_of
from calad_runtime.model.inputs import iso
from calad_runtime.model.signals import LEVEL
from calad_runtime.model.spec import Spec
from calad_runtime.site.incident import Incident
from calad_runtime.site.record.reader import Reader, Recorded
from calad_runtime.sources.timeline import on_one_clock

WIDTH, HEIGHT = 1000, 140
MOST_BLAMED, MOST_EXPLAINING = 4, 3
MOST_ROWS, MOST_MARGIN_ROWS = 60_000, 5000  # of a longer incident, the two ends are shown
SETTLING_ROWS = 2048  # before what is shown, so that lagged values are right
MEASURED, EXPECTED, SHADE = "#1c2733", "#e07b00", "#c0392b"
TICK_STEPS_S = (1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 43_200, 86_400, 172_800, 604_800)
MOST_TICKS = 7
Curve = tuple[Floats, str]  # values, and their label


class Axis(NamedTuple):
    places: Floats  # of each row, from 0 to 1
    ticks: list[tuple[float, str]]
    shades: str


def chart(record: Reader, incident: Incident, spec: Spec) -> str:
    events = (own for own in incident.events if own.first_row is not None)
    spans = [(own.first_row or 0, own.last_row or 0) for own in events]
    first, last = min((s[0] for s in spans), default=0), max((s[1] for s in spans), default=-1)
    margin = min(max(2 * spec.window, last - first), MOST_MARGIN_ROWS)
    start, end = first - margin, last + margin // 2
    ranges = [(start, end)]
    if end - start > MOST_ROWS:
        ranges = [(start, start + MOST_ROWS // 2), (end - MOST_ROWS // 2 + 1, end)]
    parts = [_with_expected(record, incident.machine, spec, *own) for own in ranges]
    shown = Recorded._make(map(np.concatenate, zip(*(own for own, _ in parts), strict=True)))
    if not spans or len(shown.rows) < 2:
        return "<p>The record holds no rows of it.</p>"
    expected, axis = np.concatenate([own for _, own in parts]), _axis(shown, spans)
    lines = incident.lead, *(own.body for own in incident.events)
    names = dict.fromkeys(name for line in lines for name in line["channels"] if name in spec.names)
    blamed, figures = list(map(spec.names.index, names))[:MOST_BLAMED], []
    for place in blamed:
        other = expected[:, place], "expected from the other channels"
        if np.isnan(other[0]).all() and not spec.channels[place].drifting:
            other = 0 * axis.places + spec.channels[place].centre, "usual level in training"
        figures.append(
            _figure(_title(spec, place), axis, (shown.values[:, place], "measured"), other)
        )
    for place in _explaining(spec, blamed):
        label = f"explains {spec.title_of(blamed[0])}"
        figures.append(_figure(_title(spec, place), axis, (shown.values[:, place], label)))
    ratios, limit = (shown.ratios, "score ÷ threshold"), (np.ones(len(shown.rows)), "threshold")
    return "".join([*figures, _figure("Anomaly score", axis, ratios, limit)])


def over_time(spec: Spec, place: int, times_s: Floats, distances: Floats) -> str:
    axis = _axis(Recorded(np.arange(len(times_s)), times_s, distances, distances), [])
    curves = (distances, "measured less expected"), (np.zeros(len(times_s)), "as in training")
    return _figure(_title(spec, place), axis, *curves)


def _title(spec: Spec, place: int) -> str:
    name, unit = spec.title_of(place), spec.unit_of(place)
    return f"{name} ({unit})" if unit and unit not in name else name


def _explaining(spec: Spec, blamed: list[int]) -> list[int]:
    """The channels that weigh most in the first one's expected value."""
    count, signals = len(spec.channels), spec.watched.each if spec.watched else ()
    own = next((s for s in signals if [s.target] == blamed[:1] and s.kind == LEVEL), None)
    inputs = sorted(own.inputs(count), key=lambda c: -own.weight_of(c, count)) if own else []
    return [place for place in inputs if place not in blamed][:MOST_EXPLAINING]


def _with_expected(
    record: Reader, machine: str, spec: Spec, first: int, last: int
) -> tuple[Recorded, Floats]:
    found = record.rows(machine, spec, first - SETTLING_ROWS, last)
    found = found._replace(values=Codes(spec).blank(found.values))
    expected = np.full(found.values.shape, np.nan)
    for rows in on_one_clock(found.times_s, spec) if spec.watched else ():
        own = found.part(rows)
        steps = steps_of(spec, on_ticks(spec, own.values, own.clock_s))
        for place, column in enumerate(steps.expected.T if len(steps.rows) else ()):
            expected[rows, place] = np.interp(
                np.arange(len(own.rows)), steps.rows, column, np.nan, np.nan
            )
    return found.part(found.rows >= first), expected[found.rows >= first]


def _axis(shown: Recorded, spans: list[tuple[int, int]]) -> Axis:
    """Of time; or of rows, where the clock is missing or jumps back."""
    times_s = np.maximum.accumulate(shown.times_s)
    is_timed = times_s[-1] > times_s[0] > 0 and np.mean(times_s == shown.times_s) > 0.95
    along = times_s if is_timed else (shown.rows - min(spans, default=(0, 0))[0]).astype(float)
    low, length = float(along[0]), float(along[-1] - along[0])
    if is_timed:
        ticks = [(own, _moment(own, length)) for own in _round_times_s(low, low + length)]
    else:
        ticks = [(own, f"{own:+,.0f} rows") for own in _round_numbers(low, low + length)]
    places, shades = (along - low) / length, []
    for span in spans:
        left, right = WIDTH * places[shown.rows.searchsorted(span).clip(0, len(places) - 1)]
        shades.append(
            f'<rect x="{left:.0f}" width="{max(right - left, 3):.0f}" height="{HEIGHT}"/>'
        )
    shaded = f'<g fill="{SHADE}" opacity=".1">{"".join(shades)}</g>'
    return Axis(places, [((own - low) / length, text) for own, text in ticks], shaded)


def _round_numbers(low: float, high: float) -> list[float]:
    power = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(own * power for own in (1, 2, 5, 10, 20) if own * power >= (high - low) / 5)
    return [step * own for own in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _round_times_s(low_s: float, high_s: float) -> list[float]:
    least_s = (high_s - low_s) / MOST_TICKS
    step_s = next((own for own in TICK_STEPS_S if own >= least_s), 86_400 * (least_s // 86_400 + 1))
    offset_s = time.localtime(low_s).tm_gmtoff
    first_s = math.ceil((low_s + offset_s) / step_s) * step_s - offset_s
    return list(np.arange(first_s, high_s, step_s).tolist())


def _moment(time_s: float, length_s: float) -> str:
    """The page's script writes it in the browser's zone, and cuts it alike."""
    end = 19 if length_s < 600 else 16
    text = f"{datetime.fromtimestamp(time_s):%Y-%m-%d %H:%M:%S}"[5:end]
    return f'<time datetime="{iso(time_s)}" data-end="{end}">{text}</time>'


def _figure(title: str, axis: Axis, *curves: Curve) -> str:
    values = np.concatenate([own for own, _ in curves])
    values = values[np.abs(values) < 1e300]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    room = max((high - low) / 20, abs(high) * 1e-9) if high > low else abs(high) / 20 or 1
    low, high = low - room, high + room
    levels = [((high - own) / (high - low), f"{own:,.10g}") for own in _round_numbers(low, high)]
    drawn = [
        own
        for own in zip(curves, (MEASURED, EXPECTED), strict=False)
        if np.isfinite(own[0][0]).any()
    ]
    legend = "".join(
        f'<small style="color: {colour}">━ {escape(own[1])}</small>' for own, colour in drawn
    )
    paths = "".join(
        f'<path d="{_path(axis.places, (high - own[0]) / (high - low))}" stroke="{colour}" '
        f'stroke-width="{1 if colour == MEASURED else 2}"/>'
        for own, colour in drawn
    )
    grid = "".join(f"M0 {HEIGHT * place:.1f}H{WIDTH}" for place, _ in levels)
    grid += "".join(f"M{WIDTH * place:.1f} 0V{HEIGHT}" for place, _ in axis.ticks)
    labels = [f'<span class="y" style="top: {at:.1%}">{text}</span>' for at, text in levels]
    labels += [
        f'<span class="x" style="left: {at:.1%}">{text}</span>'
        for at, text in axis.ticks
        if at < 0.95
    ]
    return (
        f'<figure><figcaption>{escape(title)}{legend}</figcaption><div class="plot">'
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none" fill="none" role="img" '
        f'aria-label="{escape(title)}">{axis.shades}{paths}<path d="{grid}" stroke="#0002"/>'
        f"</svg>{''.join(labels)}</div></figure>"
    )


def _path(places: Floats, depths: Floats) -> str:
    """Each column's highest and lowest value, so that no spike is lost. A gap stays empty."""
    columns, firsts = np.unique(np.round(places * WIDTH), return_index=True)
    tops, bottoms = (HEIGHT * own.reduceat(depths, firsts) for own in (np.fmin, np.fmax))
    steps, before, most_apart = [], -math.inf, 5 * max(float(np.median(np.diff(columns))), 1)
    for x, top, bottom in zip(columns, tops, bottoms, strict=True):
        if math.isfinite(top + bottom):
            steps.append(
                f"{'L' if x - before <= most_apart else 'M'}{x:.0f} {top:.1f}V{bottom:.1f}"
            )
            before = x
    return "".join(steps)
