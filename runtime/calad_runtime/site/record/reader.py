"""Reads the record, also while `watch` writes it, and adds what people do."""

from __future__ import annotations

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import iso, one_time_s
from calad_runtime.model.spec import Channel, Spec, plain
from calad_runtime.site.incident import ALARMS, Line
from calad_runtime.site.incident import Action as Action
from calad_runtime.site.incident import Incident as Incident
from calad_runtime.site.incident import StoredEvent as StoredEvent
from calad_runtime.site.record.schema import RATIO, TIME, VALUES, Place, connect, damaged, is_damage

LAST_ROW = 2**62
NEEDS_A_LOOK = f"""
    kind IN {ALARMS} AND coalesce((
        SELECT action FROM actions WHERE incident = events.incident ORDER BY id DESC LIMIT 1
    ), 'raised') = 'raised'
"""
EVENT = "at_s, model, context_row, first_row, last_row, id, kind, is_open, body"
OF_ALARMS = {"channels", "start_row", "end_row", "end"}


class Recorded(NamedTuple):
    rows: Ints  # their numbers
    times_s: Floats  # NaN for a row without one
    ratios: Floats  # of score to threshold
    values: Floats

    def part(self, rows: Any) -> Recorded:
        return Recorded._make(own[rows] for own in self)

    @property
    def clock_s(self) -> Floats | None:
        return self.times_s if np.isfinite(self.times_s).all() else None


class Reader:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def models(self) -> dict[str, str]:
        """Each machine's path. The one machine of a `watch` without a site has the name ""."""
        return dict(self._database.execute("SELECT name, model FROM machines"))

    def blob(self, table: str, machine: str) -> bytes | None:
        query = f"SELECT max(data) FROM {table} WHERE machine = ?"
        return self._one(query, machine)  # type: ignore[no-any-return]

    def next_row(self, machine: str) -> int:
        return int(self._one("SELECT max(last_row) + 1 FROM rows WHERE machine = ?", machine) or 0)

    def checkpoint(self, machine: str, row: int) -> bytes | None:
        query = "SELECT max(data) FROM checkpoints WHERE machine = ? AND row = ?"
        return self._one(query, machine, row)  # type: ignore[no-any-return]

    def open_events(self) -> list[Line]:
        found = self._database.execute(f"SELECT machine, {EVENT} FROM events WHERE is_open")
        return [({"machine": own[0]} if own[0] else {}) | _event(*own[1:]).body for own in found]

    def closed_since(self, machine: str, row: int) -> list[StoredEvent]:
        query = f"SELECT {EVENT} FROM events WHERE machine = ? AND last_row >= ? AND NOT is_open"
        return [_event(*own) for own in self._database.execute(query, (machine, row))]

    def incidents(
        self, machine: str | None = None, *, unseen: bool = False, most: int = -1, skip: int = 0
    ) -> list[Incident]:
        """The latest first."""
        query = f"""
            SELECT incident FROM events WHERE coalesce(machine = ?, 1)
            AND {NEEDS_A_LOOK if unseen else 1}
            GROUP BY incident ORDER BY min(rowid) DESC LIMIT ? OFFSET ?
        """
        found = self._database.execute(query, (machine, most, skip)).fetchall()
        return [self.incident(id) for (id,) in found]

    def incident(self, id: str) -> Incident:
        """By its own id, or by that of any of its events."""
        query = f"""
            SELECT incident, machine, {EVENT} FROM events
            WHERE incident = coalesce((SELECT incident FROM events WHERE id = ?1), ?1)
            ORDER BY rowid
        """
        if not (found := self._database.execute(query, (id,)).fetchall()):
            raise InputError(f"The record has no event {id!r}. `calad-runtime events` lists them.")
        events = [_event(*own[2:]) for own in found]
        return Incident(
            found[0][0], found[0][1], events, self._actions("incident = ?", found[0][0])
        )

    def actions_after(self, id: int) -> list[Action]:
        return self._actions("id > ?", id)

    def actions_on(self, machine: str) -> list[Action]:
        """Those that concern no single incident."""
        return self._actions("machine = ? AND incident IS NULL", machine)

    def messages(self, machine: str | None, most: int) -> list[dict[str, Any]]:
        """The latest first."""
        query = "SELECT body FROM messages WHERE coalesce(machine = ?, 1) ORDER BY id DESC LIMIT ?"
        found = (_parsed(body) for (body,) in self._database.execute(query, (machine, most)))
        return [own for own in found if {"type", "at"} <= own.keys()]

    def rows(self, machine: str, spec: Spec, first: int = 0, last: int = LAST_ROW) -> Recorded:
        """In the channels of `spec`, whichever model they were recorded for."""
        query = """
            SELECT first_row, last_row, layout, data FROM rows
            WHERE machine = ? AND last_row >= ? ORDER BY last_row
        """
        runs: list[tuple[int, list[int], bytearray]] = []
        with closing(self._database.execute(query, (machine, first))) as found:
            for first_row, last_row, layout, data in found:
                if first_row > last:
                    break
                if not runs or runs[-1][0] != layout:
                    runs.append((layout, [], bytearray()))
                runs[-1][1].extend(range(first_row, last_row + 1))
                runs[-1][2].extend(data)
        parts = [self._aligned(*run, spec) for run in runs]
        none = Recorded(
            np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, len(spec.channels)))
        )
        whole = Recorded._make(map(np.concatenate, zip(none, *parts, strict=True)))
        return whole.part(slice(*whole.rows.searchsorted([first, last + 1])))

    def trend(self, machine: str, spec: Spec) -> tuple[Floats, Floats]:
        """Times, and each channel's distance from its expected value then."""
        query = """
            SELECT time_s, channels, data FROM trends JOIN layouts ON layout = id
            WHERE machine = ? ORDER BY time_s
        """
        has_table = self._one("SELECT count(*) FROM sqlite_master WHERE name = 'trends'")
        found = self._database.execute(query, (machine,)).fetchall() if has_table else []
        each = (
            dict(zip(json.loads(own[1]), np.frombuffer(own[2], "<f4"), strict=False))
            for own in found
        )
        distances = np.array(
            [[own.get(name, np.nan) for name in spec.names] for own in each], float
        )
        return np.array([own[0] for own in found], float), distances.reshape(-1, len(spec.names))

    def add_action(
        self, machine: str, incident: str | None, action: str, note: str, **detail: Any
    ) -> None:
        with self._database:
            self._database.execute(
                "INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                (time.time(), machine, incident, action, note, json.dumps(detail)),
            )

    def _actions(self, where: str, value: object) -> list[Action]:
        found = self._database.execute(f"SELECT * FROM actions WHERE {where} ORDER BY id", (value,))
        return [Action._make([*own[:-1], _parsed(own[-1])]) for own in found]

    def _aligned(self, layout: int, rows: list[int], data: bytearray, spec: Spec) -> Recorded:
        stored = json.loads(self._one("SELECT channels FROM layouts WHERE id = ?", layout))
        table = np.frombuffer(data, "<f8").reshape(len(rows), -1)
        places = {plain(name): place for place, name in enumerate(stored, VALUES)}
        words = {plain(name): states for name, states in stored.items()}
        values = np.full((len(rows), len(spec.channels)), np.nan)
        for own, channel in zip(values.T, spec.channels, strict=True):
            if (name := plain(channel.name)) in places:
                own[:] = _renumbered(table[:, places[name]], words[name], channel)
        return Recorded(np.array(rows), table[:, TIME], table[:, RATIO], values)

    def _one(self, query: str, *values: object) -> Any:
        return self._database.execute(query, values).fetchone()[0]


