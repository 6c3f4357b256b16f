"""Tells a channel that drifts from one that cycles."""

import numpy as np

from calad_runtime.arrays import Floats


def is_drifting(values: Floats, window: int) -> bool:
    """Whether the level wanders without repeating itself, so that its past range means little.

    The quarters' means must explain a fifth of the variance, and the windows of some quarter
    must lie outside the range of the others. A daily cycle or a recurring mode does not do both.
    """
    if len(values) < window + 4:
        return False
    values = values - values.mean()
    if np.var([quarter.mean() for quarter in np.array_split(values, 4)]) <= 0.2 * values.var():
        return False
    sums = np.cumsum(np.r_[0, values])
    quarters = np.array_split((sums[window:] - sums[:-window]) / window, 4)
    outside, slack = 0.0, 1e-6 * values.std()
    for i, quarter in enumerate(quarters):
        others = np.concatenate(quarters[:i] + quarters[i + 1 :])
        outside += (
            float(np.mean((quarter < others.min() - slack) | (quarter > others.max() + slack))) / 4
        )
    return outside > 0.02


def is_counter(values: Floats) -> bool:
    """Whether it runs one way only, but for a rare reset."""
    changes = np.diff(values)
    return bool(min((changes > 0).sum(), (changes < 0).sum()) <= len(changes) // 1000)
