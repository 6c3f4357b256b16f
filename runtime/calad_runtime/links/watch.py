"""Feeds a stream from a source, and says what happens as it happens."""

from __future__ import annotations

import itertools
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.detector import Detector
from calad_runtime.errors import CaladError, InputError, ModelError
from calad_runtime.inputs import iso
from calad_runtime.links.interface import POLL_S, Inbox, Message, Notice, Source
from calad_runtime.links.rows import Row, Rows
from calad_runtime.stream.result import Result

BATCH_MESSAGES = 512
SAVE_EVERY_S = 60
COMPLAIN_EVERY_S = 10


class Watch:
    def __init__(
        self,
        detector: Detector,
        source: Source,
        write: Callable[[dict[str, Any]], None],
        *,
        state: Path | None = None,
        silent_after_s: float | None = None,
        queue_size: int = 100_000,
        stamp: bool = False,
    ) -> None:
        self._detector = detector
        self._source = source
        self._write = write
        self._state = state
        self._stamp = stamp
        self._silent_after_s = silent_after_s or max(30, 5 * (detector.spec.period_s or 0))
        self.stream = detector.stream(state if state and state.exists() else None)
        self.inbox = Inbox(queue_size)
        self._rows = Rows(detector, repeats_values=source.repeats_values)
        self._counts: Counter[str] = Counter()
        self._told: dict[str, Any] = {
            "source": "live",
            "drift": False,
            "malformed": 0,
            "dropped": 0,
        }
        self._latest = {
            "score": math.nan,
            "threshold": float(detector.rule.base),
            "alarm": 0.0,
            "stale_channels": 0.0,
        }
        self._heard_s = self._saved_s = time.monotonic()
        self._complained_s, self._complaint = -math.inf, ""

    def run(self) -> None:
        """Until the source ends or `inbox.stop` is set. What has arrived is still scored."""
        self._save()  # a state that cannot be written should show now
        reader = threading.Thread(target=self._read_source, daemon=True)
        reader.start()
        try:
            while not (self.inbox.stop.is_set() and self.inbox.queue.empty()):
                self._score(self._gather())
                self._look_around()
            self._score(self._rows.take())
        finally:
            self.inbox.stop.set()
            self._save()
        self._complain()
        for event in self.stream.open_events:
            self._say("alarm_still_open", **event.to_json())
        reader.join(timeout=1)

    def metrics(self) -> dict[str, float]:
        totals = {
            "rows": self.stream.rows,
            "events": self._counts["events"],
            "malformed": self._counts["malformed"],
            "dropped": self.inbox.dropped,
            "late_rows": self.stream.late_rows,
            "repeated_rows": self.stream.repeated_rows,
        }
        kinds = [event.kind for event in self.stream.open_events]
        silent = {
            "conditions": float(kinds.count("condition")),
            "silent": float(self._told["source"] == "silent"),
        }
        return (
            {f"{name}_total": float(count) for name, count in totals.items()}
            | self._latest
            | silent
        )

    def _read_source(self) -> None:
        try:
            self._source.run(self.inbox, self.stream.bookmark)
        except Exception as error:  # or the watch would go on, deaf
            self.inbox.put(
                error
                if isinstance(error, CaladError)
                else InputError(f"The source failed: {error}")
            )

    def _gather(self) -> list[Row]:
        rows: list[Row] = []
        with suppress(queue.Empty):
            for count in range(BATCH_MESSAGES):
                item = self.inbox.queue.get(block=count == 0, timeout=POLL_S)
                if isinstance(item, CaladError):
                    self._score(rows)
                    raise item
                if isinstance(item, Notice):
                    self._notice(item)
                else:
                    rows += self._accept(item)
        return rows + self._rows.overdue()

    def _accept(self, message: Message) -> list[Row]:
        try:
            rows = self._rows.add(
                Message(message.values, time.time(), message.single, message.bookmark)
                if self._stamp
                else message
            )
        except ValueError as error:
            self._notice(Notice("malformed", str(error)[:120]))
            return []
        self._heard_s = time.monotonic()
        if self._is_news("source", "live"):
            self._say("source_resumed")
        return rows

    def _notice(self, notice: Notice) -> None:
        if notice.kind == "ended":
            self.inbox.stop.set()
        elif notice.kind == "malformed":
            self._counts["malformed"] += 1
            self._complaint = notice.detail
        elif self._is_news("link", notice.kind):
            self._say(notice.kind, **({"detail": notice.detail} if notice.detail else {}))

    def _score(self, rows: list[Row]) -> None:
        for timed, run in itertools.groupby(rows, lambda row: row.time_s is not None):
            block = list(run)
            result = self.stream.push(
                np.stack([row.values for row in block]),
                [row.time_s for row in block] if timed else None,
            )
            self.stream.bookmark = block[-1].bookmark
            self._report(result)

    def _report(self, result: Result) -> None:
        for event in sorted(
            result.opened + result.events, key=lambda e: (e.start_row, not e.is_open)
        ):
            self._say("alarm_opened" if event.is_open else "alarm_closed", **event.to_json())
        self._counts["events"] += len(result.opened)
        stale = [
            name for name, out in zip(self._detector.channels, result.stale[-1], strict=True) if out
        ]
        latest = result.score[-1], result.threshold[-1], result.label[-1], len(stale)
        self._latest = dict(zip(self._latest, map(float, latest), strict=True))
        if self._is_news("status", (status := str(result.status[-1]), stale)):
            self._say("status", status=status, stale=stale)
        if self._is_news("drift", bool(result.drift[-1])):
            self._say(
                "drift" if result.drift[-1] else "drift_ended",
                threshold=round(self._latest["threshold"], 4),
            )

    def _look_around(self) -> None:
        now_s = time.monotonic()
        if now_s - self._heard_s > self._silent_after_s and self._is_news("source", "silent"):
            self._say("source_silent", for_s=round(now_s - self._heard_s, 1))
        if now_s - self._complained_s > COMPLAIN_EVERY_S:
            self._complain()
        try:  # neither a damaged file of marks nor a full disk may end the watch
            self._detector.marks.refresh()
            if now_s - self._saved_s > SAVE_EVERY_S:
                self._save()
        except (ModelError, OSError) as error:
            if self._is_news("file", str(error)):
                self._say("file_error", detail=str(error))

    def _complain(self) -> None:
        for kind, total, more in (
            ("malformed", self._counts["malformed"], {"detail": self._complaint}),
            ("dropped", self.inbox.dropped, {}),
        ):
            if self._is_news(kind, total):
                self._say(kind, total=total, **more)
                self._complained_s = time.monotonic()

    def _save(self) -> None:
        self._saved_s = time.monotonic()
        if self._state:
            self.stream.save(self._state)

    def _is_news(self, topic: str, value: Any) -> bool:
        before, self._told[topic] = self._told.get(topic), value
        return bool(before != value)

    def _say(self, kind: str, /, **fields: Any) -> None:
        self._write({"type": kind, "at": iso(round(time.time(), 3)), **fields})
