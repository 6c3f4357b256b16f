"""Tells people, through Apprise: what, where, since when, and measured against expected."""

from __future__ import annotations

import hashlib
import logging

from calad_runtime.errors import InputError
from calad_runtime.site.outbox import Outlet, Record, tells_people
from calad_runtime.site.teller import ACCEPTED
from calad_runtime.sources.interface import import_extra

GATHER_S = 3.0
PAUSE_S = 30.0  # between messages, so that a flood becomes one summary
MOST_LINES = 15


def notify_outlet(address: str) -> Outlet:
    apprise = import_extra("apprise", "apprise")
    logging.getLogger("apprise").setLevel(logging.CRITICAL)  # its lines can hold the address
    target, scheme = apprise.Apprise(), address.partition(":")[0][:12]
    if not target.add(address):
        raise InputError(f"Apprise cannot use the {scheme}:// address to notify. Check its form.")

    told: dict[object, dict[str, Record]] = {}

    def send(records: list[Record]) -> None:
        news, after = of_incidents(records, told)
        title, body = compose(news) if news else ("", "")
        if news and not target.notify(title=title, body=body, body_format="text"):
            raise ConnectionError(f"the {scheme}:// target does not take the message")
        told.clear()
        told.update(after)

    name = f"notify {scheme} {hashlib.sha256(address.encode()).hexdigest()[:8]}"
    return Outlet(name, send, tells_people, gather_s=GATHER_S, pause_s=PAUSE_S)


def of_incidents(
    records: list[Record], told: dict[object, dict[str, Record]]
) -> tuple[list[Record], dict[object, dict[str, Record]]]:
    """A record for each incident that begins or ends. `told` has the events of the open ones."""
    after = {key: dict(events) for key, events in told.items()}
    for record in records:
        key = (
            record.get("machine"),
            record.get("incident_id") or record.get("incident") or record["id"],
        )
        if record.get("incident_goes_on") and key not in after:  # it was told before a restart
            continue
        after.setdefault(key, {})[record["id"]] = record
    news = []
    for incident, events in after.items():
        is_open = any(own["is_open"] for own in events.values())
        if is_open != (incident in told) or not is_open:
            lead = max(events.values(), key=lambda own: (own["is_open"], own.get("kind", "")))
            if not is_open:  # it is over only if all its events are
                lead = next((own for own in events.values() if "reason" in own), lead)
            first = next(iter(events.values()))
            news.append(
                lead | {name: first[name] for name in ("start", "start_row") if name in first}
            )
    return news, {k: own for k, own in after.items() if any(e["is_open"] for e in own.values())}


def compose(records: list[Record]) -> tuple[str, str]:
    latest = {record["id"]: record for record in records}.values()
    lines = [_line(record) for record in sorted(latest, key=lambda own: not own["is_open"])]
    if len(lines) == 1:
        return lines[0].partition(". ")[0], lines[0]
    machines, still_open = {r.get("machine") for r in latest}, sum(r["is_open"] for r in latest)
    more = [f"And {len(lines) - MOST_LINES} more."] if len(lines) > MOST_LINES else []
    title = f"{len(lines)} incidents on {len(machines)} machine(s), {still_open} still open"
    return title, "\n".join(lines[:MOST_LINES] + more)


def _line(record: Record) -> str:
    where = f"{record['machine']}: " if record.get("machine") else ""
    since = record.get("start") or f"row {record['start_row']}"
    when = f"Since {since}" if record["is_open"] else f"{outcome(record)}; it began at {since}"
    id = f" Its id is {record['id']}." if record["is_open"] and "end_row" in record else ""
    return f"{where}{record['message']}. {when}.{id}"


def outcome(record: Record) -> str:
    """Only an alarm that has ended by itself is over."""
    if "reason" not in record:
        return "Over"
    is_unknown = record["type"] == "alarm_closed" and record["reason"] != ACCEPTED
    return f"{'No longer followed' if is_unknown else 'Closed'}: {record['reason']}"
