"""An operator's commands on a site's record: events, acknowledge, name, silence, and mark by id."""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from calad_runtime.cli.shared import describe_mark
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import iso, one_time_s
from calad_runtime.site.actions import Operator
from calad_runtime.site.incident import OUTCOMES, Incident
from calad_runtime.site.record.reader import Reader, reading
from calad_runtime.site.record.upkeep import copy_record
from calad_runtime.site.settings import Machine, read_site

EVENTS_HELP = "List a site's incidents from its record."
ACKNOWLEDGE_HELP = "Say that an incident has been seen."
NAME_HELP = "Name an incident's fault, so that it is recognised when it returns."
BACKUP_HELP = "Copy a site's record safely, also while `watch` runs."
RESTORE_HELP = "Put a backup in the place of a site's record."
SILENCE_HELP = "Tell nobody of a machine for a time. It is still scored and recorded."


def record_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--site", type=Path, metavar="FILE", help="The site's TOML file.")
    parser.add_argument("--record", type=Path, metavar="FILE", help="Default: the site's.")


@contextmanager
def opened(
    site: Path | None, record: Path | None, by: str = ""
) -> Iterator[tuple[Reader, Operator]]:
    path, machines = _located(site, record)
    with reading(path) as reader:
        yield reader, Operator(reader, machines, by)


def _located(site: Path | None, record: Path | None) -> tuple[Path, list[Machine]]:
    settings = read_site(site) if site else None
    if not (path := record or (settings and settings.record)):
        raise InputError(
            f'{site} keeps no record. Add record = "site.db" at its top, and start `watch` again.'
            if site
            else "Give --site FILE, or --record FILE."
        )
    return Path(path), settings.machines if settings else []


def events_options(parser: argparse.ArgumentParser) -> None:
    record_options(parser)
    parser.add_argument("--machine", metavar="NAME", help="Only this machine's.")
    parser.add_argument("--json", action="store_true", help="Print a list of all their events.")


def events(given: argparse.Namespace) -> int:
    with opened(given.site, given.record) as (record, operator):
        if given.machine and given.machine not in record.models():
            operator.machine(given.machine)
        incidents = record.incidents(given.machine)[::-1]
    if given.json:
        print(json.dumps([own for each in incidents for own in _as_json(each)], indent=2))
        return 0
    lines = [("id", "from", "machine", "priority", "state", "what"), *map(_cells, incidents)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if incidents else [("There are no incidents.",)]:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    return 0


def acknowledge_options(parser: argparse.ArgumentParser) -> None:
    record_options(parser)
    parser.add_argument("--id", required=True, help="Of the incident, or of any of its events.")
    parser.add_argument("--note", default="", help="What was found, or done.")
    parser.add_argument("--outcome", choices=OUTCOMES, help="What it was.")
    parser.add_argument("--by", default="", metavar="NAME", help="Who says so.")


def acknowledge(given: argparse.Namespace) -> int:
    with opened(given.site, given.record, given.by) as (_, operator):
        incident = operator.acknowledge(given.id, given.note, given.outcome)
    print(f"Acknowledged: {_printable(incident.lead['message'])}.")
    return 0


def name_options(parser: argparse.ArgumentParser) -> None:
    record_options(parser)
    add = parser.add_argument
    add("name", help="As in 'air leak'. With '', the incident is no named fault.")
    add("--id", required=True, help="Of the incident, or of any of its events.")
    add("--advice", default="", metavar="TEXT", help="What to do when it returns.")
    add("--by", default="", metavar="NAME", help="Who says so.")


def name(given: argparse.Namespace) -> int:
    with opened(given.site, given.record, given.by) as (_, operator):
        fault = operator.name(given.id, given.name, given.advice)
    print(f"Its like is now known as {fault.name!r}." if fault.name else "Its like gets no name.")
    return 0


def silence_options(parser: argparse.ArgumentParser) -> None:
    record_options(parser)
    add = parser.add_argument
    add("machine", nargs="?", default="", help="Its name in the site.")
    add("--for", dest="duration", required=True, help="As in 30m, 4h or 2d. 0 ends a silence.")
    add("--note", default="", help="Why.")


def silence(given: argparse.Namespace) -> int:
    with opened(given.site, given.record) as (_, operator):
        until_s = operator.silence(given.machine, given.duration, given.note)
    print(f"{given.machine or 'The machine'} is silenced until {_local(until_s)}.")
    return 0


def copy_options(parser: argparse.ArgumentParser) -> None:
    record_options(parser)
    parser.add_argument("file", type=Path, help="The backup.")


def backup(given: argparse.Namespace) -> int:
    kept = copy_record(_located(given.site, given.record)[0], given.file)
    print(f"The backup is in {given.file}." + f" The one before is now {kept}." * bool(kept))
    return 0


def restore(given: argparse.Namespace) -> int:
    kept = copy_record(given.file, _located(given.site, given.record)[0], restores=True)
    print("The record is restored." + f" The one before is now {kept}." * bool(kept))
    return 0


def mark_by_id(
    site: Path | None, record: Path | None, id: str | None, note: str, undo: bool
) -> int:
    if not id:
        raise InputError("Give the incident's --id. `calad-runtime events` lists them.")
    with opened(site, record) as (_, operator):
        if undo:
            operator.undo(id, note)
            print("Its marks are removed, and `retrain` will leave its rows out.")
            return 0
        marks = operator.accept(id, note)
    print(*map(describe_mark, marks), sep="\n", end="\n" * bool(marks))
    print(
        "Accepted. "
        + "Today's model needs no mark for it. " * (not marks)
        + "`retrain` will learn it."
    )
    return 0


def _as_json(incident: Incident) -> Iterator[dict[str, Any]]:
    actions = [
        {"at": iso(round(own.at_s, 3)), "action": own.action, "note": own.note}
        | {name: own.detail[name] for name in ("by", "outcome") if own.detail.get(name)}
        for own in incident.actions
        if own.action != "raised"
    ]
    for event in incident.events:
        own = {name: value for name, value in event.body.items() if name not in ("type", "at")}
        yield own | {
            "start": own.get("start") or iso(round(event.at_s, 3)),
            "incident_id": incident.id,
            "acknowledged": incident.is_seen,
            "state": incident.state,
            "outcome": incident.outcome,
            "named": incident.given_name,
            "accepted": bool(incident.acceptance),
            "actions": actions,
        }


def _cells(incident: Incident) -> tuple[str, ...]:
    state = ", ".join(
        filter(None, ["open" if incident.is_open else incident.state, incident.verdict])
    )
    start = _local(one_time_s(incident.start))
    return (
        incident.id,
        start,
        _printable(incident.machine),
        incident.priority,
        state,
        _printable(incident.lead["message"]),
    )


def _local(time_s: float) -> str:
    return f"{datetime.fromtimestamp(max(time_s, 0)).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _printable(text: str) -> str:
    """A source's text must not steer the terminal."""
    return "".join(own if own.isprintable() else " " for own in text)


COMMANDS = (
    ("events", EVENTS_HELP, events_options, events),
    ("acknowledge", ACKNOWLEDGE_HELP, acknowledge_options, acknowledge),
    ("name", NAME_HELP, name_options, name),
    ("silence", SILENCE_HELP, silence_options, silence),
    ("backup", BACKUP_HELP, copy_options, backup),
    ("restore", RESTORE_HELP, copy_options, restore),
)
