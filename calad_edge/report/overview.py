"""One page that leads to each machine's report, the worst first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import resources

import jinja2

from calad_runtime import Event

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>Anomaly reports</title>
<style>{{ style | safe }}</style></head><body>
<p class="over">calad-edge report</p><h1>{{ machines | length }} machines</h1>
<section><table><tr><th>Machine</th><th class="number">Incidents</th><th>Open conditions</th></tr>
{% for still_open, count, name, page in machines %}
<tr><td><a href="./{{ page | urlencode }}">{{ name }}</a></td>
<td class="number">{{ count }}</td><td>{{ still_open | join("; ") }}</td></tr>
{% endfor %}</table></section></body></html>
"""


def render_overview(pages: Mapping[str, tuple[str, Sequence[Event]]]) -> str:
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
    page: str = jinja2.Template(PAGE, autoescape=True).render(machines=machines, style=style)
    return page
