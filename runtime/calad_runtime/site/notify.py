"""Tells people, through Apprise: what, where, how urgent, and since when."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial

from calad_runtime.engines.events import PRIORITIES
from calad_runtime.errors import InputError
from calad_runtime.site.incident import Line, ending_of, rank_of
from calad_runtime.site.outbox import Outlet, tells_people
from calad_runtime.sources.interface import import_extra

GATHER_S = 3.0
PAUSE_S = 30.0  # between messages, so that a flood becomes one summary
MOST_LINES, MOST_DIGEST_LINES = 15, 200
DIGEST_HOUR = 7  # on the host's clock
HIGH = PRIORITIES.index("high")


def notify_outlets(targets: Sequence[str]) -> list[Outlet]:
    """Each is an address, perhaps after `high=`, `medium=`, `digest=` or as in `high+digest=`."""
    outlets = []
    for target in targets:
        found = re.fullmatch(r"(?s)(?:([\w+]+)=)?(.*)", target)
        assert found
        words = set((found[1] or "low").split("+"))
        if words - {*PRIORITIES, "digest"} or len(words - {"digest"}) > 1:
            raise InputError(
                f"{found[1]}= cannot stand before an address to notify. Write high=, medium=, "
                "digest=, or as in high+digest=."
            )
        least = next((rank for rank, own in enumerate(PRIORITIES) if own in words), HIGH + 1)
        if least <= HIGH:
            outlets.append(notify_outlet(found[2], range(least, HIGH + 1)))
        if "digest" in words:
            outlets.append(notify_outlet(found[2], range(least), is_digest=True))
    return outlets


def notify_outlet(
    address: str, ranks: range = range(HIGH + 1), *, is_digest: bool = False
) -> Outlet:
    apprise = import_extra("apprise", "apprise")
    logging.getLogger("apprise").setLevel(logging.CRITICAL)  # its lines can hold the address
    target, scheme = apprise.Apprise(), address.partition(":")[0][:12]
    if not target.add(address):
        raise InputError(f"Apprise cannot use the {scheme}:// address to notify. Check its form.")

    def wants(line: Line) -> bool:
        is_news = line.get("news", not line.get("incident_goes_on"))  # format 3 had no `news`
        return bool(tells_people(line) and is_news) and rank_of(line, "incident_priority") in ranks

    def send(lines: list[Line]) -> None:
        title, body = compose(lines, MOST_DIGEST_LINES if is_digest else MOST_LINES)
        title = "Daily digest: " * is_digest + title
        if not target.notify(title=title, body=body, body_format="text"):
            raise ConnectionError(f"the {scheme}:// target does not take the message")

    name = f"{scheme} {hashlib.sha256(address.encode()).hexdigest()[:8]}"
    outlet = partial(Outlet, send=send, wants=wants, gather_s=GATHER_S, pause_s=PAUSE_S)
    if is_digest:
        return outlet(f"digest {name}", due_in_s=until_digest_s)
    return outlet(f"notify {name}", is_urgent=lambda own: own["is_open"] and rank_of(own) == HIGH)


def until_digest_s() -> float:
    now = datetime.now()
    due = now.replace(hour=DIGEST_HOUR, minute=0, second=0, microsecond=0)
    return (due + timedelta(days=due <= now)).timestamp() - now.timestamp()


def compose(records: list[Line], most: int = MOST_LINES) -> tuple[str, str]:
    """A title and a body, with the latest of each incident. The worst is first."""
    latest = {own.get("incident_id", own["id"]): own for own in records}.values()
    lines = list(map(_line, sorted(latest, key=lambda own: (not own["is_open"], -rank_of(own)))))
    if len(lines) == 1:
        return lines[0].partition(". ")[0], lines[0]
    machines, still_open = {r.get("machine") for r in latest}, sum(r["is_open"] for r in latest)
    more = [f"And {len(lines) - most} more."] if len(lines) > most else []
    title = f"{len(lines)} incidents on {len(machines)} machine(s), {still_open} still open"
    return title, "\n".join(lines[:most] + more)


def _line(line: Line) -> str:
    where = f"{line['machine']}: " if line.get("machine") else ""
    since = line.get("incident_start") or line.get("start") or f"row {line['start_row']}"
    if not line["is_open"]:
        return f"{where}{line['message']}. {ending_of(line)}; it began at {since}."
    verb = "has risen to" if line.get("news") == "raised" else "is"
    priority = f" Its priority {verb} {line['priority']}." if "priority" in line else ""
    id = f" Its id is {line['id']}." if "end_row" in line else ""
    return f"{where}{line['message']}. Since {since}.{priority}{id}"
