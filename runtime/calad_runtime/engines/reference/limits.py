"""The one rule for conditions: a signal is out when a quick average leaves a slower one."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import places
from calad_runtime.engines.reference.expected import Step, Tables
from calad_runtime.engines.rule import MOST_LEARNT, AlarmRule
from calad_runtime.model.signals import LEVEL, STILLNESS

NONE = -1
SLOWER = 3  # an average is compared with the one this many horizons up, or with the baseline
USUAL = 2.8  # times the usual change
LEARNING_HORIZONS = 16  # that is learnt over a month, or over this many horizons
HOMEWARD = 0.9  # a change that ends this much nearer to training is no fault
RETURNED = 0.5  # of the limit
LOADED = 0.7  # of the load at which a fault showed: only there can it end
LESSON, MOST_LESSON = 1.2, 2.0  # a limit learns this share of a passed peak, by at most this
WIDENING = 2.0  # of the limits of a signal that was accepted


class Limits:
    """The averages and limits are (horizons, signals). The rest is of the signals that are out."""

    STATE = (
        *("averages", "tails", "usual_squared", "horizon", "first_horizon"),
        *("before", "offset", "clipped", "peak", "expected", "load"),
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
        self.expected = np.zeros(count)  # lately
        self.load = np.zeros(count)  # while the fault shows
        self.forget()

    def forget(self) -> None:
        self.tails, self.usual_squared = self._tables.tails.copy(), self._tables.usual**2

    def limit(self, horizon: int, signal: int) -> float:
        at = horizon, signal
        return float(max(self.tails[at], self.usual_squared[at] ** 0.5) / self._rule.strictness)

    def learnt(self, horizon: int, signal: int) -> float:
        trained = float(self._trained[horizon, signal]) / self._rule.strictness
        return self.limit(horizon, signal) / trained

    def step(self, step: Step) -> list[int]:
        """Returns the signals that go out now."""
        tables, deviation = self._tables, step.deviation
        is_judged = ~np.isnan(deviation)
        is_calm = is_judged & (self.horizon == NONE)
        for signal in places(is_judged & ~is_calm):
            self._follow(signal, *(float(own[signal]) for own in step))

        quick, slew = self.averages[:-1], tables.slew
        pull = np.minimum(np.maximum(deviation - quick, -slew), slew)
        quick += np.where(is_calm, pull / tables.horizon_steps, 0)
        squares = (quick - self.averages[self._slower]) ** 2
        limits = np.maximum(self.tails**2, self.usual_squared)
        is_beyond = is_calm & (squares * self._rule.strictness**2 > limits)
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

    def _leave(self, signal: int, horizon: int, step: Step) -> bool:
        averages = self.averages[:, signal]
        now, before = averages[horizon], averages[self._slower[horizon]]
        is_moving_again = self._tables.kind[signal] == STILLNESS and now < before
        if abs(now) < HOMEWARD * abs(before) or is_moving_again:
            slower = averages[horizon:]
            slower[is_moving_again | (np.abs(slower) > abs(now))] = now
            return False
        self.horizon[signal] = self.first_horizon[signal] = horizon
        self.before[signal], self.clipped[signal] = before, now - before
        self.offset[signal] = (now if horizon else step.deviation[signal]) - before
        self.peak[signal] = abs(now - before)
        self.expected[signal], self.load[signal] = step.expected[signal], step.load[signal]
        return True

    def _follow(self, signal: int, expected: float, deviation: float, load: float) -> None:
        horizon, side = int(self.horizon[signal]), np.sign(self.clipped[signal])
        limit, steps = self.limit(horizon, signal), self._tables.horizon_steps[horizon, 0]
        offset = deviation - self.before[signal]
        has_load = self._tables.kind[signal] == LEVEL and not self._tables.circle[signal]
        if side * offset > limit:
            self.load[signal] += (load - self.load[signal]) / steps
        elif has_load and load < LOADED * self.load[signal]:
            return  # a stopped machine proves nothing
        self.expected[signal] += (expected - self.expected[signal]) / (
            1 if self._tables.circle[signal] else steps
        )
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
