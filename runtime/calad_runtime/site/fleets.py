"""In a site, the machines of a fleet wait a bounded time for each other's rows."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.consensus import MOMENT_LEAD, moments_of
from calad_runtime.fleet import Board, Common, common_to
from calad_runtime.site.incident import Line
from calad_runtime.site.journal import Journal
from calad_runtime.site.watch import Watch
from calad_runtime.sources.timeline import Row

LEAST_WAIT_S, MOST_WAIT_S = 2.0, 10.0  # else half a period
TOPIC = "fleet {} {}"


class LiveFleet:
    """A moment's rows go on once all machines have reached it, or the first has waited enough."""

    def __init__(self, watches: list[Watch]) -> None:
        self.watches = {own.machine or "": own for own in watches}
        self.specs = [own.detector.spec for own in watches]
        self._board = Board(dict(zip(self.watches, self.specs, strict=True)))
        self._period_s = self._board.consensus.period_s
        self._wait_s = min(max(self._period_s / 2, LEAST_WAIT_S), MOST_WAIT_S)

    def release(self, *, insists: bool = False) -> dict[Watch, list[Row]]:
        """The rows that go on now, with what the siblings did."""
        waiting = {name: own.held for name, own in self.watches.items() if own.held}
        if not waiting:
            return {}
        reached_s = min(own.latest_s for own in self.watches.values())
        waited_s = time.monotonic() - self._wait_s
        overdue = (row.time_s or 0 for own in waiting.values() for row in _until(own, waited_s))
        last_s = np.inf if insists else max([reached_s, *overdue])
        if np.isfinite(last_s):  # to the end of its moment
            moment = float(moments_of(np.array(last_s), self._period_s))
            last_s = (moment + 1 - MOMENT_LEAD) * self._period_s
        rows = {name: own for name, held in waiting.items() if (own := _taken(held, last_s))}
        timed = {name: [row for row in own if row.time_s is not None] for name, own in rows.items()}
        wide = self._board.widened(
            {name: self._arrays(name, own) for name, own in timed.items() if own}
        )
        for name, own in rows.items():
            values = iter(wide.get(name, ()))
            own[:] = (r if r.time_s is None else replace(r, values=next(values)) for r in own)
        return {self.watches[name]: own for name, own in rows.items()}

    def common(self) -> list[Common]:
        alarmed = {name: own for name, own in self.watches.items() if own.journal.open}
        if len(alarmed) <= len(self.watches) / 2:
            return []
        return common_to(
            {n: own.stream.open_events for n, own in alarmed.items()}, len(self.watches)
        )

    def _arrays(self, name: str, rows: list[Row]) -> tuple[Floats, Floats]:
        count = self.watches[name].detector.spec.own_count
        return np.array([row.values for row in rows])[:, :count], np.array(
            [row.time_s for row in rows]
        )


class Fleets:
    """Machines whose models were trained as siblings, and lie in one folder, are a fleet."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._each = journal, dict[str, LiveFleet]()

    def gather(self, watches: Iterable[Watch]) -> None:
        """Machines and their models may have changed."""
        groups: dict[str, list[Watch]] = {}
        for watch in watches:
            if watch.detector.spec.siblings:
                groups.setdefault(watch.fleet, []).append(watch)
        for name, own in groups.items():
            before = self._each.get(name)
            now = [(id(watch), id(watch.detector.spec)) for watch in own]
            if not before or now != list(
                zip(map(id, before.watches.values()), map(id, before.specs), strict=True)
            ):
                self._each[name] = LiveFleet(own)
        self._each = {name: self._each[name] for name in groups}

    def release(self, *, insists: bool = False) -> dict[Watch, list[Row]]:
        each = (fleet.release(insists=insists) for fleet in self._each.values())
        return {watch: rows for own in each for watch, rows in own.items()}

    def tell_common(self) -> None:
        """What most machines show at once is one incident of the site, and no news of each."""
        topics = set()
        for folder, fleet in self._each.items():
            for common in fleet.common():
                topics.add(topic := TOPIC.format(folder, common.channel))
                journals = [fleet.watches[name].journal for name in common.machines]
                lines = [
                    line for own in journals for line in own.alarms() if _is_about(line, common)
                ]
                id = self._journal.join(topic, f"{Path(folder).name}, {common.message}", lines)
                for journal in journals:
                    journal.hush(id, {line["incident_id"] for line in lines})
        for line in self._journal.current():
            if line["kind"] == "fleet" and line["topic"] not in topics:
                self._journal.close(line, "it is no longer on most machines")


def _is_about(line: Line, common: Common) -> bool:
    return common.channel in line["channels"][:1] if common.channel else line["cause"] == "stuck"


def _until(held: deque[tuple[float, Row]], waited_s: float) -> Iterable[Row]:
    for came_s, row in held:
        if came_s > waited_s:
            return
        yield row


def _taken(held: deque[tuple[float, Row]], before_s: float) -> list[Row]:
    rows = []
    while held and (held[0][1].time_s or 0) < before_s:
        rows.append(held.popleft()[1])
    return rows
