"""The faults that are planted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats

DEADLINE_DAYS = {"jump": 1, "offset": 7, "drift": 30, "frozen": 1, "noise": 1}
SPREADS = (0.25, 0.5, 1, 2)  # the sizes, in the channel's standard deviations
OFFSET_RAMP = 1 / 7  # of its deadline


class Fault(NamedTuple):
    kind: str
    size: float  # in the user's units; 0 for a frozen value

    def planted(self, values: Floats, onset: int) -> Floats:
        """From the first row on. Onsets take turns in the fault's direction."""
        if self.kind == "frozen":
            return np.where(np.isnan(values), np.nan, values[~np.isnan(values)][0])
        progress = np.linspace(0, 1, len(values) + 1)[1:]
        shape = {
            "jump": np.ones(len(values)),
            "offset": np.minimum(progress / OFFSET_RAMP, 1),
            "drift": progress,
            "noise": np.random.default_rng(onset).normal(size=len(values)),
        }[self.kind]
        return np.asarray(values + (-1) ** onset * self.size * shape, np.float64)


def faults_for(kind: str, spread: float) -> list[Fault]:
    """The smallest first."""
    if kind == "frozen":
        return [Fault(kind, 0)]
    return [Fault(kind, float(f"{share * spread:.2g}")) for share in SPREADS]


def spread_of(values: Floats) -> float:
    """The standard deviation, without the wildest hundredths."""
    known = values[np.isfinite(values)]
    return float(known.clip(*np.quantile(known, [0.01, 0.99])).std()) if len(known) else 0.0
