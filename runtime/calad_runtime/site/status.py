"""A site at a glance, the worst first. The page has no script, and needs no network."""

from __future__ import annotations

import math
from collections import Counter
from html import escape
from typing import NamedTuple

from calad_runtime.model.inputs import iso
from calad_runtime.site.runner import Site
from calad_runtime.site.watch import RECENT_SCORES, Watch

STATES = {
    "alarm": "#c0392b",
    "blind": "#3d4752",
    "condition": "#6a3d9a",
    "degraded": "#a86b00",
    "warming up": "#5a6877",
    "good": "#24754a",
}
STYLE = """
body { max-width: 1200px; margin: 0 auto; padding: 20px; color: #1c2733;
  font: 14px/1.4 system-ui, sans-serif; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 4px 10px; border-bottom: 1px solid #e3e8ed; text-align: left; }
td:first-child { min-width: 110px; max-width: 240px; overflow-wrap: anywhere; font-weight: 600; }
th, small { color: #5a6877; font-size: 12px; }
b { padding: 1px 9px; border-radius: 10px; color: #fff; white-space: nowrap; }
svg { display: block; }
"""
HEIGHT = 26


class Line(NamedTuple):
    name: str
    state: str
    events: list[tuple[str, str]]  # what, and since when
    recent: list[float]


def metrics_of(site: Site) -> dict[str | None, dict[str, float]]:
    unopened: dict[str | None, dict[str, float]] = {
        own.name: {"blind": 1.0} for own in list(site.unopened)
    }
    return unopened | {name: watch.metrics() for name, watch in list(site.watches.items())}


def page_of(site: Site) -> str:
    lines = [_line(watch) for watch in list(site.watches.values())]
    lines += [
        Line(str(own.name), "blind", [(why, "")], []) for own, why in list(site.unopened.items())
    ]
    lines.sort(key=lambda own: (list(STATES).index(own.state), -_latest(own), own.name))
    counts = Counter(line.state for line in lines)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
        f'<meta http-equiv="refresh" content="10"><title>calad status</title><style>{STYLE}</style>'
        f"<h1>{len(lines):,} machine{'s' * (len(lines) != 1)}</h1>"
        f"<p>{' '.join(_badge(state, f'{count} {state}') for state, count in counts.items())}</p>"
        "<table><tr><th>Machine<th>State<th>Open incidents<th>Score ÷ threshold<th>Lately</tr>"
        f"{''.join(map(_row, lines))}</table></html>"
    )


def _line(watch: Watch) -> Line:
    found = watch.stream.open_events
    events = []
    for incident in dict.fromkeys(event.incident for event in found):
        own = [event for event in found if event.incident == incident]
        first, lead = min(own, key=lambda e: e.start_row), max(own, key=lambda e: e.kind)
        events.append((lead.message, iso(first.start_s) or f"row {first.start_row:,}"))
    events += [
        (r["message"], r["start"])
        for r in list(watch.journal.open.values())
        if r["kind"] == "blind"
    ]
    kinds = {event.kind for event in found}
    state = (
        "alarm" if "anomaly" in kinds else "condition" if kinds else watch.status.replace("_", " ")
    )
    return Line(
        watch.machine or "this machine",
        "blind" if watch.status == "blind" else state,
        events,
        list(watch.recent),
    )


def _latest(line: Line) -> float:
    return line.recent[-1] if line.recent and math.isfinite(line.recent[-1]) else 0.0


def _badge(state: str, text: str) -> str:
    return f'<b style="background: {STATES[state]}">{text}</b>'


def _row(line: Line) -> str:
    events = "<br>".join(
        f"{escape(what)} <small>{f'since {escape(since)}' if since else ''}</small>"
        for what, since in line.events
    )
    latest = f"{_latest(line):.2f}" if _latest(line) and line.state != "blind" else ""
    cells = escape(line.name), _badge(line.state, line.state), events, latest, _sketch(line)
    return f"<tr><td>{'<td>'.join(cells)}</tr>"


def _sketch(line: Line) -> str:
    """The dashed line is the threshold, and the top is twice that."""
    points = " ".join(
        f"{2 * i},{HEIGHT - 1 - min(own, 2) * (HEIGHT / 2 - 1):.0f}"
        for i, own in enumerate(line.recent)
        if math.isfinite(own)
    )
    return (
        f'<svg width="{2 * RECENT_SCORES}" height="{HEIGHT}" fill="none">'
        f'<path d="M0 {HEIGHT // 2}h{2 * RECENT_SCORES}" stroke="#b8c1ca" stroke-dasharray="3"/>'
        f'<polyline points="{points}" stroke="{STATES[line.state]}"/></svg>'
    )
