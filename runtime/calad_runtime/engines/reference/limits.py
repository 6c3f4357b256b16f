"""The one rule for conditions: a signal is out when a quick average leaves a slower one."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats, places
from calad_runtime.engines.reference.expected import Step
from calad_runtime.engines.rule import MOST_LEARNT, AlarmRule
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import LEVEL, ROUGHNESS, STILLNESS
from calad_runtime.model.signals import NONE as NONE

SLOWER = 3  # an average is compared with the one this many horizons up, or with the baseline
USUAL = 2.8  # times the usual change
LEARNING_HORIZONS = 16  # that is learnt over a month, or over this many horizons
HOMEWARD = 0.9  # a change that ends this much nearer to training is no fault
RETURNED = 0.5  # of the limit
LOADED = 0.7  # of the load at which a fault showed: only there can it end
LESSON, MOST_LESSON = 1.2, 2.0  # a limit learns this share of a passed peak, by at most this
WIDENING = 2.0  # of the limits of a signal that was accepted
LOAD_STEPS = 256  # a fault's load is averaged over a day, or at most so many steps
OFTEN_STILL = 0.2  # of the latest steps
STILL_SHARE = 0.6  # of the latest steps: below it, a frozen channel moves again
LOST_SHARE = 0.25  # a channel that reads less of its expected value has lost its output
SLOWER_LEEWAY = 2.5  # widens the limits while rows come slower, since held values are less exact


class Limits:
    """The averages and limits are (horizons, signals). The rest is of the signals that are out."""

    STATE = (
        *("averages", "tails", "usual_squared", "horizon", "first_horizon"),
        *("before", "offset", "clipped", "peak", "measured", "load"),
        *("unjudged_steps", "sidelined_steps", "still_steps"),
    )

    def __init__(self, tables: Tables, rule: AlarmRule) -> None:
        self._tables, self._rule = tables, rule
        steps, count = tables.horizon_steps, len(tables.target)
        self._slower = np.minimum(np.arange(len(steps)) + SLOWER, len(steps))
        self._rates = 1 / np.maximum(tables.watched.month_steps, LEARNING_HORIZONS * steps)
        self._trained = np.maximum(tables.tails, tables.usual)
        self._usual_bounds = tables.usual**2, (MOST_LEARNT * self._trained) ** 2
        self.averages = np.zeros((len(steps) + 1, count))  # the last is the baseline
        self.horizon = np.full(count, NONE)  # the quickest that shows it
        self.first_horizon = np.zeros(count, np.int64)
        self.before = np.zeros(count)  # the slower average, when it went out
        self.offset = np.zeros(count)  # from that, lately
        self.clipped = np.zeros(count)  # the same with a bound on each step, so it soon returns
        self.peak = np.zeros(count)
        self.measured = np.zeros(count)  # lately
        self.load = np.zeros(count)  # while the fault shows
        self.unjudged_steps = np.zeros(count, np.int64)
        self.sidelined_steps = np.zeros(count, np.int64)  # it is not judged for so many more
        self.still_steps = np.zeros(len(tables.centre), np.int64)  # of each channel, in a row
        self.forget()

    def forget(self) -> None:
        self.tails, self.usual_squared = self._tables.tails.copy(), self._tables.usual**2

    def limit(self, horizon: int, signal: int) -> float:
        at = horizon, signal
        return float(max(self.tails[at], self.usual_squared[at] ** 0.5) / self._rule.strictness)

    def at(self, horizon: int) -> Floats:
        """Each signal's limit."""
        limits = np.maximum(self.tails[horizon], np.sqrt(self.usual_squared[horizon]))
        return np.asarray(limits / self._rule.strictness)

    def changes(self, horizon: int) -> Floats:
        return np.asarray(self.averages[horizon] - self.averages[self._slower[horizon]])

    def learnt(self, horizon: int, signal: int) -> float:
        trained = float(self._trained[horizon, signal]) / self._rule.strictness
        return self.limit(horizon, signal) / trained

    def step(self, step: Step, is_slower: bool = False) -> list[int]:
        """Returns the signals that go out now."""
        tables, deviation = self._tables, step.deviation
        self._sideline_repeats(step.measured[STILLNESS])
        is_judged = ~np.isnan(deviation) & (self.sidelined_steps == 0)
        self.sidelined_steps -= self.sidelined_steps > 0
        is_calm = is_judged & (self.horizon == NONE)
        for signal in places(is_judged & ~is_calm):
            self._follow(signal, *(float(own[signal]) for own in step[:3]))

        quick, slew = self.averages[:-1], tables.slew
        pull = np.minimum(np.maximum(deviation - quick, -slew), slew)
        quick += np.where(is_calm, pull / tables.horizon_steps, 0)
        squares = (quick - self.averages[self._slower]) ** 2
        limits = np.maximum(self.tails**2, self.usual_squared)
        strictness = self._rule.strictness / (SLOWER_LEEWAY if is_slower else 1)
        is_beyond = is_calm & (squares * strictness**2 > limits)
        if self._rule.follows:
            learnt = self.usual_squared + self._rates * (USUAL**2 * squares - self.usual_squared)
            learnt = np.maximum(np.minimum(learnt, self._usual_bounds[1]), self._usual_bounds[0])
            np.copyto(self.usual_squared, learnt, where=is_calm & ~is_beyond)
        return [
            signal
            for signal in sorted(set(is_beyond.nonzero()[1].tolist()))
            if self._leave(signal, int(is_beyond[:, signal].argmax()), step)
        ]

    def accept(self, signal: int, *, widens: bool) -> None:
        """Where it stands is its new baseline."""
        self.averages[:, signal] = self.before[signal] + self.offset[signal]
        self.horizon[signal] = NONE
        if widens and self._rule.follows:
            widest = self._usual_bounds[1][:, signal]
            self.usual_squared[:, signal] = np.minimum(
                WIDENING**2 * self.usual_squared[:, signal], widest
            )

    def withdraw(self, signal: int) -> None:
        """It is as it was before it went out."""
        self.horizon[signal] = NONE
        self.averages[: self.first_horizon[signal] + 1, signal] = self.before[signal]

    def _sideline_repeats(self, stillness: Floats) -> None:
        """A lively channel that repeats its value may only be renewed less often.

        Until it counts as frozen, no level is judged by that value.
        """
        tables = self._tables
        self.still_steps = np.where(stillness == 0, 0, self.still_steps + (stillness == 1))
        if self.still_steps.any():
            repeats = (self.still_steps > 0) & (self.still_steps < tables.still_steps)
            is_misled = tables.level_uses[:, repeats & tables.is_lively].any(axis=1)
            self.sidelined_steps = np.maximum(self.sidelined_steps, is_misled)

    def _says_still(self, signal: int, change: float) -> bool:
        """Whether it would say that its channel stands still, or is calm for that reason."""
        kind, following = self._tables.kind[signal], slice(signal + 1, signal + 2)
        stillness = self.averages[0, following][self._tables.kind[following] == STILLNESS]
        is_often_still = (stillness > OFTEN_STILL).any()
        return bool(kind == STILLNESS or (kind == ROUGHNESS and change < 0 and is_often_still))

    def _is_moot(self, signal: int, average: float, step: Step) -> bool:
        """Effects can fail to follow a cause. So they accuse it only if it has lost its reading."""
        tables, channel = self._tables, int(self._tables.target[signal])
        expected = step.expected[signal] - tables.zero[signal]
        is_lost = abs(expected + step.deviation[signal]) < LOST_SHARE * abs(expected)
        is_excused = tables.is_cause[channel] and not (is_lost and average * expected < 0)
        return tables.kind[signal] == LEVEL and (is_excused or not tables.matters(channel, average))

    def _leave(self, signal: int, horizon: int, step: Step) -> bool:
        averages, is_stillness = self.averages[:, signal], self._tables.kind[signal] == STILLNESS
        now, before = averages[horizon], averages[self._slower[horizon]]
        still_for = self.still_steps[self._tables.target[signal]]
        says_still = self._says_still(signal, now - before)
        # A channel that still moves is only renewed less often, or in coarser steps.
        has_changed = says_still and (not still_for or (is_stillness and now < before))
        if abs(now) < HOMEWARD * abs(before) or has_changed:
            slower = averages[horizon:]
            slower[has_changed | (np.abs(slower) > abs(now))] = now
            return False
        if (says_still and still_for < self._tables.still_steps) or self._is_moot(
            signal, now, step
        ):
            return False
        self.horizon[signal] = self.first_horizon[signal] = horizon
        self.before[signal], self.clipped[signal] = before, 1 if is_stillness else now - before
        self.offset[signal] = (now if horizon else step.deviation[signal]) - before
        self.peak[signal], self.load[signal] = abs(now - before), step.load[signal]
        self.measured[signal] = step.expected[signal] + step.deviation[signal]
        self.unjudged_steps[signal] = 0
        return True

    def _follow(self, signal: int, expected: float, deviation: float, load: float) -> None:
        tables, measured = self._tables, expected + deviation
        horizon, side = int(self.horizon[signal]), np.sign(self.clipped[signal])
        limit, steps = self.limit(horizon, signal), tables.horizon_steps[horizon, 0]
        offset, is_angle = deviation - self.before[signal], bool(tables.circle[signal])
        if tables.kind[signal] == STILLNESS:  # one jump is not yet movement
            self.unjudged_steps[signal] = 0
            self.clipped[signal] += (measured - self.clipped[signal]) / tables.horizon_steps[0, 0]
            if self.clipped[signal] < STILL_SHARE:
                self._return(signal)
            return
        if side * offset > limit:
            load_steps = max(steps, min(tables.day_steps, LOAD_STEPS))
            self.load[signal] += (load - self.load[signal]) / load_steps
        elif tables.kind[signal] == LEVEL and not is_angle and load < LOADED * self.load[signal]:
            self.load[signal] -= self.load[signal] / max(tables.watched.month_steps, LOAD_STEPS)
            return  # a stopped machine proves nothing
        lately_steps = tables.lately_steps(horizon)
        is_fresh = is_angle or self.unjudged_steps[signal] > lately_steps
        self.unjudged_steps[signal] = 0
        self.measured[signal] += (measured - self.measured[signal]) / (is_fresh or lately_steps)
        self.offset[signal] += (offset - self.offset[signal]) / steps
        bounded = min(max(offset, -limit / RETURNED), limit / RETURNED)
        self.clipped[signal] += (bounded - self.clipped[signal]) / steps
        self.peak[signal] = max(self.peak[signal], abs(self.offset[signal]))
        if side * self.clipped[signal] < RETURNED * limit:
            self._return(signal)
        elif horizon and side * self.offset[signal] > self.limit(horizon - 1, signal):
            self.horizon[signal], self.clipped[signal] = horizon - 1, self.offset[signal]

    def _return(self, signal: int) -> None:
        horizon = int(self.first_horizon[signal])
        self.withdraw(signal)
        if self._rule.follows:
            at, learnt = (horizon, signal), self.learnt(horizon, signal)
            most = self._trained[at] * min(MOST_LESSON * learnt, MOST_LEARNT)
            self.tails[at] = max(self.tails[at], min(LESSON * self.peak[signal], most))
