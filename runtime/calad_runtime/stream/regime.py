"""Takes an alarm that will not end for a shift, and raises the shifted channels' thresholds."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats

HIGH = 0.55  # of the threshold: a step above it, and above the usual, speaks for a shift
ALARMING = 0.7  # of the threshold: where those steps must lie on average
SHIFT_STEPS = 24.0
HEAD_START = 20.0  # an alarm from a stream's very start is more likely a shift than a new fault
GROSS = 100.0  # thresholds: that is a fault, even from the start
KNOWN_FAULT_PACE = 4.0  # the alarm of a channel that is under a condition is no news
CALM_PACE = 0.5
HEADROOM = 2.0
LEVEL_RATE = 1 / 4
SINK_RATE = 1 / 512
NAMED = 0.6  # of the highest floor
BACK_STEPS = (8.0, 128.0)  # within these, a quarter of the shift's length


class Regime:
    STATE = ("pressure", "level", "floor", "shifted", "age_steps", "back_steps", "is_new")

    def __init__(self, channels: int, threshold: float, usual: float) -> None:
        self._threshold = threshold
        self._high = min(max(HIGH, usual / threshold), 1.0)
        self.pressure = 0.0
        self.level = np.zeros(channels)  # each channel's contribution in the latest high steps
        self.floor = np.zeros(channels)  # what is taken as its usual one; all 0 without a shift
        self.shifted = np.zeros(channels, bool)
        self.age_steps = self.back_steps = 0.0
        self.is_new = True

    def thresholds(self) -> Floats:
        """Each channel's. At their floors, all of them together leave the headroom."""
        each = np.maximum(self._threshold, HEADROOM * self.floor)
        return each * max(1.0, HEADROOM * float(norm(self.floor / each)))

    def step(self, peaks: Floats, out: Flags) -> None:
        """`peaks` are the step's highest contributions, and `out` whom other conditions name."""
        raw = float(norm(peaks)) / self._threshold
        height = float(norm(peaks / self.thresholds())) if self.age_steps else raw
        if self.is_new and 1 < height <= GROSS:
            self.pressure = HEAD_START
        self.is_new = False
        if height > self._high:
            self.level += (LEVEL_RATE if self.level.any() else 1) * (peaks - self.level)
            self.pressure += KNOWN_FAULT_PACE if out[peaks.argmax()] else 1
        elif self.pressure:
            self.pressure = max(self.pressure - CALM_PACE, 0.0)
            self.level *= self.pressure > 0
        self.pressure = min(self.pressure, SHIFT_STEPS)
        if self.pressure == SHIFT_STEPS and norm(self.level / self.thresholds()) > ALARMING:
            self._shift(out)
        elif self.age_steps:
            self._relax(peaks, raw, out)

    def _shift(self, out: Flags) -> None:
        risen = np.where(self.level > self.floor, self.level, 0) / self.thresholds()
        if not out[risen.argmax()]:  # else it is what a known fault does
            self.shifted |= (risen > NAMED * risen.max()) & ~out
        self.floor = np.maximum(self.floor, self.level)
        self.level = np.zeros_like(self.level)
        self.pressure = self.back_steps = 0.0
        self.age_steps += SHIFT_STEPS

    def _relax(self, peaks: Floats, raw: float, out: Flags) -> None:
        self.age_steps += 1
        if not out[self.floor.argmax()]:
            self.floor += SINK_RATE * np.minimum(peaks - self.floor, 0)
            self.back_steps = (
                self.back_steps + 1 if raw < self._high else max(self.back_steps - 4, 0.0)
            )
        has_reason = out.any() or self.shifted.any()
        if not has_reason or self.back_steps >= min(
            max(self.age_steps / 4, BACK_STEPS[0]), BACK_STEPS[1]
        ):
            self.floor = np.zeros_like(self.floor)
            self.shifted = np.zeros_like(self.shifted)
            self.age_steps = self.back_steps = 0.0


def norm(each: Floats) -> Floats:
    """The 4-norm over the last axis, as the score is of the contributions."""
    squares = each * each
    return np.sqrt(np.sqrt((squares * squares).sum(axis=-1)))  # type: ignore[no-any-return]
