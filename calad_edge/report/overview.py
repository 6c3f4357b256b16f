"""One page that leads to each machine's report, the worst first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import resources

import jinja2

from calad_edge.report.standing import Profile, standings
from calad_runtime import Event
from calad_runtime.fleet import common_to

LEAST_SPANS, MOST_LISTED = 0.1, 50
PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>Anomaly reports</title>
<style>{{ style | safe }}</style></head><body>
<p class="over">calad-edge report</p><h1>{{ machines | length }} machines</h1>
<section><table id="machines">
<tr><th>Machine</th><th class="number">Incidents</th><th>Open conditions</th></tr>
{% for still_open, count, name, page in machines %}
<tr><td><a href="./{{ page | urlencode }}">{{ name }}</a></td>
<td class="number">{{ count }}</td><td>{{ still_open | join("; ") }}</td></tr>
{% endfor %}</table></section>
{% for own in common %}
<p class="worst medium"><b>One incident:</b> {{ own.message }}.</p>{% endfor %}
{% if standings %}<section>
<h2>Against the fleet <small>The channels that stand furthest from their like on the other machines,
over the whole recording. This needs no model, so a machine that was always bad shows too. So does
one that is just larger.</small></h2>
<table id="standings"><tr><th>Machine</th><th>Channel</th><th>Its values</th>
<th class="number">Here</th><th class="number">In the fleet</th>
<th class="number">Distance, in spans</th></tr>
{% for own in standings %}<tr><td>{{ own.machine }}</td><td>{{ own.channel }}</td>
<td>{{ own.level }}</td>
<td class="number">{{ "%.4g" % own.own }}</td><td class="number">{{ "%.4g" % own.fleet }}</td>
<td class="number">{{ "%.2f" % own.distance }}</td></tr>
{% endfor %}</table></section>{% endif %}</body></html>
"""


def render_overview(
    pages: Mapping[str, tuple[str, Sequence[Event]]], profiles: Mapping[str, Profile] | None = None
) -> str:
    machines = [
        (
            [e.message for e in events if e.kind == "condition" and e.is_open],
            len({event.incident for event in events}),
            name,
            page,
        )
        for name, (page, events) in pages.items()
    ]
    machines.sort(key=lambda own: (-len(own[0]), -own[1]))
    style = (resources.files("calad_edge.report") / "page.css").read_text("utf-8")
    page: str = jinja2.Template(PAGE, autoescape=True).render(
        machines=machines,
        style=style,
        common=common_to({name: events for name, (_, events) in pages.items()}, len(pages)),
        standings=[own for own in standings(profiles or {}) if own.distance > LEAST_SPANS][
            :MOST_LISTED
        ],
    )
    return page
