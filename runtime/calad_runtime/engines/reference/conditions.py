"""Joins the channels that are out into conditions: one event for one fault."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.events import MOST_BLAMED, SIGNALS, Moment
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.reference.expected import Step
from calad_runtime.engines.reference.findings import (
    EXPLAINED,
    LEAST_UNJUDGED_STEPS,
    Finding,
    Findings,
)
from calad_runtime.engines.reference.headlines import Headlines
from calad_runtime.engines.reference.knowledge import HardLimits
from calad_runtime.engines.reference.limits import RETURNED, Limits
from calad_runtime.engines.reference.plain import Plain
from calad_runtime.engines.reference.suspects import likeliest_input
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import LEVEL, NONE, STILLNESS

ACCEPTED_REACH = 1.5  # times its size: an accepted change swings with the load
RETURN_SLACK = 0.1  # of an accepted band: a channel that returns may pass zero
SPILL_SHARE = 0.3  # of the first channel's blame: a smaller one that reads it is not named
LEAD_FAVOUR = 4  # blame swings with the load, so a channel needs this many times the leader's
ONSET_STEPS, ONSET_HORIZONS = 8, 3  # a fault may have begun so long before it showed
AT_ONCE_LIMITS = 4  # a finding so far out need not prove that it lasts
IS_INHERITED = 2  # in `was_gross`: an earlier release opened its condition, which is to stay


class Conditions:
    """A condition has a slot, and so has each channel that is part of it."""

    STATE = ("steps", "slot_of", "born_step", "was_gross", "is_accepted", "bands")

    def __init__(
        self,
        names: tuple[str, ...],
        tables: Tables,
        limits: Limits,
        plain: Plain,
        hard: HardLimits,
        headlines: Headlines,
        marks: Marks,
    ) -> None:
        self._names, self._tables, self._limits, self._plain = names, tables, limits, plain
        self._headlines, self.findings = headlines, Findings(tables, limits, plain, hard)
        self._marks, self._hard = marks, hard
        self._found: dict[int, Finding] = {}
        self._moment: Moment = 0, None
        self.steps = 0
        self.slot_of = np.full(len(names), NONE)
        self.born_step = np.zeros(len(names), np.int64)  # of each slot; 0 while it is free
        self.was_gross = np.zeros(len(names), np.int64)  # its finding was proven, a step ago
        self.is_accepted = np.zeros(len(tables.target), bool)  # a mark has moved its baseline
        self.bands = np.zeros((len(names), len(SIGNALS), 2))  # as marks have, from `calad_accept`

    @property
    def is_marked(self) -> bool:
        untold = (c for c, slot in self._members() if slot not in self._headlines.events)
        is_accepted = self.is_accepted.any() or self._plain.is_accepted.any()
        return bool(is_accepted or any(map(self.has_bands, untold)))

    def has_bands(self, channel: int) -> bool:
        return bool(self.bands[channel].any() or self._marks.bands[channel].any())

    def is_within(self, channel: int, kind: str, deviation: float) -> bool:
        """Whether a person has accepted so much."""
        at = channel, SIGNALS.index(kind)
        low, high = (
            min(self.bands[at][0], self._marks.bands[at][0]),
            max(self.bands[at][1], self._marks.bands[at][1]),
        )
        slack = RETURN_SLACK * (high - low)
        return bool(low < high and min(low, -slack) <= deviation <= max(high, slack))

    def step(
        self, gone_out: list[int], step: Step, last: Floats, moment: Moment, levels: Floats
    ) -> None:
        """`levels` are the channels' recent averages."""
        limits, plain, self._moment = self._limits, self._plain, moment
        self.steps += 1
        is_out = gone_out or plain.steps.any() or self._hard.held_steps.any()
        if not (is_out or self.born_step.any() or self.is_marked):
            return
        self._review_accepted()
        self._found = self.findings.now(step.measured[LEVEL], last)
        self._withdraw_refuted(step.deviation)
        self._admit_proven(step.measured[LEVEL])
        for channel in sorted({*self._found, *places(plain.is_sudden)}):
            if self._is_faulty(channel):
                self._sideline_readers(channel)
        for signal in sorted(gone_out, key=self.findings.blame, reverse=True):
            if limits.horizon[signal] != NONE:
                self._admit(signal)
        for channel in places(plain.is_confirmed & (self.slot_of == NONE)):
            self._admit_creeping(channel)
        for channel in places(self._hard.held_steps):
            self._admit_limit(channel)
        self._found = self.findings.now(step.measured[LEVEL], last)
        for slot in places(self.born_step):
            self._update(slot, levels)
        limits.unjudged_steps += limits.horizon != NONE
        self.was_gross *= self.slot_of != NONE

    # Which signals count

    def _review_accepted(self) -> None:
        """An acceptance ends when the channel is back, or when its mark is undone."""
        limits, tables = self._limits, self._tables
        for signal in places(self.is_accepted):
            channel, baseline = int(tables.target[signal]), limits.averages[-1, signal]
            if not self.is_within(channel, SIGNALS[tables.kind[signal]], baseline):
                limits.averages[1:, signal], self.is_accepted[signal] = 0, False
            elif np.abs(limits.averages[[0, -2], signal]).max() < abs(baseline) / 2:
                self.is_accepted[signal] = False
            elif tables.kind[signal] == STILLNESS and limits.still_steps[channel]:
                self._sideline_readers(channel, withdraws=False)
        for channel in places(self._plain.is_accepted):
            if not self.has_bands(channel):
                self._plain.allowance[channel], self._plain.is_accepted[channel] = 0, False

    def _withdraw_refuted(self, deviation: Floats) -> None:
        """What cannot be judged does not outlast a gross fault, or another relation's word."""
        limits, tables = self._limits, self._tables
        is_judged = ~np.isnan(deviation) & (limits.sidelined_steps == 0) & (tables.kind == LEVEL)
        for signal in places(limits.horizon != NONE):
            channel = int(tables.target[signal])
            has_ended = self.was_gross[channel] == 1 and not self._is_proven(channel)
            offset = (deviation[signal] - limits.before[signal]) * np.sign(limits.offset[signal])
            goes_on = is_judged[signal] and offset > RETURNED * limits.peak[signal]
            is_stale = limits.unjudged_steps[signal] > LEAST_UNJUDGED_STEPS
            calm = is_judged & tables.is_own[:, channel] & (limits.horizon == NONE)
            is_refuted = (
                is_stale
                and tables.kind[signal] == LEVEL
                and any(
                    abs(limits.averages[0, other]) + limits.limit(0, other)
                    < abs(limits.offset[signal])
                    for other in places(calm & (tables.reach[:, channel] == 0))
                )
            )
            if (has_ended and not goes_on) or is_refuted:
                limits.withdraw(signal)

    def _is_faulty(self, channel: int) -> bool:
        found, slot = self._found.get(channel), self.slot_of[channel]
        leads = bool(found and found.is_sure and slot != NONE and self._lead_of(slot) == channel)
        return leads or self._is_proven(channel) or bool(self._plain.is_sudden[channel])

    def _sideline_readers(self, channel: int, *, withdraws: bool = True) -> None:
        """A faulty channel is left out: the signals that read it are not judged.

        Those that it put out are withdrawn. Those that were out before stay so.
        """
        tables, limits, slot = self._tables, self._limits, self.slot_of[channel]
        readers = (tables.reach[:, channel] > 0) & ~tables.is_own[:, channel]
        limits.sidelined_steps[readers] = 1 + tables.settle_steps[readers]
        is_sure = withdraws and channel in self._found and self._found[channel].is_sure
        own_slot = slot if is_sure and slot != NONE and self._is_young(slot) else NONE
        slots = self.slot_of[tables.target]
        for signal in places(readers & (limits.horizon != NONE) & np.isin(slots, (NONE, own_slot))):
            limits.withdraw(signal)

    # Which channels belong together

    def _admit_proven(self, levels: Floats) -> None:
        """A sudden, plain fault belongs only with what began when it did."""
        plain = self._plain
        for channel in sorted({*self._found, *places(self.was_gross)}):
            is_proven, own_slot = self._is_proven(channel), self.slot_of[channel]
            is_new = is_proven and not self.was_gross[channel]
            if self.was_gross[channel] == 1 and not is_proven:
                plain.restart(channel, levels)
            if is_proven or self.was_gross[channel] != IS_INHERITED:
                self.was_gross[channel] = is_proven
            leads = own_slot != NONE and self._lead_of(own_slot) == channel
            if not is_new or (leads and self._headlines.exposure[own_slot] > 0):
                continue
            shown_steps = float(self._limits.still_steps[channel])
            if plain.is_sudden[channel]:
                lately_steps = self._tables.lately_steps(plain.horizon[channel])
                shown_steps = plain.steps[channel] + ONSET_HORIZONS * lately_steps
            fellows = (
                slot
                for _, slot in self._members()
                if self._age(slot) < ONSET_STEPS + shown_steps
                and (slot == own_slot or self._is_young(slot))
            )
            self._move(channel, fellows)

    def _admit_creeping(self, channel: int) -> None:
        """One that crept out belongs with what it explains, or with the rest of its season."""

        def is_like(other: int, slot: int) -> bool:
            found = self._found[other]
            explains = found.signal == NONE or self._tables.reach[found.signal, channel] > 0
            return bool(other == self._lead_of(slot) and not found.is_proven and explains)

        members = ((other, slot) for other, slot in self._members() if other in self._found)
        self._move(
            channel, (slot for c, slot in members if self._is_young(slot) or is_like(c, slot))
        )

    def _admit_limit(self, channel: int) -> None:
        """It heads a condition, but never takes over one about an older fault."""
        own = int(self.slot_of[channel])
        if own == NONE or not (self._is_young(own) or self._lead_of(own) in (channel, NONE)):
            self._move(channel, (slot for _, slot in self._members() if self._is_young(slot)))

    def _admit(self, signal: int) -> None:
        tables, limits = self._tables, self._limits
        channel = int(tables.target[signal])
        if (own_slot := self.slot_of[channel]) != NONE:
            is_settled = self._is_young(own_slot) or self._lead_of(own_slot) in (channel, NONE)
            if is_settled or self._is_proven(channel) or tables.kind[signal] != LEVEL:
                return
        elif self._follows_accepted(signal):
            limits.accept(signal, widens=False)
            return
        length = tables.horizon_steps[limits.first_horizon[signal], 0]
        fellows = [
            slot
            for other, slot in self._members()
            if self._is_young(slot)
            and (
                not self._is_proven(other)
                or self._age(slot) < ONSET_STEPS + ONSET_HORIZONS * length
            )
        ]
        fellows += (
            int(self.slot_of[source])
            for other in places(limits.horizon != NONE)
            if self.slot_of[source := int(tables.target[other])] != NONE
            and not self._is_proven(source)
            and (own_slot == NONE or source == self._lead_of(self.slot_of[source]))
            and self._spills(other, signal)
        )
        self._move(channel, fellows)

    def _move(self, channel: int, fellows: Iterable[int]) -> None:
        """Into the youngest of those slots, or a new one. A slot that it leaves empty ends."""
        slot = max(fellows, key=lambda each: self.born_step[each], default=NONE)
        before, self.slot_of[channel] = int(self.slot_of[channel]), NONE
        if before not in (NONE, slot) and before not in self.slot_of:
            self._end(before)
        if slot == NONE:
            slot = next(iter(places(self.born_step == 0)), len(self.born_step) - 1)
            self.born_step[slot] = self.steps
        self.slot_of[channel] = slot

    def _follows_accepted(self, signal: int) -> bool:
        """Whether it is no more than what an accepted change spills into it."""
        limits, tables = self._limits, self._tables
        return any(
            abs(limits.before[signal] + limits.offset[signal])
            < tables.reach[signal, tables.target[source]]
            * abs(limits.averages[-1, source])
            * ACCEPTED_REACH
            for source in places(self.is_accepted)
            if tables.kind[signal] == tables.kind[source] == LEVEL and self._reads(signal, source)
        )

    def _spills(self, source: int, signal: int) -> bool:
        """Whether the one could come from the other: by its size, or through its own weights."""
        tables, offsets = self._tables, np.abs(self._limits.offset)
        is_less = self.findings.blame(signal) < self.findings.blame(source)
        if tables.kind[signal] != tables.kind[source]:
            return False
        if not self._reads(signal, source):
            return is_less and self._reads(source, signal)
        is_first = tables.kind[signal] != LEVEL or signal in tables.first_signal
        reach = tables.reach[signal, tables.target[source]]
        return bool(is_less or not is_first or offsets[signal] < reach * offsets[source])

    def _reads(self, signal: int, other: int) -> bool:
        at = signal, self._tables.target[other]
        return bool(self._tables.reach[at] > 0 and not self._tables.is_own[at])

    def _members(self) -> list[tuple[int, int]]:
        return [(channel, int(self.slot_of[channel])) for channel in places(self.slot_of != NONE)]

    def _is_proven(self, channel: int) -> bool:
        return channel in self._found and self._found[channel].is_proven

    def _lead_of(self, slot: int) -> int:
        event = self._headlines.events.get(slot)
        return self._names.index(event.channels[0]) if event else NONE

    def _age(self, slot: int) -> int:
        return int(self.steps - self.born_step[slot])

    def _is_young(self, slot: int) -> bool:
        return self._age(slot) < self._tables.watched.join_steps

    # What each condition is about

    def _update(self, slot: int, levels: Floats) -> None:
        members = {c: found for c, found in self._found.items() if self.slot_of[c] == slot}
        self.slot_of[self.slot_of == slot] = NONE
        self.slot_of[list(members)] = slot
        if members:
            named = self._ranked(slot, members)
            found = members[named[0]]
            if found.cause == "limit" or not self.is_within(named[0], found.kind, found.deviation):
                if slot not in self._headlines.events and self._may_pass(slot, named[0], found):
                    return None
                if found.kind == "level" and not found.is_sure:
                    age_steps, is_member = self._age(slot), self.slot_of == slot
                    rival = likeliest_input(
                        self._tables, self._limits, levels, found.signal, age_steps, is_member
                    )
                    named = list(dict.fromkeys([named[0], *[rival] * (rival != NONE), *named]))[
                        :MOST_BLAMED
                    ]
                severity = max(each.severity for each in members.values())
                suspect = self._suspect(found, members)
                return self._headlines.describe(
                    slot, named, found, severity=severity, suspect=suspect, moment=self._moment
                )
            if slot not in self._headlines.events and self._is_young(slot):
                return None  # what the accepted change spills into is yet to come
            self._accept_members(slot, named[0])
        self._headlines.await_return(slot, self._moment)
        return self._end(slot)

    def _may_pass(self, slot: int, channel: int, found: Finding) -> bool:
        """What is neither large nor sure must last a while, to be a condition."""
        is_sure = self._plain.is_confirmed[channel] or found.cause == "limit"
        is_sure = is_sure or (found.is_sure and not self._plain.is_sudden[channel])
        is_new = self._age(slot) < self._tables.proving_steps
        return is_new and not is_sure and found.in_limits < AT_ONCE_LIMITS

    def _ranked(self, slot: int, members: dict[int, Finding]) -> list[int]:
        """The channels to name, the most to blame first."""
        sources = [found.signal for found in members.values() if found.signal != NONE]

        def is_explained(found: Finding) -> bool:
            """A channel that it reads is out, and does not read it in turn."""
            return (
                found.signal != NONE
                and not found.is_sure
                and any(
                    self._reads(found.signal, source)
                    and not self._reads(source, found.signal)
                    and self._spills(source, found.signal)
                    for source in sources
                )
            )

        blames = {c: f.blame * (EXPLAINED if is_explained(f) else 1) for c, f in members.items()}
        leader = NONE if self._is_young(slot) else self._lead_of(slot)
        first = max(blames, key=lambda c: blames[c] * (LEAD_FAVOUR if c == leader else 1))
        others = (
            channel
            for channel in sorted(blames, key=lambda c: -blames[c])
            if channel != first
            and (
                (found := members[channel]).signal == NONE
                or found.is_proven
                or blames[channel] > SPILL_SHARE * blames[first]
                or not self._tables.reach[found.signal, first]
            )
        )
        return [first, *others][:MOST_BLAMED]

    def _suspect(self, first: Finding, members: dict[int, Finding]) -> str | None:
        """Several channels that are each surely off are no fault of one sensor."""
        if first.kind == "stillness":
            return "sensor"
        witnesses = sum(
            found.is_sure and found.severity > 0 and found.kind != "stillness"
            for channel, found in members.items()
            if not self._plain.has_leapt[channel]
        )
        return "machine" if witnesses > 1 else None

    def _accept_members(self, slot: int, lead: int) -> None:
        limits, plain, is_member = self._limits, self._plain, self.slot_of == slot
        for signal in places((limits.horizon != NONE) & is_member[self._tables.target]):
            limits.accept(signal, widens=slot in self._headlines.events)
            self.is_accepted[signal] = signal == self._found[lead].signal
        for channel in places(is_member & (plain.horizon != NONE)):
            plain.allow(channel)
            plain.is_accepted[channel] = channel == lead

    def _end(self, slot: int) -> None:
        self.slot_of[self.slot_of == slot], self.born_step[slot] = NONE, 0
        self._headlines.close(slot, self._moment)
