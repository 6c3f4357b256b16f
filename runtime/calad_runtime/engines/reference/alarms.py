"""The alarms of format 1 and of the `paper` preset. docs/method.md gives the reasons."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calad_runtime.arrays import Flags, Ints
from calad_runtime.engines.rule import RELEASE, AlarmRule
from calad_runtime.model.graph import Singles

BLOCK_TICKS = 32
BLOCK_RANK = 24  # a block's level: its 25th score of 32, so that spikes do not count
HISTORY_BLOCKS = 88
HISTORY_QUANTILE = 0.8
SHIFTED = 0.8  # a usual level above this share of the trained threshold is a new regime
SHIFTED_HEADROOM = 1.75  # the threshold then stays this far above that level
BLOCKS_OF_DOUBT = 4  # the calm history granted to a stream that is in alarm from its start
GROSS = 100  # times the threshold: that is a fault, even from the start
# Where the quantile of the known blocks lies in a sorted history, whose unknown blocks are 0.
RANK_OF_LEVEL = np.array(
    [
        HISTORY_BLOCKS - max(known, 1) + int(HISTORY_QUANTILE * max(known - 1, 0))
        for known in range(HISTORY_BLOCKS + 1)
    ]
)


class Alarms:
    """The alarm state of streams that tick together, and the moving threshold of format 1."""

    STATE = ("block", "filled", "history", "known", "level", "raised")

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
        return np.where(
            has_shifted, level * np.float32(SHIFTED_HEADROOM / rule.sensitivity), rule.base
        )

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
        labels = scores > thresholds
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