@contextmanager
def reading(path: Place) -> Iterator[Reader]:
    try:
        with closing(connect(path)) as database:
            yield Reader(database)
    except sqlite3.Error as error:
        if is_damage(error):
            raise damaged(path, error) from error
        raise InputError(
            f"The record {path} cannot be used: {error}. Check the rights and the free space."
        ) from error


def _parsed(text: str) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(text))
    return {}


def _event(*columns: Any) -> StoredEvent:
    """One that is damaged still shows, as such, and hides no other."""
    *places, id, kind, is_open, text = columns
    body = _parsed(text)
    with suppress(KeyError, ValueError, TypeError):
        for name in ("at", "start", "end"):
            one_time_s(body.get(name) or 0)
        needed = {"type", "at", "start", "message", *(OF_ALARMS if kind in ALARMS else ())}
        if needed <= body.keys() and (body["id"], body["kind"]) == (id, kind):
            return StoredEvent._make([*places, body | {"is_open": bool(is_open)}])
    body = {"id": id, "kind": kind, "is_open": bool(is_open), "is_damaged": True}
    body |= {"type": "alarm_opened" if is_open else "alarm_closed", "at": iso(round(places[0]))}
    body |= {"start": None, "end": None, "start_row": 0, "end_row": 0, "incident": 0}
    body |= {"channels": [], "message": "the text of this event is damaged in the record"}
    return StoredEvent._make([*places, body])


def _renumbered(column: Floats, words: list[str], channel: Channel) -> Floats:
    """Each model numbers a text channel's states in its own order."""
    known, result = list(map(plain, channel.states)), column.copy()
    for number, word in enumerate([*map(plain, words), None] if words and known else ()):
        result[column == number] = known.index(word) if word in known else len(known)
    return result
