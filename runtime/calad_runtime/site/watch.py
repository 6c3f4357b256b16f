"""Feeds one machine's stream from a source, and says what happens as it happens."""

from __future__ import annotations

import math
import queue
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.result import Result
from calad_runtime.engines.signatures import fits
from calad_runtime.errors import CaladError, InputError, ModelError
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.model.onnx_file import onnx_path
from calad_runtime.site.catch_up import catch_up, packed, unpacked, warm_up
from calad_runtime.site.health import UNTIMED, Losses, Sight
from calad_runtime.site.incident import rank_of
from calad_runtime.site.journal import Journal
from calad_runtime.site.keeper import Keeper
from calad_runtime.site.outbox import Outbox
from calad_runtime.site.scoring import Scoring
from calad_runtime.sources.files import GrowingFile
from calad_runtime.sources.interface import POLL_S, Inbox, Message, Notice, Source
from calad_runtime.sources.rows import Rows
from calad_runtime.sources.timeline import Row
from calad_runtime.streams import Member

BATCH_MESSAGES = 512
SAVE_EVERY_S = 60
LOOK_EVERY_S = 1
MOST_UNREAD = 100  # lines, before a file that has given no value is an error
REPLACED = "the model was replaced"
ALONE = "It is judged by its own relations, so only larger faults show."
SLOWER = "Rows come more slowly than in training, so only larger faults show."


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
        keeper: Keeper | None = None,
        model: str = "",
    ) -> None:
        """`renew` gives a new detector if the file of the `model` has changed.

        A machine without a name is alone, and a mistake that shows before its first row raises.
        """
        self.machine, self.detector, self.source = machine, detector, source
        self._stamp, self._renew, self._model = stamp, renew, model
        self._outbox, self._history_rows = outbox or Outbox(), history_rows
        self._is_network = getattr(source, "is_network", False)
        self.keeper = keeper or Keeper(Journal(write, self._outbox, machine), state)
        self.journal, self.inbox = self.keeper.journal, Inbox(queue_size)
        self._track, self._has_unscored, spec = self.journal.track, False, detector.spec
        usual_s = max(30, 5 * (spec.period_s or 0), spec.usual_pause_s or 0)
        self.sight = Sight(self.journal, silent_after_s or usual_s)
        self._counts: Counter[str] = Counter()
        self._named_count = 0
        self.held: deque[tuple[float, Row]] = deque()  # they wait for its siblings', since then
        self.latest_s, self.fleet = -math.inf, str(onnx_path(model).parent.parent) if model else ""
        self._score_now, self._threshold_now = math.nan, float(detector.rule.base)
        self._looked_s, self._complaint = time.monotonic(), ""
        self.undelivered: str | None = None  # what its own source says of the score
        self._begin()
        self._resume()

    @property
    def status(self) -> str:
        return self.sight.status

    @property
    def failure(self) -> str | None:
        return self.sight.failure

    @property
    def has_read(self) -> bool:
        return bool(self._counts["read"])

    @property
    def is_without_siblings(self) -> bool:
        stream = self.stream
        is_warm = stream.rows > self.detector.window
        return isinstance(stream, Member) and is_warm and not stream.siblings_present

    @property
    def has_ended(self) -> bool:
        return self.inbox.stop.is_set() and self.inbox.queue.empty()

    @property
    def _late_rows(self) -> int:
        return self.stream.late_rows + self._rows.timeline.strays + self._scoring.unplaced_rows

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
        if self.machine:
            self.keeper.save_or_say(syncs=False)
        else:
            self.save()  # a state that cannot be written should show now
        if isinstance(self.source, GrowingFile):
            self.source.start(self.inbox, self.keeper.facts.get("source"))
        elif not getattr(self.source, "is_attached", False):
            threading.Thread(target=self._read_source, daemon=True).start()

    def step(self, wait_s: float = 0) -> bool:
        """Returns whether more is waiting."""
        is_behind = self.take(wait_s)
        self.tend()
        if self._track.recorder.is_due:
            self._track.recorder.flush()
        return is_behind

    def take(self, wait_s: float = 0) -> bool:
        """Scores what has come; of a file, only a part. Returns whether more is waiting."""
        waiting = self.inbox.queue
        most = waiting.qsize() if self._is_network else min(waiting.qsize(), BATCH_MESSAGES)
        try:
            with suppress(queue.Empty):
                for _ in range(most or bool(wait_s)):
                    if isinstance(item := waiting.get(not most, wait_s), CaladError):
                        raise item
                    rows = self._notice(item) if isinstance(item, Notice) else self._accept(item)
                    self._add(rows)
        finally:
            self._scoring.go_on()
            self.send()
        return not waiting.empty()

    def score(self, rows: list[Row]) -> None:
        """Rows that were held, now with what its siblings do. `send` follows."""
        self._scoring.add(rows)
        self._scoring.go_on()

    def send(self) -> None:
        self._keep_unscored()
        self.keeper.send()

    def tend(self) -> None:
        """What must be done although nothing has come."""
        if self.inbox.queue.empty():
            self._add(self._rows.overdue())
        self._scoring.go_on()
        if self._has_unscored:
            self._keep_unscored()
        if self._rows.ticks_on:
            self.sight.hear()
        self.sight.listen()
        if self.sight.why_blind and self.journal.alarms():
            self.journal.update()
            self.journal.suspend()
        self._complain()
        if not self._is_network:  # there, other topics may just come first
            self._refuse_if_unread(MOST_UNREAD)
        if (now_s := time.monotonic()) - self._looked_s > LOOK_EVERY_S:
            self._looked_s = now_s
            self._look_at_files()
            self.journal.update()
            self.journal.speak_up()
            if self.journal.is_news("rate", is_slower := self.stream.is_slower, False):
                self.journal.say("rate_changed", detail=SLOWER if is_slower else "It is as usual.")
            if self.journal.is_news("siblings", is_alone := self.is_without_siblings, False):
                self.journal.say(
                    "siblings_absent" if is_alone else "siblings_back", detail=ALONE * is_alone
                )
            is_delivered = self._outbox.count_owed(self.machine) < self.keeper.owed_count
            if is_delivered or now_s - self.keeper.saved_s > SAVE_EVERY_S:
                self.keeper.save_or_say(syncs=False)
        self.keeper.send()

    def learn(self, named: Sequence[NamedFault]) -> None:
        """Of the faults that people have named on the site, those that fit this machine."""
        if len(named) > self._named_count:
            self._named_count, channels = len(named), self.detector.channels
            try:
                self.detector.marks.name(*(own for own in named if fits(own, channels)))
            except (CaladError, OSError) as error:
                self.journal.say("file_error", detail=f"A fault's name is not stored: {error}")

    def finish(self) -> None:
        self._score_all()
        self._complain(is_last=True)
        self.journal.say_still_open()
        self.keeper.send()
        self._refuse_if_unread(1)

    def fail(self, error: Exception) -> None:
        """In a site: this watch is over, and its machine blind until a new one takes its place."""
        self.inbox.stop.set()
        self.sight.failure = str(error) or repr(error)
        if self.journal.is_news("error", self.sight.failure):
            self.journal.say("error", detail=self.sight.failure)
        self.sight.tell()
        self.journal.suspend()
        self.keeper.save_or_say()
        self.journal.send(lambda: None)

    def save(self) -> None:
        self.keeper.save()

    def metrics(self) -> dict[str, float]:
        kinds, timeline = [own["kind"] for own in self.journal.current()], self._rows.timeline
        found = {
            "rows_total": self.stream.rows,
            "events_total": self._counts["anomaly"] + self._counts["condition"],
            "anomalies_total": self._counts["anomaly"],
            "malformed_total": self._counts["malformed"],
            "bad_cells_total": self._rows.bad_cells,
            "dropped_total": self.inbox.dropped,
            "late_rows_total": self._late_rows,
            "filled_rows_total": self._scoring.filled_rows,
            "repeated_rows_total": self.stream.repeated_rows + timeline.repeats,
            "gaps_total": timeline.gaps.total,
            "clock_jumps_total": timeline.jumps.total,
            "score": self._score_now,
            "threshold": self._threshold_now,
            "stale_channels": len(self.sight.stale),
            "alarm": "anomaly" in kinds and self.stream.is_alarming,
            "conditions": kinds.count("condition"),
            "priority": max(map(rank_of, self.journal.alarms()), default=-1) + 1,
            "silent": self.sight.is_silent,
            "silenced": self.journal.is_silenced,
            "blind": self.status in ("blind", "warming_up"),
            "undelivered": self._outbox.count_owed(self.machine, with_digests=False),
        }
        return {name: float(value) for name, value in found.items()}

    def _begin(self) -> None:
        self._rows = Rows(
            self.detector, repeats_values=self.source.repeats_values, is_network=self._is_network
        )
        self._losses = Losses(self.journal)
        self._start_scoring()

    def _start_scoring(self) -> None:
        self._scoring = Scoring(self.detector, self.keeper, self._history_rows, self._show)
        self.stream, self._rows.timeline.judge = self._scoring.stream, self._scoring.judge
        self._track.follow(self.detector, self._model)

    def _resume(self) -> None:
        track, facts = self._track, self.keeper.facts
        try:
            has_state = self.keeper.restore(self.stream)
        except ModelError as error:
            return self._start_afresh(str(error).partition(". ")[0])
        if not (has_state and "first_row" in facts):
            facts["first_row"] = track.next_row()
        track.first_row = facts["first_row"]
        if not track.recorder.file:
            self._scoring.forget_checkpoints()
        if isinstance(self.source, GrowingFile):
            track.forget_from(track.first_row + self.stream.rows)
        else:
            for result in catch_up(self.stream, self.detector, track):
                self.journal.tell(result)
            self._rows.resume(rows := unpacked(track.blob("unscored"), self.detector))
            self._has_unscored = bool(rows)
        return self._go_on()

    def _start_afresh(
        self, why: str, remembered: tuple[Floats, Floats | None] | None = None
    ) -> None:
        """A new stream, which first sees the latest rows, and so can take over what is open."""
        kept_as = ""
        with suppress(OSError):
            kept_as = self.keeper.set_aside()
        detail = f"{why}. The stream starts afresh."
        self.journal.say("state_set_aside", detail=detail, kept_as=kept_as)
        self._begin()
        self._scoring.forget_checkpoints()
        warm_up(self.stream, self.detector, self._track, self.journal.current(), remembered)
        self.keeper.facts["first_row"] = self._track.first_row
        self.journal.take_over(REPLACED if "model" in why else "the stream starts afresh")
        self._go_on()

    def _go_on(self) -> None:
        timeline = self._rows.timeline
        timeline.newest_s = self.stream.newest_s
        timeline.jumped_to_s = self.keeper.facts.get("jumped_to_s", -math.inf)
        self._losses.assume("late", self.stream.late_rows)

    def _read_source(self) -> None:
        try:
            self.source.run(self.inbox, self.keeper.facts.get("source"))
        except Exception as error:  # or the watch would go on, deaf
            is_ours = isinstance(error, CaladError)
            self.inbox.put(error if is_ours else InputError(f"The source failed: {error}"))  # type: ignore[arg-type]

    def _accept(self, message: Message) -> list[Row]:
        try:
            rows = self._rows.add(replace(message, time=time.time()) if self._stamp else message)
        except ValueError as error:
            return self._notice(Notice("malformed", str(error)[:160]))
        if message.age != "retained":
            self._counts["read"] += 1
            self.sight.hear()
        return rows

    def _notice(self, notice: Notice) -> list[Row]:
        kind, detail = notice.kind, notice.detail
        if kind == "ended":
            self.inbox.stop.set()
        elif kind == "malformed":
            self._counts["malformed"] += 1
            self._complaint = self.sight.complaint = detail
        elif kind == "undelivered":
            self.undelivered = detail or None
        elif kind == "refused" and not (self.machine or self.has_read):
            raise InputError(detail)
        else:
            kind = "connected" if kind == "connected" else "disconnected"
            self.sight.cut_off = None if kind == "connected" else detail or "no connection"
            if self.journal.is_news("link", kind):
                self.journal.say(kind, **({"detail": detail} if detail else {}))
                if detail and not (self.machine or self.has_read):
                    print(f"Not connected yet, and trying on: {detail}", file=sys.stderr)
        return self._rows.lose_link() if kind == "disconnected" else []

    def _add(self, rows: list[Row]) -> None:
        if not self.detector.spec.siblings:
            return self._scoring.add(rows)
        for row in rows:
            self.held.append((time.monotonic(), row))
            self.latest_s = self.latest_s if row.is_late else row.time_s or self.latest_s
        return None

    def _score_all(self) -> None:
        self._scoring.add([*(row for _, row in self.held), *self._rows.take()])
        self.held.clear()
        self._scoring.go_on(insists=True)
        self._keep_unscored()
        self.journal.update()

    def _keep_unscored(self) -> None:
        """A broker is told that we have a message, so its values must be in the record."""
        rows = (
            [*self._scoring.waiting, *(row for _, row in self.held), *self._rows.unscored()]
            if self._is_network
            else []
        )
        if (rows or self._has_unscored) and self._track.recorder.file:
            self._track.put("unscored", packed(rows, self.detector))
            self._has_unscored = bool(rows)

    def _show(self, result: Result) -> None:
        for event in result.opened:
            self._counts[event.kind] += 1
        self._score_now, self._threshold_now = float(result.score[-1]), float(result.threshold[-1])
        self.sight.see(result, self.detector)
        if self.journal.is_news("drift", is_drifting := bool(result.drift[-1]), False):
            kind = "drift" if is_drifting else "drift_ended"
            self.journal.say(kind, threshold=round(self._threshold_now, 4))
        if publish := getattr(self.source, "publish_score", None):
            publish(self._score_now)

    def _look_at_files(self) -> None:
        """Neither a damaged file of marks nor a bad model may end the watch."""
        try:
            if detector := self._renew():
                self._take_up(detector)
            self.detector.marks.refresh()
        except (CaladError, OSError) as error:
            if self.journal.is_news("model", str(error)):
                self.journal.say("file_error", detail=str(error))

    def _take_up(self, detector: Detector) -> None:
        self._score_all()
        self.keeper.save_or_say()
        old, before, self.detector = self.detector, self.stream, detector
        self.journal.say("model_replaced", model=detector.source[:12])
        if old.source == detector.source:
            self._start_scoring()
            self.stream.take_over(before)
        else:
            is_alike = old.channels == detector.channels
            rows, remembered = self._rows, before.remembered() if is_alike else None
            self._start_afresh("The model has changed", remembered)
            if is_alike:
                self._rows.take_over(rows)
            self.keeper.save_or_say()
        old.close()

    def _refuse_if_unread(self, most: int) -> None:
        if not (self.machine or self.has_read) and self._counts["malformed"] >= most:
            raise InputError(f"Nothing in the source can be read. The last try: {self._complaint}.")

    def _complain(self, *, is_last: bool = False) -> None:
        rows, tell = self._rows, self._losses.tell
        tell("malformed", self._counts["malformed"], is_last=is_last, detail=self._complaint)
        tell("dropped", self.inbox.dropped, is_last=is_last)
        tell("bad_cells", rows.bad_cells, is_last=is_last)
        tell("untimed", min(rows.folded, 1), is_last=is_last, detail=UNTIMED)
        tell("late", self._late_rows, is_last=is_last)
        tell("filled", self._scoring.filled_rows, is_last=is_last)
        self._losses.tell_span("gap", rows.timeline.gaps, is_last=is_last)
        self._losses.tell_span("clock_jump", rows.timeline.jumps, is_last=is_last)
