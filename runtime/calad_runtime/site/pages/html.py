"""The frame and the parts that all pages share. They need no network."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from typing import Any
from urllib.parse import urlencode

from calad_runtime.model.inputs import iso, one_time_s

# Only what needs action has a colour.
COLOURS = {"high": "#c0392b", "medium": "#a86400", "blind": "#3d4752"}
STYLE = """
body { max-width: 1200px; margin: 0 auto; padding: 12px 16px 40px; color: #1c2733;
  font: 15px/1.4 system-ui, sans-serif; overflow-wrap: anywhere; }
nav a { margin-right: 16px; } a { color: #1f5fa8; }
h1 { font-size: 22px; margin: 14px 0 8px; } h2 { font-size: 16px; margin: 22px 0 6px; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 3px 10px 3px 0; border-bottom: 1px solid #e3e8ed; text-align: left;
  vertical-align: top; }
td:first-child { min-width: 110px; max-width: 240px; }
td a { color: inherit; text-decoration-color: #b8c1ca; }
td:last-child, td:nth-child(2) { white-space: nowrap; }
th, small { color: #5a6877; font-size: 13px; } th, time { white-space: nowrap; }
b { padding: 1px 9px; border-radius: 10px; color: #5a6877; border: 1px solid #d3dae1;
  white-space: nowrap; font-size: 13px; }
svg { display: block; } path { vector-effect: non-scaling-stroke; }
.outlook { padding: 8px 12px; border-left: 4px solid #a86400; }
.problem { padding: 8px 12px; border-left: 4px solid #c0392b; background: #fbeeec; }
form { display: flex; flex-wrap: wrap; gap: 8px; margin: 14px 0; }
input, button, select { font: inherit; padding: 8px 12px; min-width: 0; }
input[name=note], input[name=advice] { flex: 1 1 200px; }
figure { margin: 14px 0 0; } figcaption { font-weight: 600; }
figcaption small { font-weight: 400; margin-left: 8px; }
.plot { position: relative; margin: 8px 0 26px 64px; }
.plot svg { width: 100%; height: 140px; border: 1px solid #e3e8ed; box-sizing: border-box; }
.plot span { position: absolute; color: #5a6877; font-size: 12px; white-space: nowrap; }
.y { right: calc(100% + 6px); transform: translateY(-50%); }
.x { top: 100%; transform: translateX(-50%); }
@media (max-width: 700px) {
  tr { display: flex; flex-wrap: wrap; padding: 8px 0; border-bottom: 1px solid #e3e8ed; }
  th, td:empty, .x:nth-of-type(even) { display: none; } td:last-child { white-space: normal; }
  td, td:first-child { border: 0; padding: 2px 10px 2px 0; min-width: 0; max-width: 100%; }
  td:nth-child(3) { flex-basis: 100%; }
}
"""
# Without scripts, the times are those of the host's zone.
SCRIPT = """
for (const own of document.querySelectorAll("time"))
  own.textContent = new Date(own.dateTime).toLocaleString("sv-SE")
    .slice(own.dataset.end ? 5 : 0, own.dataset.end);
document.getElementById("zone").textContent = Intl.DateTimeFormat().resolvedOptions().timeZone;
if (document.getElementById("filter"))
  setInterval(() => document.activeElement.matches("input") || location.reload(), 10000);
"""
_DIGEST = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src 'sha256-{_DIGEST}'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)


def page(title: str, body: str, *, refreshes: bool = False) -> str:
    """Its links are relative, so it also works under a proxy's prefix."""
    refresh = '<noscript><meta http-equiv="refresh" content="10"></noscript>' * refreshes
    links = '<nav><a href="status">Machines</a><a href="history">History</a></nav>'
    zone = escape(str(datetime.now().astimezone().tzname()))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">{refresh}'
        f"<title>{escape(title)}</title><style>{STYLE}</style>{links}{body}"
        f'<p><small>Times are in <span id="zone">{zone}</span>.</small></p>'
        f"<script>{SCRIPT}</script></html>"
    )


def link(text: str, route: str, **query: Any) -> str:
    return f'<a href="{route}?{escape(urlencode(query))}">{escape(text)}</a>'


def badge(state: str, *, needs_action: bool = False) -> str:
    colour = COLOURS.get(state) if needs_action else None
    style = f' style="background: {colour}; border-color: {colour}; color: #fff"' * bool(colour)
    return f"<b{style}>{escape(state)}</b>"


def when(moment: str | float | None) -> str:
    if moment is None:
        return ""
    time_s = one_time_s(moment)
    try:
        shown = f"{datetime.fromtimestamp(time_s):%Y-%m-%d %H:%M:%S}"
    except (OSError, ValueError, OverflowError):  # Windows knows no time before 1970
        shown = str(iso(time_s))
    return f'<time datetime="{iso(round(time_s))}">{shown}</time>'


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The cells are HTML."""
    body = "".join(f"<tr><td>{'<td>'.join(cells)}</tr>" for cells in rows)
    return f"<table><tr><th>{'<th>'.join(heads)}</tr>{body}</table>" if body else ""


def about(record: dict[str, Any]) -> str:
    """A record that is no event, as a sentence."""
    kind, total = record["type"], record.get("total", 0)
    span = f"from {when(record.get('start'))} to {when(record.get('end'))}"
    text = {
        "gap": f"No rows came {span}" + f", the latest of {total:,} gaps" * (total > 1),
        "clock_jump": f"Its clock jumped {span}",
        "late": f"{total:,} row(s) with a time out of order were ignored",
        "filled": f"{total:,} row(s) came late, and were scored in their place",
        "malformed": f"{total:,} message(s) were skipped",
        "dropped": f"{total:,} message(s) were lost to a full queue",
        "bad_cells": f"{total:,} value(s) could not be read",
        "undelivered": f"Not delivered to {escape(record.get('target', ''))}",
        "status": f"It is {escape(record.get('status', '').replace('_', ' '))}"
        + f", without {escape(', '.join(record.get('stale', ())))}" * bool(record.get("stale")),
    }.get(kind, escape(kind.replace("_", " ").capitalize()))
    return f"{text}: {escape(record['detail'])}" if record.get("detail") else str(text)
