"""What is wrong with each channel now, from its signals that are out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.events import SIGNALS
from calad_runtime.engines.reference.knowledge import HardLimits
from calad_runtime.engines.reference.limits import LOST_SHARE, Limits
from calad_runtime.engines.reference.plain import Plain
from calad_runtime.engines.sentences import STOPPED_SHARE
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import LEVEL, NONE, ROUGHNESS, TRUSTED_BEYOND

# A finding's severity is its size, in spans of its channel. docs/method.md has the priority rule.
MEDIUM_SEVERITY, GROSS_SEVERITY = 0.1, 0.3
GRADUAL = 0.5  # of its size counts, if it did not come suddenly
CLEAR_LIMITS = 2  # a deviation of fewer limits counts only in part
ROUGH_SIZE = 0.03  # spans, for each factor of e
UNJUDGED_DAYS, LEAST_UNJUDGED_STEPS = 1.5, 16  # after both, a finding no longer speaks of now
# Factors of blame: for that; for a fault that needs no other channel; for what another explains.
STOPPED_BLAME, PROVEN_BLAME, EXPLAINED = 3, 1e6, 0.1
LIMIT_BLAME = 1e12  # a hard limit that is passed comes before all else
RANKS = {"unjudged": 1, "rough": 2, "range": 3, "deviation": 3, "frozen": 4, "dead": 4}


@dataclass(frozen=True, slots=True, kw_only=True)
class Finding:
    cause: str
    signal: int  # NONE for the plain one
    kind: str  # one of SIGNALS
    measured: float | None  # in the user's units
    expected: float | None
    deviation: float  # in the signal's units
    in_limits: float
    learnt: float
    size: float
    severity: float
    is_proven: bool = False  # no other channel can have caused it
    is_sure: bool = False  # or it has lost its output, which another channel hardly causes
    blame: float = 0


class Findings:
    def __init__(self, tables: Tables, limits: Limits, plain: Plain, hard: HardLimits) -> None:
        self._tables, self._limits, self._plain, self._hard = tables, limits, plain, hard

    def now(self, levels: Floats, last: Floats) -> dict[int, Finding]:
        """By channel, in their order. `levels` are the step's means, and `last` its last tick."""
        out = self._tables.target[self._limits.horizon != NONE].tolist()
        channels = sorted({*out, *places(self._plain.is_confirmed)})
        found = {c: self._of_channel(c, float(levels[c]), float(last[c])) for c in channels}
        found |= {c: self._of_limit(c, found.get(c)) for c in places(self._hard.held_steps)}
        return dict(sorted(found.items()))

    def blame(self, signal: int) -> float:
        """In noises, a fault is larger than what it spills into other relations.

        Where two channels mirror each other, the root tips it towards the smaller fault.
        """
        root = math.sqrt(abs(self._limits.offset[signal]))
        return float(root * math.sqrt(root) / self._tables.noise[signal])

    def in_users_units(self, channel: int, measured: float, expected: float) -> tuple[float, float]:
        """A relation may expect more than the channel can show, so that is bounded."""
        least, most = self._tables.ranges.extents[channel][:2]
        slack = TRUSTED_BEYOND * (most - least)
        lowest, highest = least - slack * (measured < least), most + slack * (measured > most)
        possible = min(max(expected, lowest), highest)
        shown = self._within_turn(channel, self._unscaled(channel, possible))
        return shown + float(self._tables.scale[channel]) * (measured - possible), shown

    def _of_channel(self, channel: int, level: float, last: float) -> Finding:
        """Stillness says most, then the level, and roughness least."""
        signals = places(self._tables.is_own[:, channel] & (self._limits.horizon != NONE))
        each = [self._of_signal(signal, level, last) for signal in signals]
        found = max(each, key=lambda f: (RANKS[f.cause], self.blame(f.signal)), default=None)
        blame = sum(
            self.blame(f.signal) * (EXPLAINED if f.cause == "unjudged" else 1) for f in each
        )
        has_stopped = found is not None and self._has_stopped(channel, found)
        if self._plain.is_confirmed[channel] or self._plain.is_sudden[channel]:
            each.append(plain := self._of_plain(channel))
            if found is None or not (found.is_proven or self._says_more(found, plain)):
                found = plain
            found = replace(found, size=max(found.size, plain.size))
        assert found is not None
        severity, is_proven = max(f.severity for f in each), any(f.is_proven for f in each)
        blame = blame * (STOPPED_BLAME if has_stopped else 1) + 1 / PROVEN_BLAME
        return replace(
            found,
            severity=severity,
            is_proven=is_proven,
            is_sure=is_proven or has_stopped,
            blame=PROVEN_BLAME * (1 + severity) if is_proven else blame,
        )

    def _says_more(self, found: Finding, plain: Finding) -> bool:
        """A relation knows the load. It speaks if it is judged, and sees at least as much."""
        is_judged = self._limits.unjudged_steps[found.signal] <= self._tables.horizon_steps[0, 0]
        agrees = found.deviation * plain.deviation >= plain.deviation**2
        return bool(found.kind == "level" and is_judged and agrees)

    def _has_stopped(self, channel: int, found: Finding) -> bool:
        """Only a channel with a natural zero can, as a flow or a power, and unlike an angle."""
        extent, scale = self._tables.ranges.extents[channel], self._tables.scale[channel]
        is_positive = self._unscaled(channel, extent.least) > -STOPPED_SHARE * scale * extent.span
        has_zero = found.cause == "deviation" and is_positive and not self._tables.turn[channel]
        return bool(has_zero and abs(found.measured or 0) < LOST_SHARE * abs(found.expected or 0))

    def _of_signal(self, signal: int, level: float, last: float) -> Finding:
        tables, limits = self._tables, self._limits
        channel, horizon = int(tables.target[signal]), int(limits.first_horizon[signal])
        value = None if math.isnan(last) else self._within_turn(channel, last)
        still = Finding(
            cause="dead" if value is None else "frozen",
            signal=signal,
            kind=SIGNALS[tables.kind[signal]],
            measured=value,
            expected=None if value is None else self._within_turn(channel, tables.centre[channel]),
            deviation=float(limits.before[signal] + limits.offset[signal]),
            in_limits=abs(float(limits.offset[signal])) / limits.limit(horizon, signal),
            learnt=limits.learnt(horizon, signal),
            size=MEDIUM_SEVERITY,
            severity=MEDIUM_SEVERITY,
        )
        if tables.kind[signal] == LEVEL:
            return self._of_level(still, channel, level)
        if tables.kind[signal] == ROUGHNESS and limits.still_steps[channel] < tables.still_steps:
            return self._of_roughness(still, channel)
        return replace(still, is_proven=True)

    def _of_level(self, found: Finding, channel: int, level: float) -> Finding:
        tables, limits, signal = self._tables, self._limits, found.signal
        lately = float(limits.measured[signal])
        most_unjudged = max(UNJUDGED_DAYS * tables.day_steps, LEAST_UNJUDGED_STEPS)
        if limits.unjudged_steps[signal] > most_unjudged:
            now = lately if math.isnan(level) else level
            measured, expected = self.in_users_units(channel, now, now)
            return replace(
                found, cause="unjudged", measured=measured, expected=expected, size=0, severity=0
            )
        measured, expected = self.in_users_units(channel, lately, lately - found.deviation)
        span = tables.circle[signal] or tables.ranges.extents[channel].span
        size, is_sudden = (
            abs(found.deviation) / span,
            limits.first_horizon[signal] <= tables.quick_horizon,
        )
        return replace(
            found,
            cause="range" if tables.watched.each[signal].is_range else "deviation",
            measured=measured,
            expected=expected,
            size=size,
            severity=size * (1 if is_sudden else GRADUAL) * min(found.in_limits / CLEAR_LIMITS, 1),
        )

    def _of_roughness(self, found: Finding, channel: int) -> Finding:
        tables, lately = self._tables, float(self._limits.measured[found.signal])
        least = float(tables.scale[channel] * tables.least_motion[channel])
        extent, size = tables.ranges.extents[channel], ROUGH_SIZE * abs(found.deviation)
        expected = min(max(lately - found.deviation, extent.calmest), extent.roughest)
        return replace(
            found,
            cause="rough",
            measured=least * math.expm1(max(lately, 0)),
            expected=least * math.expm1(expected),
            size=size,
            severity=min(size, MEDIUM_SEVERITY),
        )

    def _of_plain(self, channel: int) -> Finding:
        """A season that creeps past its range has no severity."""
        plain = self._plain
        (level, end, margins), is_sudden = plain.finding(channel), bool(plain.is_sudden[channel])
        size = abs(level - plain.usual_level(channel)) / self._tables.ranges.extents[channel].span
        gradual = MEDIUM_SEVERITY * plain.misses_runs(channel)
        return Finding(
            cause="range",
            signal=NONE,
            kind="plain",
            measured=self._unscaled(channel, level),
            expected=self._unscaled(channel, end),
            deviation=level - end,
            in_limits=margins,
            learnt=1.0,
            size=size,
            severity=max(size, GROSS_SEVERITY) if is_sudden else gradual,
            is_proven=is_sudden,
        )

    def _of_limit(self, channel: int, besides: Finding | None) -> Finding:
        reached, limit = float(self._hard.reached[channel]), self._hard.passed(channel)
        deviation = (reached - limit) / float(self._tables.scale[channel])
        size = 1 + abs(deviation) / self._tables.ranges.extents[channel].span
        return Finding(
            cause="limit",
            signal=NONE,
            kind="plain",
            measured=reached,
            expected=limit,
            deviation=deviation,
            in_limits=size,
            learnt=1.0,
            size=size,
            severity=max(besides.severity if besides else 0, MEDIUM_SEVERITY),
            is_proven=bool(besides and besides.is_proven),
            is_sure=bool(besides and besides.is_sure),
            blame=LIMIT_BLAME * size,
        )

    def _unscaled(self, channel: int, level: float) -> float:
        return float(self._tables.centre[channel] + self._tables.scale[channel] * level)

    def _within_turn(self, channel: int, value: float) -> float:
        turn = float(self._tables.turn[channel])
        return float(value - turn * math.floor(value / turn) if turn else value)
