"""The pages that come from the record: the history, and one incident."""

from __future__ import annotations

import time
from collections.abc import Sequence
from html import escape
from typing import Literal

from calad_runtime.engines.naming import MOST_ADVICE, MOST_NAME
from calad_runtime.errors import CaladError
from calad_runtime.model.onnx_file import read_model
from calad_runtime.site.actions import MOST_NOTE, Operator
from calad_runtime.site.incident import OUTCOMES, Action, Incident, ending_of
from calad_runtime.site.pages.chart import chart
from calad_runtime.site.pages.html import about, badge, link, page, table, when
from calad_runtime.site.pages.trends import outlooks, trend_section
from calad_runtime.site.record.reader import Reader

Rights = Literal["none", "ask", "granted"]  # there is no token; it is yet to be given; it was
PER_PAGE, MOST_MESSAGES = 100, 50
SILENCES = {"1h": "1 hour", "4h": "4 hours", "1d": "1 day", "7d": "7 days"}
DONE = {
    "acknowledged": "Acknowledged",
    "accepted": "Called normal",
    "undone": "No longer called normal",
    "retrained": "Retrained",
    "raised": "Its priority rose",
}


def history_page(
    record: Reader,
    machine: str | None,
    number: int,
    rights: Rights,
    operator: Operator | None = None,
) -> str:
    incidents = record.incidents(machine, most=PER_PAGE + 1, skip=number * PER_PAGE)
    title, query = machine or "History", {} if machine is None else {"machine": machine}
    parts = [f"<h1>{escape(title)}</h1>"]
    if machine is not None:
        parts.append(_machine_form(record, machine, rights))
    parts += ["<h2>Incidents</h2>", incident_table(incidents[:PER_PAGE]) or "<p>None so far.</p>"]
    if len(incidents) > PER_PAGE:
        parts.append(f"<p>{link('Earlier ones', 'history', **query, page=number + 1)}</p>")
    if machine is not None:
        parts.append(_trend(record, operator, machine) if operator else "")
        parts.append(_actions(record.actions_on(machine)[-MOST_MESSAGES:]))
    messages = (
        (when(own["at"]), escape(own.get("machine", "")), about(own))
        for own in record.messages(machine, MOST_MESSAGES)
    )
    parts += ["<h2>Gaps, losses and links</h2>", table(("When", "Machine", "What"), messages)]
    return page(title, "".join(parts))


def incident_page(record: Reader, operator: Operator, id: str, rights: Rights) -> str:
    incident = record.incident(id)
    name, lead = incident.machine or "this machine", incident.lead
    buttons = {"acknowledge": "Acknowledge"}
    if incident.is_alarm:
        buttons |= {"confirm": "Real fault", "repaired": "Repaired"}
        buttons |= (
            {"undo": "It was not normal"} if incident.acceptance else {"accept": "That was normal"}
        )
    events = (
        (
            when(own["start"]),
            own["kind"],
            escape(str(own.get("priority", ""))),
            escape(own["message"]),
            "open" if own["is_open"] else f"{escape(ending_of(own))}, {when(_end(own))}",
        )
        for own in (event.body for event in incident.events)
    )
    parts = [
        f"<h1>{escape(lead['message'])}</h1>",
        f"<p>{link(name, 'history', machine=incident.machine)} {_state(incident)} ",
        f"since {when(incident.start)} <small>id {escape(incident.id)}</small></p>",
        _form(rights, {"id": incident.id}, buttons),
        _name_form(incident, rights) if incident.is_alarm and rights != "none" else "",
        _chart(record, operator, incident) if incident.is_alarm else "",
        "<h2>Its events</h2>",
        table(("From", "Kind", "Priority", "What", "End"), events),
        _actions(incident.actions),
    ]
    return page(f"{name}: {lead['message']}", "".join(parts))


def incident_table(incidents: Sequence[Incident]) -> str:
    rows = (
        (
            link(own.machine or "this machine", "history", machine=own.machine),
            _state(own),
            link(own.lead["message"], "incident", id=own.id)
            + "".join(f"<br><small>{escape(a.note)}</small>" for a in own.actions if a.note),
            when(own.start),
        )
        for own in incidents
    )
    return table(("Machine", "State", "What", "From"), rows)


def _end(event: dict[str, str]) -> str:
    return event.get("end") or event["at"]


