"""Runs any number of machines in one process. One that fails does not stop the rest."""

from __future__ import annotations

import json
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from calad_runtime.detector import Detector
from calad_runtime.engines.rule import parse_threshold
from calad_runtime.errors import CaladError, InputError
from calad_runtime.model.onnx_file import onnx_path
from calad_runtime.site.connections import Sources
from calad_runtime.site.journal import Journal
from calad_runtime.site.notify import notify_outlet
from calad_runtime.site.outbox import Outbox, Outlet, Record, must_arrive, output_outlet
from calad_runtime.site.settings import Machine, Settings
from calad_runtime.site.watch import Watch
from calad_runtime.sources.interface import POLL_S
from calad_runtime.sources.mqtt import Broker, Mqtt
from calad_runtime.sources.payloads import Payloads
from calad_runtime.sources.yamcs import Yamcs

FAREWELL_S = 3  # how long deliveries may hold up the end
TEND_EVERY_S = 1
RETRY_EVERY_S = 30


class ModelOnDisk:
    """Loads a machine's model, and again whenever its file has changed."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._stamp = machine, self._now(machine)
        self.first = self._load()
        self.payloads = Payloads(self.first.channels, self.first.spec.reading, machine.map)

    def renew(self) -> Detector | None:
        if (stamp := self._now(self._machine)) in (None, self._stamp):
            return None
        self._stamp = stamp
        self.payloads.adopt((detector := self._load()).spec)
        return detector

    def _load(self) -> Detector:
        own = self._machine
        threshold = parse_threshold(None if own.threshold is None else str(own.threshold))
        # Its file, and not its folder, which is in between two models while one is trained.
        model = (
            onnx_path(own.model)
            if onnx_path(own.model).exists() and hasattr(self, "first")
            else own.model
        )
        return Detector.load(
            model,
            own.backend,
            sensitivity=own.sensitivity,
            threshold=threshold,
            false_alarms=own.false_alarms,
            live=True,
        )

    @staticmethod
    def _now(machine: Machine) -> tuple[int, ...] | None:
        with suppress(OSError):
            found = onnx_path(machine.model).stat()
            return found.st_mtime_ns, found.st_ino, found.st_size
        return None


class Site:
    def __init__(self, settings: Settings, *, only_checks: bool = False) -> None:
        self._sources, self._only_checks = Sources(settings), only_checks
        self._is_alone = settings.machines[0].name is None
        events = Path(settings.events) if settings.events and not only_checks else None
        self.outbox = Outbox([output_outlet(events), *map(notify_outlet, settings.notify)])
        self.stop, self.saves_soon = threading.Event(), False
        self.watches: dict[str | None, Watch] = {}
        self.unopened: dict[Machine, str] = {}  # and why
        self._journals: dict[str | None, Journal] = {}
        self._topics: dict[Broker, dict[str | None, str]] = {}
        for machine in settings.machines:
            self._open(machine)

    def run(self) -> None:
        try:
            self._start(list(self.watches.values()))
            for broker in self._sources.brokers.values():
                broker.start()
            self._loop()
            self._each(Watch.finish)
        finally:
            self._end()
        self.outbox.check()

    def _open(self, machine: Machine) -> Watch | None:
        try:
            model = ModelOnDisk(machine)
            source = self._sources.open(machine, model.payloads, model.first.spec.period_s)
            self._publish(machine, source)
            watch = self.watches[machine.name] = Watch(
                model.first,
                source,
                self.outbox.post,
                state=Path(machine.state) if machine.state and not self._only_checks else None,
                silent_after_s=machine.silent_after,
                queue_size=machine.queue,
                stamp=machine.stamp,
                machine=machine.name,
                outbox=self.outbox,
                renew=model.renew,
                history_rows=machine.history if machine.state else 0,
            )
        except (CaladError, OSError) as error:
            if self._is_alone:
                raise
            self.unopened[machine] = str(error)
            return None
        self.unopened.pop(machine, None)
        return watch

    def _publish(self, machine: Machine, source: object) -> None:
        if machine.publish and isinstance(source, Yamcs):
            self.outbox.outlets.append(
                Outlet(
                    f"yamcs {machine.name}",
                    source.send_events,
                    lambda r: must_arrive(r) and r.get("machine") == machine.name,
                )
            )
        elif machine.publish and isinstance(source, Mqtt):
            broker, is_new = source.broker, source.broker not in self._topics
            topics = self._topics.setdefault(broker, {})
            topics[machine.name] = machine.publish

            def send(records: list[Record]) -> None:
                broker.publish([(topics[own.get("machine")], json.dumps(own)) for own in records])

            if is_new:
                name = next(name for name, own in self._sources.brokers.items() if own is broker)
                self.outbox.outlets.append(
                    Outlet(f"mqtt {name}", send, lambda r: r.get("machine") in topics)
                )

    def _start(self, watches: list[Watch]) -> None:
        for watch in watches:
            if isinstance(watch.source, Mqtt):
                watch.source.attach(watch.inbox)
        self._each(Watch.start, watches)

    def _loop(self) -> None:
        tended_s, retried_s = 0.0, time.monotonic()
        wait_s = POLL_S if self._is_alone else 0
        while self.unopened or not all(w.has_ended or w.failure for w in self.watches.values()):
            if self.stop.is_set():
                self.unopened.clear()
                for watch in self.watches.values():
                    watch.inbox.stop.set()
            if not any(self._each(lambda watch: watch.step(wait_s))) and not wait_s:
                time.sleep(POLL_S)
            self.outbox.check()
            if (now_s := time.monotonic()) - tended_s > TEND_EVERY_S:
                tended_s = now_s
                self._tend()
            if self.unopened and now_s - retried_s > RETRY_EVERY_S:
                retried_s = now_s
                self._start(list(filter(None, map(self._open, list(self.unopened)))))
                for broker in self._sources.brokers.values():
                    broker.start()
        if all(watch.failure for watch in self.watches.values()) and not self.stop.is_set():
            raise InputError("Every machine has failed; the records say why.")

    def _each(
        self, action: Callable[[Watch], object], watches: list[Watch] | None = None
    ) -> list[object]:
        results = []
        for watch in list(self.watches.values()) if watches is None else watches:
            try:
                results.append(None if watch.failure else action(watch))
            except Exception as error:  # whatever it is, it is one machine's
                if self._is_alone:
                    raise
                watch.fail(error)
        return results

    def _tend(self) -> None:
        if self.saves_soon:
            self.saves_soon = False
            self._each(Watch.save)
        for broker, topics in self._topics.items():
            for name, topic in topics.items():
                if watch := self.watches.get(name):
                    broker.retain(
                        f"{topic}/state",
                        json.dumps(
                            {"status": watch.status, "open": list(watch.journal.open.values())}
                        ),
                    )
        for machine, why in self.unopened.items():
            journal = self._journal(machine.name)
            if journal.is_news("error", why):
                journal.say("error", detail=why)
                journal.say(
                    "blind_opened",
                    id=journal.id_of("unopened"),
                    kind="blind",
                    start=journal.now(),
                    is_open=True,
                    message=f"blind: {why}",
                )
        for name in set(self._journals) & set(self.watches):
            for record in list(self._journals[name].open.values()):
                self._journals[name].close(record, "it has opened")
        for outlet in self.outbox.outlets[1:]:
            if self._journal(None).is_news(outlet.name, bool(outlet.error), False) and outlet.error:
                self._journal(None).say(
                    "undelivered", target=outlet.name, detail=str(outlet.error)[:160]
                )
        for journal in self._journals.values():
            journal.send(lambda: None)

    def _journal(self, name: str | None) -> Journal:
        """For what no running machine can say."""
        if name not in self._journals:
            self._journals[name] = Journal(self.outbox.post, self.outbox, name)
        return self._journals[name]

    def _end(self) -> None:
        for watch in self.watches.values():
            watch.inbox.stop.set()
            with suppress(OSError):
                watch.journal.send(watch.save)
        self.outbox.flush(FAREWELL_S, waits_for_output=lambda: not self.stop.is_set())
        for broker in self._sources.brokers.values():
            broker.close()
        self._each(Watch.save)
        for watch in self.watches.values():
            watch.detector.close()
