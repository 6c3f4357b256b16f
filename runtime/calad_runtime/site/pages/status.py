"""A site at a glance, the worst first."""

from __future__ import annotations

import math
import time
from collections import Counter
from html import escape
from typing import NamedTuple

from calad_runtime.errors import CaladError
from calad_runtime.model.inputs import one_time_s
from calad_runtime.site.journal import Journal
from calad_runtime.site.outbox import Record
from calad_runtime.site.pages.history import incident_table
from calad_runtime.site.pages.html import COLOURS, about, badge, link, page, table, when
from calad_runtime.site.record.reader import Incident, reading
from calad_runtime.site.runner import Site
from calad_runtime.site.watch import RECENT_SCORES, Watch

HEIGHT = 26
MOST_UNSEEN, MOST_LISTED = 2000, 3
NOTES_FOR_S = 86_400
WITHOUT_RECORD = (
    'For history and charts, give --record FILE, or record = "site.db" in the site\'s file.'
)


class Line(NamedTuple):
    name: str
    state: str
    events: list[tuple[str, str]]  # what, and since when; as HTML
    recent: list[float]


def metrics_of(site: Site) -> dict[str | None, dict[str, float]]:
    unopened: dict[str | None, dict[str, float]] = {
        own.name: {"blind": 1.0} for own in list(site.unopened)
    }
    return unopened | {name: watch.metrics() for name, watch in list(site.watches.items())}


def page_of(site: Site) -> str:
    problems = [f"{topic}: {detail}" for topic, detail in site.faults.current.items()]
    ended: dict[str, list[Incident]] = {}
    try:
        if site.recorder:
            with reading(site.recorder.path) as record:
                for own in record.incidents(unseen=True, most=MOST_UNSEEN):
                    ended.setdefault(own.machine, []).extend([own] * (not own.is_open))
    except CaladError as error:
        problems.append(str(error))
    has_record = bool(site.recorder)
    lines = [
        _line(w, ended.pop(w.machine or "", []), has_record) for w in list(site.watches.values())
    ]
    lines += [
        Line(own.name or "", "blind", [(escape(why), "")], [])
        for own, why in list(site.unopened.items())
    ]
    lines.sort(key=lambda own: (list(COLOURS).index(own.state), -_latest(own), own.name))
    states = Counter(line.state for line in lines)
    others = incident_table([own for each in ended.values() for own in each])
    heads = "Machine", "State", "Incidents and notes", "Score ÷ threshold", "Lately"
    parts = [
        f"<h1>{len(lines):,} machine{'s' * (len(lines) != 1)}</h1>",
        f"<p>{' '.join(badge(state, f'{count} {state}') for state, count in states.items())}</p>",
        *(f'<p class="problem">{escape(own)}</p>' for own in problems),
        table(heads, (_cells(line, has_record) for line in lines)),
        f"<h2>Unseen, of machines that do not run</h2>{others}" * bool(others),
        f"<p><small>{escape(WITHOUT_RECORD)}</small></p>" * (not has_record),
    ]
    return page("calad status", "".join(parts), refreshes=True, has_record=has_record)


def _line(watch: Watch, ended: list[Incident], has_record: bool) -> Line:
    incidents: dict[str, list[Record]] = {}
    for record in (found := watch.journal.current()):
        incidents.setdefault(record.get("incident_id") or record["id"], []).append(record)
    events = []
    for id, own in incidents.items():
        text = max(own, key=lambda record: record["kind"])["message"]
        since = when(own[0]["start"]) or f"row {own[0]['start_row']:,}"
        events.append((link(text, "incident", id=id) if has_record else escape(text), since))
    events += [
        (f"Ended unseen: {link(own.lead['message'], 'incident', id=own.id)}", when(own.start))
        for own in ended[:MOST_LISTED]
    ]
    kinds, name = {record["kind"] for record in found}, watch.machine or ""
    holds = {
        "blind": watch.status == "blind",
        "alarm": "anomaly" in kinds,
        "condition": "condition" in kinds,
        "unseen": bool(ended),
        watch.status.replace("_", " "): True,
    }
    notes = _notes(watch.journal)
    if len(ended) > MOST_LISTED:
        notes.insert(0, link(f"And {len(ended) - MOST_LISTED:,} more", "history", machine=name))
    if watch.status == "degraded":
        notes.insert(0, f"Without values: {escape(', '.join(watch.sight.stale))}")
    if watch.sight.cut_off and "blind" not in kinds:
        notes.insert(0, f"Cut off: {escape(watch.sight.cut_off)}")
    events += [(f"<small>{own}</small>", "") for own in notes]
    return Line(name, next(state for state in holds if holds[state]), events, list(watch.recent))


def _notes(journal: Journal) -> list[str]:
    silence = [f"Silenced until {when(journal.silenced_until_s)}"] * journal.is_silenced
    lately = list(journal.lately.values())
    return silence + [about(r) for r in lately if time.time() - one_time_s(r["at"]) < NOTES_FOR_S]


def _latest(line: Line) -> float:
    return line.recent[-1] if line.recent and math.isfinite(line.recent[-1]) else 0.0


def _cells(line: Line, has_record: bool) -> tuple[str, ...]:
    events = "<br>".join(
        what + f" <small>from {since}</small>" * bool(since) for what, since in line.events
    )
    latest = f"{_latest(line):.2f}" if _latest(line) and line.state != "blind" else ""
    text = line.name or "this machine"
    name = link(text, "history", machine=line.name) if has_record else escape(text)
    return name, badge(line.state), events, latest, _sketch(line)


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
        f'<polyline points="{points}" stroke="{COLOURS[line.state]}"/></svg>'
    )
