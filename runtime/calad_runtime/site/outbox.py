"""Delivers records at least once. Each target has a thread, so none delays scoring or another."""

from __future__ import annotations

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from calad_runtime.sources.interface import POLL_S, retry_delays_s

Record = dict[str, Any]
MOST_WAITING = 10_000  # beyond it, only openings and closings are kept


def must_arrive(record: Record) -> bool:
    return bool(record["type"].endswith(("_opened", "_closed")))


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
    ) -> None:
        self.name, self.wants, self._send = name, wants, send
        self._gather_s, self._pause_s = gather_s, pause_s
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
            self._changed.notify()

    def owed(self, machine: str | None) -> list[Record]:
        with self._changed:
            return [r for r in self._waiting if r.get("machine") == machine and must_arrive(r)]

    def _run(self) -> None:
        delays_s = retry_delays_s()
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            self.hurry.wait(self._gather_s)
            records = self._waiting[:]
            try:
                self._send(records)
            except Exception as error:  # whatever the target's library raises
                self.error = error
                time.sleep(next(delays_s))
                continue
            with self._changed:
                del self._waiting[: len(records)]
            self.error, delays_s = None, retry_delays_s()
            self.hurry.wait(self._pause_s)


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

    def resume(self, owed: dict[str, list[Record]]) -> None:
        for outlet in self.outlets:
            for record in owed.get(outlet.name, ()):
                outlet.post(record)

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
        with path.open("ab") as file:
            file.write(data)
            file.flush()
            if path.is_file() and any(map(must_arrive, records)):
                os.fsync(file.fileno())

    return Outlet("output", send)
