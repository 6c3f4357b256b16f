"""What scoring returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags
from calad_runtime.engines.events import Event
from calad_runtime.model.graph import Singles


@dataclass(frozen=True, slots=True)
class Result:
    """One entry per row that was given, about the window that ends at that row."""

    score: Singles  # higher is more anomalous; NaN while warming up
    label: NDArray[np.int8]  # 1 in alarm
    threshold: Singles
    drift: Flags  # the threshold has risen, because of a lasting shift
    marked: Flags  # excused: like what an operator marked as normal, or the machine is stopped
    contribution: Singles  # (..., channels): how much each channel is to blame
    stale: Flags  # (..., channels): left out of the score, for want of values
    events: tuple[Event, ...]  # closed by these rows; `Detector.score` adds one still open
    opened: tuple[Event, ...]  # opened by these rows
    condition: NDArray[np.int8] = None  # type: ignore[assignment]  # 1 while one is open
    raised: tuple[Event, ...] = ()  # open events whose priority these rows raised

    def __post_init__(self) -> None:
        if self.condition is None:
            object.__setattr__(self, "condition", np.zeros_like(self.label))

    @property
    def status(self) -> NDArray[np.str_]:
        """Each row's: warming_up (no score), degraded (without the stale channels) or good."""
        scored = np.where(self.stale.any(axis=-1), "degraded", "good")
        return np.where(np.isnan(self.score), "warming_up", scored)
