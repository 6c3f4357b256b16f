"""Each channel's threshold for anomalies, which learns; and from a score to its label."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.rule import LASTING, LASTING_TICKS, RELEASE, AlarmRule
from calad_runtime.model.graph import Singles
from calad_runtime.model.signals import Signals
from calad_runtime.model.spec import Spec

# An alarm that lasts becomes the usual level, and the threshold keeps its distance from that.
HIGH = 0.6  # of the threshold: from here on, a step counts towards it
RISE_TICKS, MOST_RISE_S, LEAST_RISE_TICKS = 256, 43_200, 12
FALL, HELD_FALL = 4, 64  # times as slow; it is held while a condition explains it
MOST_PULL = 4.0  # thresholds, so that a spike does not count as a level
HEADROOM = 2.5
NEGLIGIBLE = 0.1  # of the trained threshold
# An alarm that has passed lifts its channels' thresholds, towards this many times its peak.
LESSON = 3.0
# It goes far only if a condition showed that fault too, and a person has accepted some condition.
MOST_GAIN, MOST_GAIN_WITH_CONDITION = 1.25, 32.0
CALM_TICKS = 16
FORGET_MONTHS = 3
# A window remembers a fault that is over, and a pause.
ECHO_SHARE, LOUDEST_ECHO = 0.4, 3.2
PAUSE_TICKS, AFTER_PAUSE = 4, 2.0


class Thresholds:
    STATE = ("usual", "gain", "loudest", "calm_ticks", "had_condition")

    def __init__(self, spec: Spec, watched: Signals, rule: AlarmRule) -> None:
        self._base, self._watched, channels = float(rule.base), watched, len(spec.channels)
        ticks = min(max(MOST_RISE_S / (spec.period_s or 1), LEAST_RISE_TICKS), RISE_TICKS)
        self._rate = watched.step_ticks / ticks
        self.usual = np.zeros(channels)
        self.gain = np.ones(channels)
        self.loudest = np.zeros(channels)  # in the latest alarm
        self.calm_ticks = 0
        self.had_condition = False
        self.refresh()

    def forget(self) -> None:
        self.usual[:], self.gain[:] = 0, 1

    def refresh(self) -> None:
        """At their usual levels, all channels together leave the headroom."""
        learnt = self._base * self.gain
        each = np.maximum(learnt, HEADROOM * self.usual)
        self.each = each * max(1.0, HEADROOM * float(norm(self.usual / each)))
        self.is_drifting = bool(np.count_nonzero(self.each > learnt))
        self._is_trained = not np.count_nonzero(self.each > self._base)

    def of(self, score: Singles, contribution: Singles) -> list[float]:
        """For each tick: the score at which it would alarm, with these shares of blame."""
        if self._is_trained:
            return [self._base] * len(score)
        thresholds, heights = np.full(len(score), self._base), norm(contribution / self.each)
        np.divide(score, heights, out=thresholds, where=heights > 0)
        return list(thresholds.astype(np.float32).tolist())

    def learn(
        self, means: Floats, peaks: Floats, *, has_condition: bool, is_marked: bool, has_bands: bool
    ) -> None:
        """From one step's contributions."""
        ticks, learnt = self._watched.step_ticks, self._base * self.gain
        if norm(means / learnt) >= HIGH:
            self.usual += (np.minimum(means, MOST_PULL * self.each) - self.usual) * self._rate
        elif np.count_nonzero(self.usual):
            self.usual *= 1 - self._rate / (HELD_FALL if has_condition or is_marked else FALL)
            self.usual *= self.usual.max() > NEGLIGIBLE * self._base

        self.gain += (1 - self.gain) / max(FORGET_MONTHS * self._watched.month_steps, 1)
        if is_high := norm(peaks / self.each) > 1:
            self.loudest = np.maximum(self.loudest, peaks)
        self.calm_ticks = 0 if is_high else min(self.calm_ticks + ticks, CALM_TICKS)
        has_alarmed = bool(np.count_nonzero(self.loudest))
        self.had_condition = has_alarmed and (self.had_condition or has_condition)
        if self.calm_ticks == CALM_TICKS and has_alarmed:
            most = MOST_GAIN_WITH_CONDITION if self.had_condition and has_bands else MOST_GAIN
            wanted = LESSON * np.minimum(self.loudest / self._base, self.gain)
            self.gain = np.maximum(
                self.gain, np.minimum(wanted, most) * (self.loudest > HIGH * self._base * self.gain)
            )
            self.loudest[:] = 0
        self.refresh()


class Labels:
    STATE = ("raised", "high_ticks", "echoes", "echo_ticks", "idle_ticks", "settling_ticks")

    def __init__(self, window: int, rule: AlarmRule) -> None:
        self._base, self._follows = float(rule.base), rule.follows
        self.raised = False
        self.high_ticks = 0  # in a row, above LASTING
        self.echoes = np.zeros(window)  # a ring, of the latest scores; or 0
        self.echo_ticks = 0  # until it is all zeros again
        self.idle_ticks = 0  # in a row, without a new value
        self.settling_ticks = 0

    def judge(
        self, tick: int, score: float, threshold: float, has_news: bool, follows_gap: bool
    ) -> tuple[bool, float]:
        """The label, and the threshold that it came from."""
        window = len(self.echoes)
        self.idle_ticks = 0 if has_news else min(self.idle_ticks + 1, PAUSE_TICKS)
        has_paused = follows_gap or self.idle_ticks == PAUSE_TICKS
        if has_paused or self.settling_ticks:
            self.settling_ticks = window // 2 if has_paused else self.settling_ticks - 1
        if (echo := min(ECHO_SHARE * score, LOUDEST_ECHO)) > self._base:
            self.echoes[tick % window], self.echo_ticks = echo, window
        elif self.echo_ticks:
            self.echoes[tick % window], self.echo_ticks = 0, self.echo_ticks - 1
        if self._follows and self.settling_ticks:
            threshold *= AFTER_PAUSE
        if self._follows and self.echo_ticks:
            threshold = max(threshold, float(self.echoes.max()))

        is_high = score > LASTING * threshold
        self.high_ticks = min(self.high_ticks + 1, LASTING_TICKS) if is_high else 0
        opens = score > threshold or self.high_ticks == LASTING_TICKS
        self.raised = opens or (self.raised and score >= RELEASE * threshold)
        return self.raised, threshold


def norm(each: Floats) -> Floats:
    """The 4-norm over the last axis, as the score is of the contributions."""
    squares = each * each
    return np.sqrt(np.sqrt(np.add.reduce(squares * squares, axis=-1)))  # type: ignore[no-any-return]
