"""How far a deviation may go before it is a condition."""

from __future__ import annotations

import math

import numpy as np

from calad_edge.scorer.steps import average
from calad_runtime.arrays import Floats
from calad_runtime.expectations import CLIPPED_AT, HORIZON_STEPS

MARGIN = 2.0  # a limit, over the highest held-out deviation
STRETCHES_PER_HORIZON = 12  # a shorter record understates how far an average wanders
LEAST_LIMIT = 0.05
WANDER_MARGIN = 6.0  # more, where the deviation wanders as slowly as the record is long


def limits_of(unseen: Floats, later: Floats) -> tuple[float, ...]:
    """For each horizon, a margin over what the stream's own averages reach on held-out data."""
    limits: list[float] = []
    limit = math.inf
    tamed = unseen.clip(*np.quantile(unseen, [0.02, 0.98]))
    slow = np.mean([part.mean() ** 2 for part in np.array_split(tamed, STRETCHES_PER_HORIZON)])
    margin = MARGIN + WANDER_MARGIN * slow / max(np.mean(tamed**2), 1e-12)
    for horizon in HORIZON_STEPS:
        if not limits or len(unseen) >= STRETCHES_PER_HORIZON * horizon:
            for _ in range(3):  # the clip depends on the limit
                bound = CLIPPED_AT * limit
                reach = max(
                    np.abs(average(each.clip(-bound, bound), 1 / horizon)).max()
                    for each in (unseen, later)
                )
                limit = min(limit, max(float(margin * reach), LEAST_LIMIT))
        limits.append(limit)
    return tuple(limits)
