"""Each channel's threshold for anomalies, which learns; and from a score to its label."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.engines.events import LEAST_SHARE
from calad_runtime.engines.rule import LASTING, LASTING_TICKS, RELEASE, AlarmRule
from calad_runtime.model.graph import Singles
from calad_runtime.model.signals import Signals
from calad_runtime.model.spec import Spec

# An alarm that lasts becomes the usual level of its channels, and their thresholds keep their
# distance from that. So does a channel that is part of a condition.
RISE_TICKS, MOST_RISE_S, LEAST_RISE_TICKS = 256, 43_200, 12
FALL, HELD_FALL = 4, 64  # times as slow; it is held while a condition explains it
MOST_PULL = 4.0  # thresholds, so that a spike does not count as a level
HEADROOM = 3.0
HIGH_MEAN = 0.6  # of the threshold: a whole step that lies so high is part of a lasting alarm
NEGLIGIBLE = 0.1  # of the trained threshold
# A channel that keeps alarming weakly, or whose change was accepted, is unlike its training. Its
# threshold moves above such peaks, a step at a time. A strong alarm that returns is a fault.
GAIN_MARGIN, WEAK_PEAK, MOST_GAIN = 2.0, 2.0, 32.0
FORGET_MONTHS = 3
# A window remembers a fault that is over, and a pause. Held values mislead it too.
ECHO_SHARE, LOUDEST_ECHO = 0.4, 3.2
PAUSE_TICKS, AFTER_PAUSE = 4, 2.0


class Thresholds:
    """All of it is at a sensitivity of 1, so that a higher one can only lower a threshold."""

    STATE = ("usual", "gain", "wanted_gain")

    def __init__(self, spec: Spec, watched: Signals, rule: AlarmRule) -> None:
        self._base, self._trained, self._watched = float(rule.base), rule.trained, watched
        ticks = min(max(MOST_RISE_S / (spec.period_s or 1), LEAST_RISE_TICKS), RISE_TICKS)
        self._rate = watched.step_ticks / ticks
        self.usual = np.zeros(len(spec.channels))
        self.gain = np.ones(len(spec.channels))
        self.wanted_gain = np.zeros(len(spec.channels))
        self.refresh()

    def forget(self) -> None:
        self.usual[:], self.gain[:] = 0, 1

    def refresh(self) -> None:
        """At their usual levels, the channels in a lasting alarm together leave the headroom."""
        alone = HEADROOM * self.usual
        together = max(1.0, float(norm(alone / np.maximum(self._trained, alone))))
        self.each = np.maximum(self._trained * self.gain, together * alone)
        self.is_drifting = bool((self.each > self._trained * self.gain).any())
        self._is_trained = not (self.each > self._trained).any()

    def of(self, score: Singles, contribution: Singles) -> list[float]:
        """For each tick: the score at which it would alarm, with these shares of blame."""
        if self._is_trained:
            return [self._base] * len(score)
        thresholds, heights = np.full(len(score), self._trained), norm(contribution / self.each)
        np.divide(score, heights, out=thresholds, where=heights > 0)
        return list((thresholds * (self._base / self._trained)).astype(np.float32).tolist())

    def levelled(self, contribution: Singles) -> Singles:
        """As if all channels had the trained threshold, so that a known fault hides no new one."""
        return (contribution * (self._trained / self.each)).astype(np.float32)

    def learn(self, means: Floats, in_condition: Flags, *, is_explained: bool) -> None:
        """From one step's mean contributions."""
        high, learns = HIGH_MEAN * self._trained, in_condition
        if norm(means) >= high:
            learns = learns | (means >= min(LEAST_SHARE * means.max(), high))
        elif self._is_trained and not (learns.any() or self.usual.any() or self.wanted_gain.any()):
            return
        self.gain, self.wanted_gain = np.maximum(self.gain, self.wanted_gain), 0 * self.gain
        self.gain += (1 - self.gain) / max(FORGET_MONTHS * self._watched.month_steps, 1)
        risen = self.usual + (np.minimum(means, MOST_PULL * self.each) - self.usual) * self._rate
        fallen = self.usual * (1 - self._rate / (HELD_FALL if is_explained else FALL))
        self.usual = np.where(learns, risen, fallen * (self.usual > NEGLIGIBLE * self._trained))
        self.refresh()

    def learn_gain(self, peaks: Singles, is_accepted: Flags, *, is_repeat: bool) -> None:
        """From an anomaly's `levelled` peaks. It takes effect with the next step."""
        heights = peaks.astype(float) / self._trained
        wanted = np.minimum(GAIN_MARGIN * self.gain * np.minimum(heights, WEAK_PEAK), MOST_GAIN)
        learns = is_accepted | (is_repeat and heights.max() < WEAK_PEAK)
        self.wanted_gain = np.maximum(self.wanted_gain, wanted * learns)


class Labels:
    STATE = (
        *("raised", "high_ticks", "echoes", "echo_ticks", "idle_ticks", "settling_ticks"),
        *("is_slower", "slower_ticks"),
    )

    def __init__(self, window: int, rule: AlarmRule) -> None:
        self._base, self._follows = float(rule.base), rule.follows
        self.raised = False
        self.high_ticks = 0  # in a row, above LASTING
        self.echoes = np.zeros(window)  # a ring, of the latest scores; or 0
        self.echo_ticks = 0  # until it is all zeros again
        self.idle_ticks = 0  # in a row, without a new value
        self.settling_ticks = 0
        self.is_slower, self.slower_ticks = False, 0

    def judge(
        self,
        tick: int,
        score: float,
        threshold: float,
        has_news: bool,
        follows_gap: bool,
        is_slower: bool = False,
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
        self.is_slower, self.slower_ticks = is_slower, self.slower_ticks + is_slower
        if self._follows and (self.settling_ticks or is_slower):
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
