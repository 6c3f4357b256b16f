"""Feeds one machine's stream from a source, and says what happens as it happens."""

from __future__ import annotations

import itertools
import math
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.detector import Detector
from calad_runtime.engines.result import Result
from calad_runtime.errors import CaladError, InputError, ModelError
from calad_runtime.model.files import load_arrays
from calad_runtime.model.inputs import iso
from calad_runtime.site.journal import Journal
from calad_runtime.site.outbox import Outbox
from calad_runtime.sources.interface import POLL_S, Inbox, Message, Notice, Source
from calad_runtime.sources.rows import Row, Rows
from calad_runtime.streams import STATE_KIND, STATE_VERSION

BATCH_MESSAGES = 512
SAVE_EVERY_S = 60
COMPLAIN_EVERY_S = 10
LOOK_EVERY_S = 1
MOST_UNREAD = 100  # messages, before a source that has given no value is an error
RECENT_SCORES = 90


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
        machine: str | None = None,
        outbox: Outbox | None = None,
        renew: Callable[[], Detector | None] = lambda: None,
        history_rows: int = 4096,
    ) -> None:
        """`renew` gives a new detector if the model's file has changed."""
        self.machine, self.detector, self.source = machine, detector, source
        self._state, self._stamp, self._renew = state, stamp, renew
        self._outbox, self._history_rows = outbox or Outbox(), history_rows
        self._silent_after_s = silent_after_s or max(30, 5 * (detector.spec.period_s or 0))
        self._is_network = getattr(source, "is_network", False)
        self.journal, self.inbox = Journal(write, self._outbox, machine), Inbox(queue_size)
        self.recent: deque[float] = deque(maxlen=RECENT_SCORES)  # scores over their thresholds
        self.status = "warming_up"
        self.failure: str | None = None
        self._counts: Counter[str] = Counter()
        self._latest = {
            "score": math.nan,
            "threshold": float(detector.rule.base),
            "stale_channels": 0.0,
        }
        self._heard_s = self._saved_s = self._looked_s = time.monotonic()
        self._complained_s, self._complaint = -math.inf, ""
        self._is_silent = self._is_cut_off = self._state_owes = False
        self._bookmark: Any = None
        self._begin()
        if state and state.exists():
            self._resume(state)

    def run(self) -> None:
        """Until the source ends or `inbox.stop` is set. What has arrived is still scored."""
        self.start()
        try:
            while not self.has_ended:
                self.step(POLL_S)
            self.finish()
        finally:
            self.inbox.stop.set()
            self.save()

    def start(self) -> None:
        self.save()  # a state that cannot be written should show now
        threading.Thread(target=self._read_source, daemon=True).start()

    @property
    def has_ended(self) -> bool:
        return self.inbox.stop.is_set() and self.inbox.queue.empty()

    def step(self, wait_s: float = 0) -> bool:
        """Returns whether more is waiting."""
        if wait_s or not self.inbox.queue.empty():
            self._gather(wait_s)
        if is_idle := self.inbox.queue.empty():
            self._score(self._rows.overdue())
        self._look_around()
        self.journal.send(self._save_or_say)
        return not is_idle

    def finish(self) -> None:
        self._score(self._rows.take())
        self._complain()
        for event in self.stream.open_events:
            self.journal.say_event("alarm_still_open", event, self.detector.source)
        self.journal.send(self._save_or_say)
        self._refuse_if_unread(1)

    def fail(self, error: Exception) -> None:
        """In a site: this machine is blind from now on, and the others go on."""
        self.inbox.stop.set()
        self.failure = str(error) or repr(error)
        self.journal.say("error", detail=self.failure)
        self._tell_blindness()
        self.journal.send(self._save_or_say)

    def save(self) -> None:
        self._saved_s = time.monotonic()
        if self._state:
            self.stream.bookmark = {"source": self._bookmark, **self.journal.to_json()}
            self._state_owes = any(self.stream.bookmark["owed"].values())
            self.stream.save(self._state)

    def metrics(self) -> dict[str, float]:
        kinds = [event.kind for event in self.stream.open_events]
        found = {
            "rows_total": self.stream.rows,
            "events_total": self._counts["events"],
            "malformed_total": self._counts["malformed"],
            "bad_cells_total": self._rows.bad_cells,
            "dropped_total": self.inbox.dropped,
            "late_rows_total": self.stream.late_rows,
            "repeated_rows_total": self.stream.repeated_rows,
            **self._latest,
            "alarm": self.stream.is_alarming,
            "conditions": kinds.count("condition"),
            "silent": self._is_silent,
            "blind": self.status in ("blind", "warming_up"),
            "undelivered": self._undelivered(),
        }
        return {name: float(value) for name, value in found.items()}

    def _undelivered(self) -> int:
        return sum(map(len, self._outbox.owed(self.machine, ()).values()))

    def _begin(self) -> None:
        self.stream = self.detector.stream(history_rows=self._history_rows)
        self._rows = Rows(
            self.detector, repeats_values=self.source.repeats_values, is_network=self._is_network
        )
        self._unscored_rows = 0
        self._scored: tuple[str, list[str]] = ("warming_up", [])  # the status, and who is stale

    def _resume(self, state: Path) -> None:
        stored: Any = None
        try:
            stored = load_arrays(state, STATE_KIND, STATE_VERSION)[0].get("bookmark")
            self.stream.restore(state)
            problem = None
        except ModelError as error:
            problem = str(error).partition(". ")[0]
        if isinstance(stored, dict):
            self.journal.resume(stored)
        self._bookmark = stored.get("source") if isinstance(stored, dict) else stored
        if problem:
            self._start_afresh(problem)

    def _start_afresh(self, why: str) -> None:
        """Nobody would close the old stream's events, so they close now."""
        kept = self._state and self._state.exists() and self._state.replace(f"{self._state}.old")
        self.journal.say(
            "state_set_aside", detail=f"{why}. The stream starts afresh.", kept_as=str(kept or "")
        )
        for record in list(self.journal.open.values()):
            self.journal.close(record, "the stream starts afresh")
        self._begin()

    def _read_source(self) -> None:
        try:
            self.source.run(self.inbox, self._bookmark)
        except Exception as error:  # or the watch would go on, deaf
            self.inbox.put(
                error
                if isinstance(error, CaladError)
                else InputError(f"The source failed: {error}")
            )

    def _gather(self, wait_s: float) -> None:
        rows: list[Row] = []
        try:
            with suppress(queue.Empty):
                for count in range(BATCH_MESSAGES):
                    item = self.inbox.queue.get(block=bool(wait_s) and not count, timeout=wait_s)
                    if isinstance(item, CaladError):
                        raise item
                    rows += self._notice(item) if isinstance(item, Notice) else self._accept(item)
        finally:
            self._score(rows)

    def _accept(self, message: Message) -> list[Row]:
        try:
            rows = self._rows.add(replace(message, time=time.time()) if self._stamp else message)
        except InputError:
            raise
        except ValueError as error:
            return self._notice(Notice("malformed", str(error)[:160]))
        self._counts["read"] += 1
        self._hear()
        return rows

    def _hear(self) -> None:
        self._heard_s = time.monotonic()
        if self._is_silent:
            self._is_silent = False
            self.journal.say("source_resumed")

    def _notice(self, notice: Notice) -> list[Row]:
        if notice.kind == "ended":
            self.inbox.stop.set()
        elif notice.kind == "malformed":
            self._counts["malformed"] += 1
            self._complaint = notice.detail
        elif self.journal.is_news("link", notice.kind):
            self.journal.say(notice.kind, **({"detail": notice.detail} if notice.detail else {}))
            self._is_cut_off = notice.kind == "disconnected"
        return self._rows.lose_link() if notice.kind == "disconnected" else []

    def _score(self, rows: list[Row]) -> None:
        for timed, run in itertools.groupby(rows, lambda row: row.time_s is not None):
            block = list(run)
            times_s = np.array([row.time_s for row in block]) if timed else None
            result = self.stream.push(np.array([row.values for row in block]), times_s)
            self._bookmark = block[-1].bookmark or self._bookmark
            if self.source.repeats_values:  # ticks go on only while its link is alive
                self._hear()
            self._report(result)

    def _report(self, result: Result) -> None:
        journal = self.journal
        for event in sorted(
            result.opened + result.events,
            key=lambda e: (e.start_row if e.is_open else e.closed_row, e.is_open),
        ):
            journal.say_event(
                "alarm_opened" if event.is_open else "alarm_closed", event, self.detector.source
            )
        self._counts["events"] += len(result.opened)
        stale = [self.detector.channels[i] for i in np.flatnonzero(result.stale[-1])]
        score, threshold = float(result.score[-1]), float(result.threshold[-1])
        self._latest = {"score": score, "threshold": threshold, "stale_channels": len(stale)}
        self.recent.extend((result.score / result.threshold)[-RECENT_SCORES:].tolist())
        self._unscored_rows = self._unscored_rows + len(result.score) if math.isnan(score) else 0
        self._scored = "warming_up" if math.isnan(score) else "degraded" if stale else "good", stale
        self._tell_blindness()
        if journal.is_news("drift", bool(result.drift[-1]), False):
            journal.say(
                "drift" if result.drift[-1] else "drift_ended", threshold=round(threshold, 4)
            )
        if publish := getattr(self.source, "publish_score", None):
            publish(score)

    def _tell_blindness(self) -> None:
        journal, (status, stale) = self.journal, self._scored
        monitored = (
            [c.name for c in self.detector.spec.channels if c.role == "monitored"]
            if stale
            else None
        )
        has_no_values = (
            status == "warming_up"
            and monitored
            and set(monitored) <= set(stale)
            and self._unscored_rows > self.detector.window
        )
        why = self.failure or (
            "the source is silent"
            if self._is_silent
            else "no monitored channel has values"
            if has_no_values
            else None
        )
        self.status = "blind" if why or self._is_cut_off else status
        if journal.is_news("status", (self.status, stale)):
            journal.say("status", status=self.status, stale=stale)
        told = next(
            (record for record in journal.open.values() if record["type"] == "blind_opened"), None
        )
        if why and not told:
            since = iso(round(time.time() - (time.monotonic() - self._heard_s)))
            journal.say(
                "blind_opened",
                id=journal.id_of("blind", journal.now()),
                kind="blind",
                start=since,
                is_open=True,
                message=f"blind: {why.splitlines()[0].rstrip('.')}",
            )
        elif told and self.status in ("good", "degraded"):
            journal.close(told, "scores are back")

    def _look_around(self) -> None:
        now_s = time.monotonic()
        if now_s - self._heard_s > self._silent_after_s and not self._is_silent:
            self._is_silent = True
            self.journal.say("source_silent", for_s=round(now_s - self._heard_s, 1))
        if (self._is_silent or self._is_cut_off) and (
            self.status != "blind"
            or self.journal.is_news("silent since", self._heard_s * self._is_silent)
        ):
            self._tell_blindness()
        if now_s - self._complained_s > COMPLAIN_EVERY_S:
            self._complain()
        if self._is_silent or not self._is_network:  # other topics may just come first
            self._refuse_if_unread(MOST_UNREAD)
        if now_s - self._looked_s > LOOK_EVERY_S:
            self._looked_s = now_s
            self._look_at_files()
            if self._state_owes and not self._undelivered():  # or a restart would repeat them
                self._save_or_say()
        if now_s - self._saved_s > SAVE_EVERY_S:
            self._save_or_say()

    def _look_at_files(self) -> None:
        """Neither a damaged file of marks nor a bad model may end the watch."""
        try:
            if detector := self._renew():
                self._take_up(detector)
            self.detector.marks.refresh()
        except (CaladError, OSError) as error:
            if self.journal.is_news("file", str(error)):
                self.journal.say("file_error", detail=str(error))

    def _take_up(self, detector: Detector) -> None:
        self._score(self._rows.take())
        old, before, self.detector = self.detector, self.stream, detector
        self.journal.say("model_replaced", model=detector.source[:12])
        if old.source == detector.source:
            self.stream = detector.stream(history_rows=self._history_rows)
            self.stream.take_over(before)
        else:
            self.save()
            self._start_afresh("The model has changed")
        old.close()

    def _refuse_if_unread(self, most: int) -> None:
        if not self._counts["read"] and self._counts["malformed"] >= most:
            raise InputError(f"Nothing in the source can be read. The last try: {self._complaint}.")

    def _complain(self) -> None:
        for kind, total, more in (
            ("malformed", self._counts["malformed"], {"detail": self._complaint}),
            ("dropped", self.inbox.dropped, {}),
            ("bad_cells", self._rows.bad_cells, {}),
            (
                "untimed",
                min(self._rows.folded, 1),
                {
                    "detail": "Values repeat without times, so the model's period makes the "
                    "rows. See --stamp."
                },
            ),
        ):
            if self.journal.is_news(kind, total, 0):
                self.journal.say(kind, total=total, **more)
                self._complained_s = time.monotonic()

    def _save_or_say(self) -> None:
        try:
            self.save()
        except OSError as error:  # a full disk must not end the watch
            if self.journal.is_news("file", str(error)):
                self.journal.say("file_error", detail=str(error))
