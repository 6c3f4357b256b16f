"""Delivers records at least once. Each target has a thread, so none delays scoring or another."""

from __future__ import annotations

import json
import math
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from calad_runtime.sources.interface import POLL_S, retry_delays_s

Record = dict[str, Any]
MOST_WAITING = 10_000  # beyond it, only openings, rises and closings are kept


def must_arrive(record: Record) -> bool:
    return bool(record["type"].endswith(("_opened", "_raised", "_named", "_closed")))


def tells_people(record: Record) -> bool:
    return must_arrive(record) and not record.get("silenced")


class PartlySent(Exception):
    """The target has taken the records of all machines but these."""

    def __init__(self, why: str, machines: set[str | None]) -> None:
        super().__init__(why)
        self.machines = machines


class Outlet:
    """`send` returns once its records are safe with the target, and else raises."""

    def __init__(
        self,
        name: str,
        send: Callable[[list[Record]], None],
        wants: Callable[[Record], bool] = lambda _: True,
        *,
        gather_s: float = 0,
        pause_s: float = 0,
        most: int | None = None,
        is_urgent: Callable[[Record], bool] = lambda _: False,
        due_in_s: Callable[[], float] | None = None,
    ) -> None:
        """An urgent record cuts short the pause after others. A digest waits for `due_in_s`."""
        self._is_urgent, self.due_in_s = is_urgent, due_in_s
        self.name, self.wants, self._send = name, wants, send
        self._gather_s, self._pause_s, self._most = gather_s, pause_s, most
        self._refused: set[str | None] = set()  # their records wait, and hold up no other's
        self.owed_counts: Counter[str | None] = Counter()
        self._waiting: list[Record] = []
        self._changed, self.hurry = threading.Condition(), threading.Event()
        self.error: Exception | None = None
        threading.Thread(target=self._run, daemon=True).start()

    def __len__(self) -> int:
        return len(self._waiting)

    def post(self, record: Record) -> None:
        with self._changed:
            if len(self._waiting) < MOST_WAITING or must_arrive(record):
                self._waiting.append(record)
                self.owed_counts[record.get("machine")] += must_arrive(record)
            self._changed.notify()

    def owed(self, machine: str | None) -> list[Record]:
        if not self.owed_counts[machine]:
            return []
        with self._changed:
            return [r for r in self._waiting if r.get("machine") == machine and must_arrive(r)]

    def _run(self) -> None:
        delays_s, retry_s = retry_delays_s(), math.inf
        while True:
            with self._changed:
                patience_s = max(retry_s - time.monotonic(), 0) if self._refused else None
                self._changed.wait_for(self._next, patience_s)
                self._refused = self._refused if time.monotonic() < retry_s else set()
            self.hurry.wait(self.due_in_s() if self.due_in_s and not self.error else self._gather_s)
            records = self._next()
            try:
                self._send(records)
            except PartlySent as error:
                self.error, retry_s = error, time.monotonic() + next(delays_s)
                self._refused |= error.machines
                records = [
                    r
                    for r in records
                    if r.get("machine") not in error.machines or not must_arrive(r)
                ]
            except Exception as error:  # whatever the target's library raises
                self.error = error
                time.sleep(next(delays_s))
                continue
            self._remove(records)
            if not self._refused:
                self.error, delays_s = None, retry_delays_s()
            self._pause(was_urgent=any(map(self._is_urgent, records)))

    def _pause(self, *, was_urgent: bool) -> None:
        until_s = time.monotonic() + self._pause_s
        while time.monotonic() < until_s and not self.hurry.wait(5 * POLL_S):
            if not was_urgent and any(map(self._is_urgent, self._next())):
                break

    def _next(self) -> list[Record]:
        with self._changed:
            free = (own for own in self._waiting if own.get("machine") not in self._refused)
            return list(islice(free, self._most))

    def _remove(self, records: list[Record]) -> None:
        sent = set(map(id, records))
        with self._changed:
            self._waiting = [own for own in self._waiting if id(own) not in sent]
            self.owed_counts.subtract(own.get("machine") for own in filter(must_arrive, records))


class Outbox:
    def __init__(self, outlets: Sequence[Outlet] = ()) -> None:
        self.outlets = list(outlets)

    def post(self, record: Record) -> None:
        for outlet in self.outlets:
            if outlet.wants(record):
                outlet.post(record)

    def owed(self, machine: str | None, more: Sequence[Record]) -> dict[str, list[Record]]:
        """What must be saved, by outlet: the undelivered, and `more`, which is yet to be posted."""
        return {own.name: [*own.owed(machine), *filter(own.wants, more)] for own in self.outlets}

    def count_owed(self, machine: str | None, *, with_digests: bool = True) -> int:
        outlets = (own for own in self.outlets if with_digests or not own.due_in_s)
        return sum(own.owed_counts[machine] for own in outlets)

    def resume(self, owed: dict[str, list[Record]]) -> dict[str, int]:
        """What a target that is gone was owed goes to the new ones of its kind, as when its address
        was mended. Returns how many records are left over, by target."""
        known, left = {own.name for own in self.outlets}, {}
        for name, records in owed.items():
            heirs = [
                own
                for own in self.outlets
                if own.name == name
                or (name not in known and own.name not in owed and _kind(own.name) == _kind(name))
            ]
            taken = [(own, record) for record in records for own in heirs if own.wants(record)]
            for outlet, record in taken:
                outlet.post(record)
            if records and not taken:
                left[name] = len(records)
        return left

    def check(self) -> None:
        """A consumer that has gone ends the watch. What it is owed stays in the state."""
        for outlet in self.outlets:
            if outlet.name == "output" and isinstance(outlet.error, BrokenPipeError):
                raise outlet.error

    def flush(
        self, patience_s: float, waits_for_output: Callable[[], bool] = lambda: False
    ) -> None:
        deadline_s = time.monotonic() + patience_s
        for outlet in self.outlets:
            outlet.hurry.set()
        for outlet in self.outlets:
            while (
                len(outlet)
                and not outlet.error
                and (
                    time.monotonic() < deadline_s
                    or (outlet.name == "output" and waits_for_output())
                )
            ):
                time.sleep(POLL_S / 10)


def output_outlet(path: Path | None) -> Outlet:
    """A file is opened for each write, so rotation needs no signal."""
    if path:
        path.open("a").close()  # a path that cannot be written should show now

    def send(records: list[Record]) -> None:
        data = "".join(json.dumps(record) + "\n" for record in records).encode()
        if path is None:
            while data:  # not through sys.stdout: Python cannot exit while a thread waits in that
                data = data[os.write(sys.stdout.fileno(), data) :]
            return
        _append(path, data, syncs=any(map(must_arrive, records)))

    return Outlet("output", send)


def _append(path: Path, data: bytes, *, syncs: bool) -> None:
    """All or nothing, so that a full disk tears no line."""
    if path.exists() and not path.is_file():
        with path.open("ab") as stream:
            stream.write(data)
        return
    with path.open("a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        data = data if file.read(1) in (b"", b"\n") else b"\n" + data  # a crash has torn one
        try:
            while data:
                data = data[file.write(data) :]
            if syncs:
                os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def _kind(name: str) -> str:
    return name.partition(" ")[0]
