"""How often held-out scores reach a height, counted in events and not in rows."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calad_runtime.arrays import Floats
from calad_runtime.engines.rule import LASTING, LASTING_TICKS
from calad_runtime.model.budget import MONTH_ROWS, MONTH_S, Budget

EVENT_TICKS = 64  # a stretch of this length has one peak
LEAST_RANK = 2  # the very highest peak may be a fault
LEAST_PEAK = 0.6
USUAL_PEAK = 0.8  # evidence is scaled so that peaks lie about here
TRUSTED_PEAKS = 30  # so few count as much as that scale does
FAULTY = 6.0  # times the ninth decile: such peaks are faults in the training data
LATER_PEAKS = 1.25  # times the held-out ones: later months bring weather and modes of their own
POINTS = USUAL_TICKS = 16


def fit_budget(scores: Floats, period_s: float | None, per_month: float) -> Budget:
    """A peak is the threshold that would just have stopped an alarm in its stretch."""
    lasting = sliding_window_view(np.r_[np.zeros(LASTING_TICKS - 1), scores], LASTING_TICKS)
    heights = np.maximum(scores, lasting.min(axis=1) / LASTING)
    size = min(EVENT_TICKS, max(1, len(scores) // 4))
    peaks = np.sort(np.maximum.reduceat(heights, np.arange(0, len(scores), size)))[::-1]
    peaks = peaks.clip(LEAST_PEAK)
    peaks = peaks[peaks <= FAULTY * np.quantile(peaks, 0.9)]
    ranks = np.unique(np.geomspace(LEAST_RANK, len(peaks), POINTS).round().astype(int))[::-1]
    trust = len(peaks) / (len(peaks) + TRUSTED_PEAKS)
    later_peaks = LATER_PEAKS * USUAL_PEAK * (peaks[ranks - 1] / USUAL_PEAK) ** trust
    return Budget(
        per_month=per_month,
        usual=float(
            np.quantile(np.maximum.reduceat(scores, np.arange(0, len(scores), USUAL_TICKS)), 0.9)
        ),
        month_ticks=MONTH_S / period_s if period_s else MONTH_ROWS,
        every_ticks=tuple((len(scores) / ranks).tolist()),
        peaks=tuple(later_peaks.tolist()),
    )
