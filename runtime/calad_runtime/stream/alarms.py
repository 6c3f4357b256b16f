"""From scores to alarms, without labels. docs/method.md gives the reasons for the rule."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calad_runtime.arrays import Flags, Ints
from calad_runtime.backends.interface import Singles
from calad_runtime.budget import check_budget, strictness
from calad_runtime.errors import InputError
from calad_runtime.spec import Choices, Spec
from calad_runtime.stream.deviations import Tables

Threshold = Literal["auto", "fixed"] | float

RELEASE = 0.7  # an alarm holds until the score falls below this share of the threshold
LASTING, LASTING_TICKS = 0.77, 4  # from format 2, this share opens one too, if it lasts
ECHO_SHARE = 0.4  # of the window's highest score: what a fault that is over can leave behind
LOUDEST_ECHO = 3.2  # the evidence's ceiling keeps an echo well below this
BLOCK_TICKS = 32
BLOCK_RANK = 24  # a block's level: its 25th score of 32, so that spikes do not count
HISTORY_BLOCKS = 88
HISTORY_QUANTILE = 0.8
SHIFTED = 0.8  # a usual level above this share of the trained threshold is a new regime
HEADROOM = 1.75  # the threshold then stays this far above that level
BLOCKS_OF_DOUBT = 4  # the calm history granted to a stream that is in alarm from its start
GROSS = 100  # times the threshold: that is a fault, even from the start
# Where the quantile of the known blocks lies in a sorted history, whose unknown blocks are 0.
RANK_OF_LEVEL = np.array(
    [
        HISTORY_BLOCKS - max(known, 1) + int(HISTORY_QUANTILE * max(known - 1, 0))
        for known in range(HISTORY_BLOCKS + 1)
    ]
)


class AlarmRule:
    """The user's choices: how sensitive, and whether the threshold may follow a new regime."""

    def __init__(self, trained: float, sensitivity: float, threshold: Threshold) -> None:
        if not 0.01 <= sensitivity <= 100:
            raise InputError(
                f"The sensitivity is {sensitivity}. Choose 0.01 to 100; 2 halves the threshold."
            )
        if threshold not in ("auto", "fixed") and (
            isinstance(threshold, str) or not 0 < threshold < math.inf
        ):
            raise InputError(
                f"The threshold is {threshold!r}. Choose auto, fixed or a number above 0."
            )
        self.trained = trained if isinstance(threshold, str) else float(threshold)
        self.sensitivity, self.follows = sensitivity, threshold == "auto"
        self.base = np.float32(self.trained / sensitivity)
        self.tables: Tables | None = None  # from format 2: expected values, and their limits

    @classmethod
    def of(cls, spec: Spec, choices: Choices) -> AlarmRule:
        sensitivity, threshold, false_alarms = choices
        check_budget(false_alarms)
        if spec.budget is None:
            if false_alarms is not None:
                raise InputError(
                    "This model has no false-alarm budget. "
                    "Train it again with the default preset, or use the sensitivity."
                )
            return cls(spec.threshold, sensitivity, threshold)
        trained = spec.threshold if false_alarms is None else spec.budget.threshold(false_alarms)
        rule = cls(trained, sensitivity, threshold)
        rule.tables = Tables(spec, sensitivity * strictness(false_alarms or spec.budget.per_month))
        return rule


