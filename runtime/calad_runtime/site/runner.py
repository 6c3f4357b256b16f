"""Runs any number of machines in one process. One that fails is tried again, and stops no other."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from calad_runtime.errors import CaladError
from calad_runtime.site.connections import Sources
from calad_runtime.site.faults import Faults
from calad_runtime.site.fleets import Fleets
from calad_runtime.site.health import say_blind
from calad_runtime.site.keeper import Keeper
from calad_runtime.site.models import ModelOnDisk
from calad_runtime.site.notify import notify_outlets
from calad_runtime.site.outbox import Outbox, output_outlet
from calad_runtime.site.record.recorder import Recorder
from calad_runtime.site.roster import Keepers, SiteFile
from calad_runtime.site.settings import Machine, Settings
from calad_runtime.site.watch import Watch
from calad_runtime.sources.interface import POLL_S, retry_delays_s
from calad_runtime.sources.lines import StandardInput
from calad_runtime.sources.mqtt import Mqtt

FAREWELL_S = 3  # how long deliveries may hold up the end
GATHER_S = 0.02  # between passes, so that each has more to do
TEND_EVERY_S = 1
TENDED_PER_S = 500  # machines; in a large site, each waits longer for its turn


class Site:
    def __init__(self, settings: Settings, *, only_checks: bool = False) -> None:
        self.settings = settings
        self._is_alone = settings.machines[0].name is None
        events = Path(settings.events) if settings.events and not only_checks else None
        self.outbox = Outbox([output_outlet(events), *notify_outlets(settings.notify)])
        self._sources = Sources(settings, self.outbox)
        if settings.record and not only_checks:
            self.recorder = Recorder(Path(settings.record), int(settings.record_gb * 1e9))
        else:
            self.recorder = Recorder(None)
        self.stop, self.saves_soon = threading.Event(), False
        self._has_changed = True  # a machine or a model, since the fleets were gathered
        self.machines = {own.name: own for own in settings.machines}
        self.watches: dict[str | None, Watch] = {}
        self.unopened: dict[Machine, str] = {}  # and why
        self._retries: dict[str | None, tuple[float, Iterator[float]]] = {}
        self._ready: set[str | None] = set()
        self._turns: deque[str | None] = deque()
        self._file = SiteFile(settings) if settings.path else None
        for machine in settings.machines:
            self._sources.prepare(machine)
        self.keepers = Keepers(settings, self.outbox, self.recorder, only_checks=only_checks)
        self._sources.sessions = self.keepers.site.facts.setdefault("sessions", {})
        self.faults = Faults(self.keepers.site.journal, self.recorder.file)
        self._fleets = Fleets(self.keepers.site.journal)
        self.keepers.hear_people()
        for machine in settings.machines:
            self._open(machine)

    def run(self) -> None:
        try:
            self.keepers.close_orphans(set(self.machines))
            self._start(list(self.watches.values()))
            self.keepers.hear_people()
            self._loop()
            for broker in self._sources.brokers.values():
                broker.is_taking = False  # what comes from now on stays with the broker
            for watch in self.watches.values():
                watch.inbox.stop.set()
            while self._score_ready():
                pass
            self._score_siblings(insists=True)
            self._each(Watch.finish, list(self.watches.values()))
        finally:
            self._end()
        self.outbox.check()

    def _loop(self) -> None:
        tended_s = turned_s = time.monotonic()
        while not self.stop.is_set() and not self._has_ended():
            counts = {own: len(own.unacknowledged) for own in self._sources.brokers.values()}
            is_behind = self._score_ready()
            if (any(counts.values()) or self.recorder.is_due) and self._has_stored():
                for broker, count in counts.items():
                    broker.acknowledge(count)
            self.outbox.check()
            if (now_s := time.monotonic()) - turned_s > POLL_S:
                self._take_turns(round(TENDED_PER_S * min(now_s - turned_s, 1)))
                turned_s = now_s
            if now_s - tended_s > TEND_EVERY_S:
                tended_s = now_s
                self._tend()
            if not is_behind:
                time.sleep(GATHER_S)

    def _has_stored(self) -> bool:
        """A record in memory promises nothing, so no message waits for it."""
        is_needed = self.recorder.file or self.recorder.is_due
        return not is_needed or self.recorder.flush()

    def _has_ended(self) -> bool:
        return not self.unopened and all(own.has_ended for own in self.watches.values())

    def _score_ready(self) -> bool:
        """Returns whether a file has more."""
        names = list(self._ready)
        self._ready.difference_update(names)
        watches = [self.watches[name] for name in names if name in self.watches]
        behind = [
            own for own in self._each(Watch.take, watches) if not isinstance(own.source, Mqtt)
        ]
        self._ready.update(own.machine for own in behind)
        self._score_siblings()
        return bool(behind)

    def _score_siblings(self, *, insists: bool = False) -> None:
        if self._has_changed:
            self._has_changed = False
            self._fleets.gather(self.watches.values())
        if due := self._fleets.release(insists=insists):
            self._each(lambda watch: watch.score(due[watch]), list(due))
            self._fleets.tell_common()
            self._each(Watch.send, [own for own in due if own.machine in self.watches])
            self.keepers.site.send()

    def _take_turns(self, count: int) -> None:
        if not self._turns:
            self._turns.extend(self.watches)
        names = [self._turns.popleft() for _ in range(min(count, len(self._turns)))]
        watches = [self.watches[name] for name in names if name in self.watches]
        before = [watch.detector for watch in watches]
        self._each(Watch.tend, watches)
        self._has_changed |= before != [watch.detector for watch in watches]
        for watch in watches:
            watch.learn(self.keepers.named)
            self._sources.publishing.show(watch)

    def _each(self, action: Callable[[Watch], object], watches: list[Watch]) -> list[Watch]:
        """Returns those for which the action gives a true value."""
        found = []
        for watch in watches:
            try:
                if action(watch):
                    found.append(watch)
            except Exception as error:  # whatever it is, it is one machine's
                can_retry = watch.has_read and not isinstance(watch.source, StandardInput)
                if self._is_alone and not can_retry:
                    raise
                watch.fail(error)
                self._shut(watch)
                self._wait_to_retry(self.machines[watch.machine], str(watch.failure))
        return found

    def _keeper(self, machine: Machine) -> Keeper:
        return self.keepers.of(machine.name, machine.state)

    def _open(self, machine: Machine) -> Watch | None:
        try:
            model = ModelOnDisk(machine)
            watch = self.watches[machine.name] = Watch(
                model.first,
                self._sources.open(machine, model.payloads, model.first.spec.period_s),
                self.outbox.post,
                silent_after_s=machine.silent_after,
                queue_size=machine.queue,
                stamp=machine.stamp,
                machine=machine.name,
                outbox=self.outbox,
                renew=model.renew,
                history_rows=machine.history if machine.state else 0,
                keeper=self._keeper(machine),
                model=str(Path(machine.model).resolve()),
            )
        except (CaladError, OSError) as error:
            if self._is_alone and machine not in self.unopened:
                raise
            self._keeper(machine).stream = None
            self._wait_to_retry(machine, str(error))
            return None
        watch.inbox.wake = partial(self._ready.add, machine.name)
        self.unopened.pop(machine, None)
        self._has_changed = True
        return watch

    def _wait_to_retry(self, machine: Machine, why: str) -> None:
        due_s, delays_s = self._retries.get(machine.name, (0.0, retry_delays_s()))
        delays_s = retry_delays_s() if time.monotonic() - due_s > 600 else delays_s
        self._retries[machine.name] = time.monotonic() + next(delays_s), delays_s
        self.unopened[machine] = why

    def _start(self, watches: list[Watch]) -> None:
        for watch in watches:
            watch.learn(self.keepers.named)
            if isinstance(watch.source, Mqtt):
                watch.source.attach(watch.inbox)
        self._each(Watch.start, watches)
        if watches and self._sources.sessions:
            self.keepers.site.save_or_say()
        for broker in self._sources.brokers.values():
            broker.start()

    def _shut(self, watch: Watch) -> None:
        watch.inbox.stop.set()
        if isinstance(watch.source, Mqtt):
            watch.source.detach()
        self._sources.publishing.show(watch)
        del self.watches[watch.machine]
        self._has_changed = True
        watch.keeper.stream = None
        watch.detector.close()

    def _tend(self) -> None:
        if self._file and (machines := self._file.machines(self.machines, insists=self.saves_soon)):
            self._change_to({own.name: own for own in machines})
        if self.saves_soon:
            self.saves_soon = False
            self._save_all()
        due = [own for own in self.unopened if time.monotonic() > self._retries[own.name][0]]
        self._start(list(filter(None, map(self._open, due))))
        for machine, why in self.unopened.items():
            keeper = self._keeper(machine)
            if (journal := keeper.journal).is_news("error", why):
                keeper.save_or_say(syncs=False)  # so it knows whether an id would last
                journal.say("error", detail=why)
            say_blind(journal, why)
            journal.suspend()
        self.keepers.hear_people()
        if news := self.recorder.mend_if_gone():
            self.faults.mention("record", news)
        self._tell_faults()
        for name, keeper in self.keepers.items():
            if name not in self.watches:
                keeper.journal.speak_up()
                keeper.send()
                if keeper.error or self.outbox.count_owed(name) < keeper.owed_count:
                    keeper.save_or_say()
        self.recorder.flush()

    def _change_to(self, machines: dict[str | None, Machine]) -> None:
        """A machine whose settings have changed goes on from its state."""
        kept = {name for name, own in machines.items() if own.is_like(self.machines.get(name))}
        for name in set(self.machines) - kept:
            self.unopened.pop(self.machines.pop(name), None)
            if watch := self.watches.get(name):
                self._retire(watch, is_removed=name not in machines)
        added = [own for name, own in machines.items() if name not in kept]
        self.machines = {name: self.machines.get(name, own) for name, own in machines.items()}
        for machine in added:
            self._sources.prepare(machine)
        self._start(list(filter(None, map(self._open, added))))
        self.keepers.close_orphans(set(self.machines))

    def _retire(self, watch: Watch, *, is_removed: bool) -> None:
        if isinstance(watch.source, Mqtt):
            watch.source.detach()
        with suppress(CaladError):
            watch.inbox.stop.set()
            while watch.take():
                pass
            watch.finish()
        watch.keeper.save_or_say()
        self._shut(watch)
        self._sources.publishing.show(watch, is_removed=is_removed)

    def _tell_faults(self) -> None:
        deliveries = {own.name: str(own.error) for own in self.outbox.outlets if own.error}
        errors = [own.error for own in self.keepers.values() if own.error]
        files = {"state": errors[0]} if errors else {}
        for name, watch in self.watches.items():
            if watch.undelivered:
                deliveries[f"score of {name or 'the machine'}"] = watch.undelivered
        if self.recorder.error:
            lost = self.recorder.lost_rows
            files["record"] = self.recorder.error + f"; {lost:,} rows are lost" * bool(lost)
        if self._file and self._file.error:
            files["site file"] = self._file.error
        self.keepers.site.journal.is_durable = not files.keys() & {"state", "record"}
        self.faults.tell(deliveries=deliveries, files=files)

    def _save_all(self) -> None:
        for keeper in self.keepers.values():
            keeper.save_or_say(syncs=False)

    def _end(self) -> None:
        for watch in self.watches.values():
            watch.inbox.stop.set()
        for keeper in self.keepers.values():
            keeper.send()
        self.outbox.flush(FAREWELL_S, waits_for_output=lambda: not self.stop.is_set())
        self._save_all()
        self.recorder.close()
        self.keepers.claims.close()
        for broker in self._sources.brokers.values():
            if not (broker.is_taking or self.recorder.error):
                broker.acknowledge(len(broker.unacknowledged))
            broker.close()
        for watch in self.watches.values():
            watch.detector.close()
