"""A site at a glance: one line for each machine, the worst first."""

from __future__ import annotations

import math
import re
import time
from collections import Counter
from html import escape, unescape
from typing import NamedTuple

from calad_runtime.errors import CaladError
from calad_runtime.model.inputs import one_time_s
from calad_runtime.site.incident import Incident, rank_of
from calad_runtime.site.pages.history import incident_table
from calad_runtime.site.pages.html import about, badge, link, page, table, when
from calad_runtime.site.record.reader import reading
from calad_runtime.site.runner import Site
from calad_runtime.site.watch import Watch

STATES = ("high", "medium", "blind", "low", "unseen", "degraded", "warming up", "good")
MOST_UNSEEN = 2000
NOTES_FOR_S = 86_400
# A machine without an incident shows the latest of these: a loss, or something to mend.
NOTABLE = (
    *("gap", "clock_jump", "late", "malformed", "dropped", "bad_cells", "untimed", "rate_changed"),
    *("undelivered", "file_error", "error", "state_set_aside", "model_replaced"),
)


class Line(NamedTuple):
    name: str
    state: str
    what: str  # as HTML, like `since`
    since: str = ""
    is_seen: bool = False
    size: float = 0.0  # orders those of one state; a whole fleet's is infinite


def metrics_of(site: Site) -> dict[str | None, dict[str, float]]:
    unopened: dict[str | None, dict[str, float]] = {
        own.name: {"blind": 1.0} for own in list(site.unopened)
    }
    return unopened | {name: watch.metrics() for name, watch in list(site.watches.items())}


def page_of(site: Site, wanted: str = "") -> str:
    """`wanted` is a state, or words that a machine's line must have."""
    problems = [f"{topic}: {detail}" for topic, detail in site.faults.current.items()]
    ended: dict[str, list[Incident]] = {}
    try:
        with reading(site.recorder.path) as record:
            for own in record.incidents(unseen=True, most=MOST_UNSEEN):
                ended.setdefault(own.machine, []).extend([own] * (not own.is_open))
    except CaladError as error:
        problems.append(str(error))
    lines = [_line(own, ended.pop(own.machine or "", [])) for own in list(site.watches.values())]
    lines += [
        Line(own.name or "", "blind", escape(why)) for own, why in list(site.unopened.items())
    ]
    lines += [
        Line(
            "",
            own.priority,
            link(own.lead["message"], "incident", id=own.id),
            when(own.start),
            own.is_seen,
            math.inf,
        )
        for own in list(site.keepers.site.journal.incidents.values())
        if own.is_open and own.lead["kind"] == "fleet"
    ]
    lines.sort(key=lambda own: (STATES.index(own.state), own.is_seen, -own.size, own.name))
    counts = Counter(line.state for line in lines if line.size < math.inf).items()
    machines = sum(count for _, count in counts)
    others = incident_table([own for each in ended.values() for own in each])
    rows = map(_cells, (line for line in lines if _fits(line, wanted)))
    parts = [
        f"<h1>{machines:,} machine{'s' * (machines != 1)}</h1>",
        *(f'<p class="problem">{escape(own)}</p>' for own in problems),
        '<form action="status"><input id="filter" name="q" type="search" aria-label="Filter" ',
        f'placeholder="Filter by name or words" value="{escape(wanted)}"><nav>',
        *(link(f"{count:,} {state}", "status", q=state) for state, count in counts),
        "</nav></form>",
        table(("Machine", "State", "What", "Since"), rows) or "<p>No machine fits that filter.</p>",
        f"<h2>Unseen, of machines that do not run</h2>{others}" * bool(others),
    ]
    return page("calad status", "".join(parts), refreshes=True)


def _line(watch: Watch, ended: list[Incident]) -> Line:
    name, journal = watch.machine or "", watch.journal
    going = [own for own in list(journal.incidents.values()) if own.is_open and own.is_alarm]
    notes = [f"Silenced until {when(journal.silenced_until_s)}"] * journal.is_silenced
    notes += ["Without its siblings"] * watch.is_without_siblings
    if watch.status == "blind":
        why = watch.sight.why_blind or f"the source is cut off: {watch.sight.cut_off}"
        since = next((own["start"] for own in journal.current() if own["kind"] == "blind"), None)
        notes += [link(f"{len(ended):,} unseen", "history", machine=name)] * bool(ended)
        return Line(name, "blind", escape(f"No scores: {why}") + _small(notes), when(since))
    if not (going or ended):
        stale = [f"Without values: {escape(', '.join(watch.sight.stale))}"] * bool(
            watch.sight.stale
        )
        notes += stale or ["Stopped"] * watch.stream.is_stopped or _latest_note(watch)
        return Line(name, watch.status.replace("_", " "), _small(notes))
    worst = max(going or ended, key=lambda own: (rank_of(own.lead), not own.is_seen, _size(own)))
    if more := len(going) + len(ended) - 1:
        notes.append(link(f"{more:,} more incident{'s' * (more > 1)}", "history", machine=name))
    notes += [worst.verdict] * worst.is_seen
    what = "Ended unseen: " * (not going) + link(worst.lead["message"], "incident", id=worst.id)
    state = worst.priority if going else "unseen"
    size = _size(worst) if going else rank_of(worst.lead)
    return Line(name, state, what + _small(notes), when(worst.start), worst.is_seen, size)


def _size(incident: Incident) -> float:
    """How many channels it has drawn in, and then how far it went."""
    lead = incident.lead
    return len(lead["channels"]) - 1 / (1 + float(lead.get("peak_score", 0)))


def _latest_note(watch: Watch) -> list[str]:
    lately = [own for kind, own in list(watch.journal.track.lately.items()) if kind in NOTABLE]
    recent = [own for own in lately if time.time() - one_time_s(own["at"]) < NOTES_FOR_S]
    return [about(max(recent, key=lambda own: own["at"]))] if recent else []


def _small(notes: list[str]) -> str:
    return "".join(f" <small>· {own}</small>" for own in notes)


def _fits(line: Line, wanted: str) -> bool:
    if wanted in STATES:
        return line.state == wanted
    text = f"{line.name} {unescape(re.sub('<.*?>', ' ', line.what))}".casefold()
    return all(word in text for word in wanted.casefold().split())


def _cells(line: Line) -> tuple[str, ...]:
    title = line.name or ("this machine" if line.size < math.inf else "The fleet")
    name = link(title, "history", machine=line.name)
    return name, badge(line.state, needs_action=not line.is_seen), line.what, line.since
