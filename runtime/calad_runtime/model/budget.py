"""From a wanted rate of false alarms to a threshold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calad_runtime.errors import InputError

DEFAULT_PER_MONTH = 0.5
MONTH_S = 30 * 86_400
MONTH_ROWS = 360  # a month, for data without times
TAIL = 0.15  # the exponent with which peaks grow, as they get rarer than any that was seen
REACH = 16.0  # how many times rarer that is trusted for
BEYOND_REACH = 0.03  # the exponent from there on, so that a smaller budget still means fewer
CONDITION_EXPONENT = 0.1


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Held-out events reached `peaks[i]` once in `every_ticks[i]`. Both lists rise."""

    per_month: float
    month_ticks: float
    every_ticks: tuple[float, ...]
    peaks: tuple[float, ...]
    usual: float  # nine in ten held-out steps stayed below this

    def threshold(self, per_month: float) -> float:
        wanted_ticks = self.month_ticks / per_month
        seen = np.interp(np.log(wanted_ticks), np.log(self.every_ticks), self.peaks)
        beyond = max(wanted_ticks / self.every_ticks[-1], 1)
        reached = min(beyond, REACH)
        return float(seen * reached**TAIL * (beyond / reached) ** BEYOND_REACH)

    @property
    def least_per_month(self) -> float:
        """The smallest budget that the training data can support."""
        return self.month_ticks / (REACH * self.every_ticks[-1])


def check_budget(per_month: float | None) -> None:
    if per_month is not None and not 0.001 <= per_month <= 10_000:
        raise InputError(f"The budget is {per_month} false alarms a month. Choose 0.001 to 10,000.")


def strictness(per_month: float) -> float:
    """What the limits of conditions are divided by, at this budget."""
    return float((per_month / DEFAULT_PER_MONTH) ** CONDITION_EXPONENT)
