"""From scores to alarms, without labels. docs/method.md gives the reasons for the rule."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from calad_runtime.backends.interface import Singles
from calad_runtime.clock import Flags
from calad_runtime.errors import InputError

Threshold = Literal["auto", "fixed"] | float

RELEASE = 0.7  # an alarm holds until the score falls below this share of the threshold
BLOCK_TICKS = 32
BLOCK_RANK = 24  # a block's level: its 25th score of 32, so that spikes do not count
HISTORY_BLOCKS = 80
HISTORY_QUANTILE = 0.8
HEADROOM = 1.75  # the threshold stays this far above the level that has become usual
BLOCKS_OF_DOUBT = 4  # the calm history granted to a stream that is in alarm from its start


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


class Alarms:
    """The threshold and the alarm state of streams that tick together."""

    STATE = ("block", "filled", "history", "level", "raised")

    def __init__(self, streams: int, rule: AlarmRule) -> None:
        self._rule = rule
        self.block, self.filled = np.zeros((streams, BLOCK_TICKS), np.float32), 0
        self.history = np.full((streams, HISTORY_BLOCKS), np.nan, np.float32)
        self.level = np.zeros((streams, 1), np.float32)
        self.raised = np.zeros((streams, 1), bool)

    def thresholds(self, scores: Singles) -> Singles:
        """The threshold at each of (streams, ticks), from earlier scores only."""
        levels = np.empty_like(scores)
        first = 0
        while first < scores.shape[1]:
            piece = scores[:, first : first + BLOCK_TICKS - self.filled]
            ticks = piece.shape[1]
            levels[:, first : first + ticks] = self.level
            self.block[:, self.filled : self.filled + ticks] = piece
            first, self.filled = first + ticks, (self.filled + ticks) % BLOCK_TICKS
            if not self.filled:
                self._close_block()
        gain = HEADROOM / self._rule.sensitivity if self._rule.follows else 0.0
        return (levels * np.float32(gain)).clip(min=self._rule.base)

    def labels(self, scores: Singles, thresholds: Singles) -> Flags:
        """An alarm opens above the threshold and holds until the score falls well below it."""
        labels = scores > thresholds
        if self.raised.any() or (scores.shape[1] > 1 and labels.any()):
            settled = labels | ~(scores >= RELEASE * thresholds)
            latest = np.maximum.accumulate(settled * np.arange(1, scores.shape[1] + 1), axis=1)
            labels = np.take_along_axis(np.hstack([self.raised, labels]), latest, 1)
        self.raised = labels[:, -1:].copy()
        return labels

    def _close_block(self) -> None:
        ranked = np.sort(self.block, axis=1)
        whole = ~np.isnan(ranked[:, -1])  # a block with warm-up in it says nothing
        history = self.history
        if (new := whole & np.isnan(history[:, -1])).any():
            # An alarm from the very start is more likely a new regime than a new fault.
            history[new, -BLOCKS_OF_DOUBT:] = 0
            history[new & (ranked[:, BLOCK_TICKS // 2] <= self._rule.trained)] = 0
        history[whole] = np.hstack([history[:, 1:], ranked[:, BLOCK_RANK, None]])[whole]
        known = HISTORY_BLOCKS - np.isnan(history).sum(axis=1)
        rank = (HISTORY_QUANTILE * np.maximum(known - 1, 0)).astype(int)
        level = np.sort(history, axis=1)[np.arange(len(history)), rank]
        self.level = np.fmax(level, np.float32(0))[:, None]