class Alarms:
    """The alarm state of streams that tick together, and the moving threshold of format 1."""

    STATE: tuple[str, ...] = ("block", "filled", "history", "known", "level", "raised")

    def __init__(self, streams: int, rule: AlarmRule) -> None:
        self._rule = rule
        self.block, self.filled = np.zeros((streams, BLOCK_TICKS), np.float32), 0
        self.history = np.zeros((streams, HISTORY_BLOCKS), np.float32)
        self.known, self._streams = np.zeros(streams, np.int64), np.arange(streams)[:, None]
        self.level = np.zeros((streams, 1), np.float32)
        self.raised = np.zeros((streams, 1), bool)

    @property
    def level(self) -> Singles:
        """What has become usual: (streams, 1). The threshold follows from it."""
        return self._level

    @level.setter
    def level(self, level: Singles) -> None:
        self._level, self._threshold = level, self._threshold_at(level)

    def _threshold_at(self, level: Singles) -> Singles:
        rule = self._rule
        has_shifted = level > (SHIFTED * rule.trained if rule.follows else np.inf)
        return np.where(has_shifted, level * np.float32(HEADROOM / rule.sensitivity), rule.base)

    def thresholds(self, scores: Singles) -> Singles:
        """The threshold at each of (streams, ticks), from earlier scores only."""
        if (end := self.filled + scores.shape[1]) < BLOCK_TICKS:
            self.block[:, self.filled : end], self.filled = scores, end
            return self._threshold.repeat(scores.shape[1], axis=1)
        pending = np.concatenate([self.block[:, : self.filled], scores], axis=1)
        first, self.filled = self.filled, end % BLOCK_TICKS
        self.block[:, : self.filled] = pending[:, end - self.filled :]
        blocks = pending[:, : end - self.filled].reshape(len(scores), -1, BLOCK_TICKS)
        levels = np.concatenate([self.level, self._close(np.sort(blocks))], axis=1)
        self.level = levels[:, -1:]
        return self._threshold_at(levels).repeat(BLOCK_TICKS, axis=1)[:, first:end]

    def labels(self, scores: Singles, thresholds: Singles) -> Flags:
        """An alarm opens above the threshold and holds until the score falls well below it."""
        return self._held(scores > thresholds, scores, thresholds)

    def _held(self, labels: Flags, scores: Singles, thresholds: Singles) -> Flags:
        if np.count_nonzero(self.raised) or (scores.shape[1] > 1 and labels.any()):
            settled = labels | ~(scores >= RELEASE * thresholds)
            latest = np.maximum.accumulate(settled * np.arange(1, scores.shape[1] + 1), axis=1)
            labels = np.take_along_axis(np.hstack([self.raised, labels]), latest, 1)
        self.raised = labels[:, -1:].copy()
        return labels

    def _close(self, ranked: Singles) -> Singles:
        """The usual level after each of the sorted blocks (streams, blocks, ticks)."""
        whole = ~np.isnan(ranked[..., -1])  # a block with warm-up in it says nothing
        added = whole.cumsum(axis=1)
        known = self._known_after(added, self._granted(ranked, whole))
        histories = self._histories_after(added, ranked[..., BLOCK_RANK], whole)
        self.history = histories[:, -1].copy()
        self.known = known[:, -1]
        return np.take_along_axis(np.sort(histories), RANK_OF_LEVEL[known][..., None], 2)[..., 0]

    def _granted(self, ranked: Singles, whole: Flags) -> Ints:
        """The calm blocks that each stream is taken to have behind it, by its first whole one.

        An alarm from the very start is more likely a new regime than a new fault.
        """
        first = whole.argmax(axis=1)[:, None]
        height = ranked[self._streams, first, BLOCK_TICKS // 2] / self._rule.trained
        return np.where((height > 1) & (height <= GROSS), BLOCKS_OF_DOUBT, HISTORY_BLOCKS)

    def _known_after(self, added: Ints, granted: Ints) -> Ints:
        """How much of the history is filled, once `added` whole blocks have joined it."""
        before = self.known[:, None]
        has_begun = (before == 0) & (added > 0)
        return np.minimum(np.where(has_begun, granted, before) + added, HISTORY_BLOCKS)

    def _histories_after(self, added: Ints, levels: Singles, whole: Flags) -> Singles:
        """The history at each block: a window that moves on by one with every whole block."""
        whole_first = np.argsort(~whole, kind="stable")
        line = np.hstack([self.history, levels[self._streams, whole_first]])
        histories: Singles = sliding_window_view(line, HISTORY_BLOCKS, axis=1)[self._streams, added]
        return histories


class Labels(Alarms):
    """Format 2, whose thresholds come from the slow path."""

    STATE = ("raised", "high_ticks", "echoes")

    def __init__(self, streams: int, rule: AlarmRule, window: int) -> None:
        super().__init__(streams, rule)
        self.high_ticks = np.zeros((streams, 1), np.int64)  # in a row, above LASTING
        self.echoes = np.zeros((streams, window - 1), np.float32)  # of the latest scores; or 0
        self._calm = np.float32(RELEASE) * rule.base
        self.is_quiet = False  # all of the state is 0

    def judge(self, scores: Singles, thresholds: Singles) -> tuple[Flags, Singles]:
        """The labels, and the thresholds that they came from."""
        high = scores >= self._calm
        if self.is_quiet and not np.count_nonzero(high):
            return high, thresholds
        if self._rule.follows:
            thresholds = self._above_echoes(scores, thresholds)
        opens = (scores > thresholds) | self._have_lasted(scores > np.float32(LASTING) * thresholds)
        labels = self._held(opens, scores, thresholds)
        self.is_quiet = not (self.raised.any() or self.high_ticks.any() or self.echoes.any())
        return labels, thresholds

    def _above_echoes(self, scores: Singles, thresholds: Singles) -> Singles:
        echoes = np.minimum(np.float32(ECHO_SHARE) * scores, np.float32(LOUDEST_ECHO))
        line = np.hstack([self.echoes, np.where(echoes > self._rule.base, echoes, np.float32(0))])
        window, self.echoes = self.echoes.shape[1] + 1, line[:, scores.shape[1] :].copy()
        if not line.any():
            return thresholds
        raised: Singles = np.maximum(
            thresholds, sliding_window_view(line, window, axis=1).max(axis=2)
        )
        return raised

    def _have_lasted(self, high: Flags) -> Flags:
        if not np.count_nonzero(high):
            self.high_ticks[:] = 0
            return high
        place = np.arange(1, high.shape[1] + 1)
        run = place - np.maximum.accumulate(np.where(high, -self.high_ticks, place), axis=1)
        self.high_ticks = np.minimum(run[:, -1:], LASTING_TICKS)
        return run >= LASTING_TICKS
