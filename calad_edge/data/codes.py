"""Finds the values that a logger writes in place of a measurement.

A value that the machine can really show is never a code: an end of scale, or a fixed speed. So
standing apart is not enough. It must look like a code, or have a sign that the channel cannot.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import as_codes

MOST_PER_SIDE = 3
LEAST_REPEATS = 3
LEAST_LEVELS = 10  # with fewer distinct values, a channel may be a setting
FAR = 1.5  # widths of the other values' range
APART = 20  # of the usual steps between the other values
MOSTLY = 0.05  # of the rows: a value that is there more often is a mode
LEAST_NEGATIVE = 100  # scales end above minus this, at -40 or -50
Test = Callable[[float, int, Floats], bool]
TYPICAL = re.compile(
    r"9{2,}(\.9*)?0*|8{3,}|255|3276[78]|6553[45]|214748364[78]|4294967295|1e\+?\d\d|.*e\+3\d"
)


def find_codes(columns: Sequence[Floats]) -> list[list[float]]:
    """Each channel's codes. A code that one channel proves needs less proof in the others."""
    proven = {code for column in columns for code in _codes_of(column, partial(_is_code, set()))}
    is_code = partial(_is_code, proven)
    return [_codes_of(column, is_code) if proven else [] for column in columns]


def doubtful_codes(column: Floats, codes: Sequence[float]) -> list[float]:
    """Rare values that stand apart, but that the machine could really show. They are kept."""

    def stands_apart(value: float, count: int, others: Floats) -> bool:
        gap, width = _gap(value, others)
        is_rare = LEAST_REPEATS <= count <= MOSTLY * len(column)
        is_at_rest = abs(value) < 1 or 0 < value < others[0] or others[-1] < value < 0
        return is_rare and len(others) >= LEAST_LEVELS and gap > FAR * width and not is_at_rest

    return _codes_of(column[~np.isin(as_codes(column), codes)], stands_apart)


def _codes_of(column: Floats, is_code: Test) -> list[float]:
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
        if all(is_code(levels[i], counts[i], levels[rest]) for i in outside):
            return [float(levels[i]) for i in outside]
    return []


def _gap(value: float, others: Floats) -> tuple[float, float]:
    """Its distance from the other values, and the width of their range."""
    return float(max(others[0] - value, value - others[-1])), float(others[-1] - others[0])


def _is_code(proven: set[float], value: float, count: int, others: Floats) -> bool:
    gap, width = _gap(value, others)
    spellings = f"{abs(value):.7g}", f"{abs(value):.0f}"
    is_typical = any(map(TYPICAL.fullmatch, spellings)) or abs(value) in (2**31, 2**32)
    if abs(value) < 1 or (abs(value) == 1 and np.abs(others).max() < 5):
        return False  # a stopped machine's zero; or an end of data that was scaled
    if len(others) < LEAST_LEVELS:
        return (is_typical or value in proven) and gap > 50 * width and (width > 0 or value < 0)
    is_far, is_apart = gap > FAR * width, gap > max(APART * width / len(others), width / 20)
    has_other_sign = bool(value < 0 <= others[0]) and value == round(value)
    if value in proven or (is_typical and count >= LEAST_REPEATS):
        could_be_full_scale = 0 < value < 999
        return is_far or (is_apart and (has_other_sign or (is_typical and not could_be_full_scale)))
    if count < LEAST_REPEATS:
        return is_typical and gap > 10 * width
    is_impossible = value == round(value) and (value <= -LEAST_NEGATIVE or value in (-1, -9))
    is_one_sided = others[0] > -width and value < others[0]
    return bool(is_impossible and is_one_sided and (is_far or (is_apart and has_other_sign)))
