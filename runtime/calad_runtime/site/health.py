"""Whether a machine can be seen, and what of its input was lost."""

from __future__ import annotations

import math
import time
from typing import Any

from calad_runtime.detector import Detector
from calad_runtime.engines.result import Result
from calad_runtime.model.inputs import iso
from calad_runtime.site.journal import Journal
from calad_runtime.sources.timeline import Tally

COMPLAIN_EVERY_S = 10
UNTIMED = "Values repeat without times, so the model's period makes the rows. See --stamp."


class Sight:
    """Gives the status, and opens and closes the event that says the machine is blind."""

    def __init__(self, journal: Journal, silent_after_s: float) -> None:
        self._journal, self._silent_after_s = journal, silent_after_s
        self._heard_s, self._unscored_rows = time.monotonic(), 0
        self._is_scored = self._has_no_values = False
        self.status, self.is_silent = "warming_up", False
        self.stale: list[str] = []
        self.failure: str | None = None
        self.cut_off: str | None = None  # why the link is down
        self.complaint = ""  # about the last message, if it could not be read

    @property
    def why_blind(self) -> str | None:
        if self.failure or not self.is_silent:
            return self.failure or (
                "no monitored channel has values" if self._has_no_values else None
            )
        if self.cut_off:
            return f"the source is cut off: {self.cut_off}"
        return (
            f"nothing can be read: {self.complaint}" if self.complaint else "the source is silent"
        )

    def hear(self) -> None:
        self._heard_s, self.complaint = time.monotonic(), ""
        if self.is_silent:
            self.is_silent = False
            self._journal.say("source_resumed")

    def see(self, result: Result, detector: Detector) -> None:
        places = result.stale[-1].nonzero()[0].tolist()
        self.stale = [detector.channels[place] for place in places]
        self._is_scored = not math.isnan(result.score[-1])
        self._unscored_rows = 0 if self._is_scored else self._unscored_rows + len(result.score)
        self._has_no_values = self._unscored_rows > detector.window and all(
            own.name in self.stale for own in detector.spec.channels if own.role == "monitored"
        )
        self.tell()
        if self._journal.open and self.status in ("good", "degraded"):
            self._journal.end("blind", "scores are back")

    def listen(self) -> None:
        waited_s = time.monotonic() - self._heard_s
        if waited_s > self._silent_after_s and not self.is_silent:
            self.is_silent = True
            self._journal.say("source_silent", for_s=round(waited_s, 1))
        if self.is_silent or self.cut_off:
            self.tell()

    def tell(self) -> None:
        why, seen = self.why_blind, "degraded" if self.stale else "good"
        self.status = "blind" if why or self.cut_off else seen if self._is_scored else "warming_up"
        if self._journal.is_news("status", (self.status, self.stale)):
            self._journal.say("status", status=self.status, stale=self.stale)
        if why:
            say_blind(self._journal, why, time.monotonic() - self._heard_s)


def say_blind(journal: Journal, why: str, for_s: float = 0) -> None:
    message = f"blind: {why.splitlines()[0].rstrip('.')}"
    journal.begin("blind", "blind", message, iso(round(time.time() - for_s)))


class Losses:
    """Tells running totals: at once, and then at most every few seconds for each kind."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._told: dict[str, tuple[int, float]] = {}

    def assume(self, kind: str, total: int) -> None:
        self._told[kind] = total, -math.inf

    def tell(self, kind: str, total: int, *, is_last: bool, **more: Any) -> None:
        before, told_s = self._told.get(kind, (0, -math.inf))
        if total > before and (is_last or time.monotonic() - told_s > COMPLAIN_EVERY_S):
            self._told[kind] = total, time.monotonic()
            self._journal.say(kind, total=total, **more)

    def tell_span(self, kind: str, tally: Tally, *, is_last: bool) -> None:
        if tally.span_s:
            start, end = map(iso, tally.span_s)
            self.tell(kind, tally.total, is_last=is_last, start=start, end=end)
