"""An incident's chart: its channels, measured against expected, and the score."""

from __future__ import annotations

import math
from html import escape

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.replay import on_ticks, steps_of
from calad_runtime.model.spec import Spec
from calad_runtime.site.pages.html import COLOURS, when
from calad_runtime.site.record.pruning import AFTER_ROWS, BEFORE_ROWS, HEAD_ROWS, TAIL_ROWS
from calad_runtime.site.record.reader import Incident, Reader, Recorded
from calad_runtime.sources.timeline import on_one_clock

WIDTH, HEIGHT = 1000, 140
MOST_CHANNELS = 5
SETTLING_ROWS = 2048  # before what is shown, so that lagged values are right
MEASURED, EXPECTED = "#1c2733", "#e07b00"


def chart(record: Reader, incident: Incident, spec: Spec) -> str:
    """Rows lie side by side in their order, so a gap takes no room."""
    spans = [
        (own.first_row, own.last_row, own.body["kind"])
        for own in incident.events
        if own.first_row is not None and own.last_row is not None
    ]
    first, last = min((s[0] for s in spans), default=0), max((s[1] for s in spans), default=-1)
    margin = max(2 * spec.window, last - first)
    start, end = first - min(margin, BEFORE_ROWS), last + min(margin // 2, AFTER_ROWS)
    is_long = last - first > HEAD_ROWS + TAIL_ROWS
    ranges = [(start, first + HEAD_ROWS), (last - TAIL_ROWS, end)] if is_long else [(start, end)]
    parts = [_with_expected(record, incident.machine, spec, *own) for own in ranges]
    shown = Recorded._make(map(np.concatenate, zip(*(own for own, _ in parts), strict=True)))
    if not spans or len(shown.rows) < 2:
        return "<p>The record holds no rows of it.</p>"
    expected, shades = np.concatenate([own for _, own in parts]), _shades(shown, spans)
    blamed = [
        name
        for own in (incident.lead, *(e.body for e in incident.events))
        for name in own["channels"]
    ]
    figures = []
    for name in [own for own in dict.fromkeys(blamed) if own in spec.names][:MOST_CHANNELS]:
        place = spec.names.index(name)
        other, label = expected[:, place], "expected from the other channels"
        if np.isnan(other).all() and not spec.channels[place].drifting:
            other, label = 0 * shown.rows + spec.channels[place].centre, "usual level in training"
        figures.append(
            _figure(name, shown, shades, (shown.values[:, place], "measured"), (other, label))
        )
    ratios, limit = (shown.ratios, "score ÷ threshold"), (np.ones(len(shown.rows)), "threshold")
    figures.append(_figure("Anomaly score", shown, shades, ratios, limit))
    return (
        "".join(figures) + "<p>It is long, so only its start and its end are shown.</p>" * is_long
    )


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


def _shades(shown: Recorded, spans: list[tuple[int, int, str]]) -> str:
    shades = []
    for first, last, kind in spans:
        left, right = shown.rows.searchsorted([first, last + 1]) * WIDTH / len(shown.rows)
        colour = COLOURS["alarm" if kind == "anomaly" else "condition"]
        shades.append(
            f'<rect x="{left:.0f}" width="{max(right - left, 3):.0f}" height="{HEIGHT}" '
            f'fill="{colour}" opacity=".13"/>'
        )
    return "".join(shades)


def _figure(
    title: str, shown: Recorded, shades: str, own: tuple[Floats, str], other: tuple[Floats, str]
) -> str:
    both = np.r_[own[0], other[0]]
    both = both[np.abs(both) < 1e300]
    low, high = (float(both.min()), float(both.max())) if len(both) else (0.0, 1.0)
    room = (high - low) / 20 or abs(high) / 20 or 1
    low, high = low - room * (low != 0), high + room
    digits = min(3 + max(0, round(math.log10(max(abs(high), abs(low)) / (high - low)))), 12)
    lines = [(*pair, colour) for pair, colour in ((own, MEASURED), (other, EXPECTED))]
    lines = [line for line in lines if np.isfinite(line[0]).any()]
    legend = "".join(
        f'<small style="color: {colour}">━ {label}</small>' for _, label, colour in lines
    )
    paths = "".join(
        f'<path d="{_path((high - values) / (high - low))}" stroke="{colour}" '
        f'stroke-width="{1 if colour == MEASURED else 2}"/>'
        for values, _, colour in lines
    )
    ticks = "".join(
        f'<span class="{name}">{_moment(shown, round(share * (len(shown.rows) - 1)))}</span>'
        for name, share in (("first", 0), ("middle", 0.5), ("last", 1))
    )
    return (
        f'<figure><figcaption>{escape(title)}{legend}</figcaption><div class="plot">'
        f'<div class="ends up"><span>{high:.{digits}g}</span><span>{low:.{digits}g}</span></div>'
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" preserveAspectRatio="none" fill="none" role="img" '
        f'aria-label="{escape(title)}">{shades}{paths}</svg><span></span>'
        f'<div class="ends">{ticks}</div></div></figure>'
    )


def _moment(shown: Recorded, place: int) -> str:
    time_s = float(shown.times_s[place])
    return f"{place:+,} rows" if math.isnan(time_s) else when(time_s)


def _path(depths: Floats) -> str:
    """Each column's highest and lowest value, so that no spike is lost."""
    firsts = np.unique(np.linspace(0, len(depths), WIDTH, endpoint=False).astype(np.int64))
    tops, bottoms = (HEIGHT * own.reduceat(depths, firsts) for own in (np.fmin, np.fmax))
    steps, move = [], "M"
    for x, top, bottom in zip((firsts + 0.5) * WIDTH / len(depths), tops, bottoms, strict=True):
        if math.isfinite(top + bottom):
            steps.append(f"{move}{x:.1f} {top:.1f}V{bottom:.1f}")
        move = "L" if math.isfinite(top + bottom) else "M"
    return "".join(steps)
