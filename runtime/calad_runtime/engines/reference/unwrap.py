"""Angles and counters run on where their readings jump back."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.model.spec import Spec

LEAP_STRIDES = 100


class Unwrap:
    STATE = ("reading", "shift", "stride")

    def __init__(
        self,
        streams: int,
        channels: int,
        angles: Iterable[tuple[int, float]],
        counters: Iterable[int],
    ) -> None:
        self._turns = dict(angles) | dict.fromkeys(counters, 0.0)
        self.reading = np.full((streams, channels), np.nan)  # the latest
        self.shift = np.zeros((streams, channels))
        self.stride = np.zeros((streams, channels))  # a counter's latest change

    @classmethod
    def of(cls, spec: Spec, streams: int = 1) -> Unwrap:
        return cls(streams, len(spec.channels), spec.angles, spec.counters)

    def __call__(self, ticks: Floats) -> Floats:
        """(streams, ticks, channels). The caller's array stays as it is."""
        ticks = ticks.copy() if self._turns else ticks
        for channel, turn in self._turns.items():
            for stream, values in enumerate(ticks[:, :, channel]):
                values += self._shifts((stream, channel), values.tolist(), turn)
        return ticks

    def _shifts(self, at: tuple[int, int], values: list[float], turn: float) -> list[float]:
        before, shift, stride = (float(getattr(self, name)[at]) for name in self.STATE)
        shifts = []
        for value in values:
            if not math.isnan(change := value - before):
                if turn:
                    shift -= turn * math.floor(change / turn + 0.5)
                elif change < -abs(before) / 2 or (
                    not before and change > LEAP_STRIDES * abs(stride)
                ):
                    shift += stride - change  # it wrapped or was reset; or it read 0, and is back
                else:
                    stride = change
            before = before if math.isnan(value) else value
            shifts.append(shift)
        self.reading[at], self.shift[at], self.stride[at] = before, shift, stride
        return shifts