def _state(incident: Incident) -> str:
    word = (
        incident.priority
        if "priority" in incident.lead or incident.is_alarm
        else incident.lead["kind"]
    )
    first = badge(word, needs_action=incident.is_open and not incident.is_seen)
    rest = dict.fromkeys(filter(None, (incident.state, incident.verdict)))
    return " ".join([first, *map(badge, rest)])


def _chart(record: Reader, operator: Operator, incident: Incident) -> str:
    try:
        model = read_model(operator.model_of(incident.machine))
    except (CaladError, OSError) as error:
        return f'<p class="problem">There is no chart without the model. {escape(str(error))}</p>'
    is_other = all(own.model != model.source for own in incident.events)
    remark = "<p>An earlier model raised it. The expected values are those of today's.</p>"
    channels = incident.lead["channels"] if incident.is_open else ()
    ahead = outlooks(model.spec, *record.trend(incident.machine, model.spec), channels)
    return ahead + chart(record, incident, model.spec) + remark * is_other


def _trend(record: Reader, operator: Operator, machine: str) -> str:
    try:
        spec = read_model(operator.model_of(machine)).spec
    except (CaladError, OSError):
        return ""  # the machine's line says what is wrong with its model
    return trend_section(spec, *record.trend(machine, spec))


def _name_form(incident: Incident, rights: Rights) -> str:
    name = escape(incident.given_name or incident.lead.get("known_as") or "")
    inputs = (
        f'<input name="name" value="{name}" placeholder="Name of the fault" '
        f'aria-label="Name of the fault" maxlength="{MOST_NAME}"><input name="advice" '
        f'placeholder="Advice for next time" aria-label="Advice" maxlength="{MOST_ADVICE}">'
    )
    return _form(rights, {"id": incident.id}, {"name": "Name it"}, inputs, has_note=False)


def _machine_form(record: Reader, machine: str, rights: Rights) -> str:
    silences = [
        own.detail["until_s"] for own in record.actions_on(machine) if own.action == "silenced"
    ]
    until_s = silences[-1] if silences and silences[-1] > time.time() else None
    buttons = {"silence": "Silence"} | ({"unsilence": "End the silence"} if until_s else {})
    if record.incidents(machine, unseen=True, most=1):
        buttons["acknowledge-all"] = "Acknowledge all"
    choices = "".join(f'<option value="{key}">for {text}' for key, text in SILENCES.items())
    menu = f'<select name="for" aria-label="Length of the silence">{choices}</select>'
    state = f"<p>Silenced until {when(until_s)}. It is still scored and recorded.</p>"
    return state * bool(until_s) + _form(rights, {"machine": machine}, buttons, menu)


def _form(
    rights: Rights,
    fields: dict[str, str],
    buttons: dict[str, str],
    more: str = "",
    *,
    has_note: bool = True,
) -> str:
    if rights == "none":
        return "<p><small>This page is read-only. Set CALAD_TOKEN to make changes here.</small></p>"
    token = '<input type="password" name="token" placeholder="Token" aria-label="Token" required>'
    return "".join(
        [
            '<form method="post">',
            *(f'<input type="hidden" name="{k}" value="{escape(v)}">' for k, v in fields.items()),
            '<input name="by" placeholder="Your name" aria-label="Your name" autocomplete="name">',
            f'<input name="note" placeholder="Note" aria-label="Note" maxlength="{MOST_NOTE}">'
            * has_note,
            token * (rights == "ask") + more,
            *(f'<button formaction="{route}">{text}</button>' for route, text in buttons.items()),
            "</form>",
        ]
    )


def _deed(action: Action) -> str:
    if action.action == "named":
        name = escape(action.detail["fault"]["name"])
        return f"Named it “{name}”" if name else "Said that it is no named fault"
    if outcome := OUTCOMES.get(action.detail.get("outcome") or ""):
        return f"Called {outcome}"
    return DONE.get(action.action) or f"Silenced until {when(action.detail.get('until_s'))}"


def _actions(actions: Sequence[Action]) -> str:
    rows = (
        (
            when(own.at_s),
            escape(str(own.detail.get("by") or "")),
            _deed(own),
            escape(own.note),
        )
        for own in actions
    )
    return "<h2>What people did</h2>" * bool(actions) + table(("When", "Who", "What", "Note"), rows)
