"""Finds the values that a logger writes in place of a measurement, by how they behave."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.stream.codes import as_codes

MOST_PER_SIDE = 3
LEAST_REPEATS = 3
LEAST_LEVELS = 10  # with fewer distinct values, a channel may be a setting
FAR = 1.5  # widths of the other values' range
APART = 20  # of the usual steps between the other values
TYPICAL = re.compile(
    r"9{2,}(\.9*)?0*|8{3,}|255|3276[78]|6553[45]|214748364[78]|4294967295|1e\+?\d\d|.*e\+3\d"
)


def find_codes(columns: Sequence[Floats]) -> list[list[float]]:
    """Each channel's codes. A code that one channel proves needs less proof in the others."""
    proven = {code for column in columns for code in _codes_of(column, set())}
    return [_codes_of(column, proven) for column in columns] if proven else [[] for _ in columns]


def _codes_of(column: Floats, proven: set[float]) -> list[float]:
    """Some of the most extreme values, where a gap sets them apart from all others."""
    levels, counts = np.unique(as_codes(column[np.isfinite(column)]), return_counts=True)
    outer = min(MOST_PER_SIDE, len(levels) - 1)
    cuts = [
        (low, high)
        for low in range(outer + 1)
        for high in range(outer + 1)
        if 0 < low + high < len(levels)
    ]
    for low, high in sorted(cuts, key=sum, reverse=True):
        rest = slice(low, len(levels) - high)
        outside = [*range(low), *range(len(levels) - high, len(levels))]
        if all(_is_code(levels[i], counts[i], levels[rest], proven) for i in outside):
            return [float(levels[i]) for i in outside]
    return []


def _is_code(value: float, count: int, others: Floats, proven: set[float]) -> bool:
    low, high = others[0], others[-1]
    gap, width = max(low - value, value - high), high - low
    is_typical = bool(
        TYPICAL.fullmatch(f"{abs(value):.7g}") or TYPICAL.fullmatch(f"{abs(value):.0f}")
    )
    is_typical = is_typical or 2**31 in (abs(value), abs(value) / 2)
    if abs(value) < 1 or (abs(value) == 1 and np.abs(others).max() < 5):
        return False  # a stopped machine's zero; or an end of data that was scaled
    if len(others) < LEAST_LEVELS:
        return (is_typical or value in proven) and gap > 50 * width and (width > 0 or value < 0)
    is_apart = gap > APART * width / len(others) and gap > width / 20
    has_other_sign = value < 0 <= low and value == round(value)
    if value in proven or (is_typical and count >= LEAST_REPEATS):
        return bool(gap > FAR * width or (is_apart and (has_other_sign or is_typical)))
    if count < LEAST_REPEATS:
        return bool(is_typical and gap > 10 * width)
    is_towards_zero = 0 < value < low or high < value < 0  # as 4 mA is: where a machine rests
    return bool(not is_towards_zero and (gap > FAR * width or (is_apart and has_other_sign)))
