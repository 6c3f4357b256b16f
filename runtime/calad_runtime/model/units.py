"""Units and detection limits inside cells."""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache

LIMIT_SIGN = r"^(?:[<>]=?|[≤≥]) ?"  # such a cell counts as the limit itself
WITH_ANY_UNIT = (
    r"^(?P<number>[+\-−]?[.,]?\d[\d.,'’ ]*?(?:[eE][+-]?\d+)?)"
    r"[ \xa0]?(?P<unit>[^\d\s.,:/+\-−'’()]\S{0,7})$"
)
PREFIXES = dict(zip(["", *"nμumchkKMG"], (0, -9, -6, -6, -3, -2, 2, 3, 3, 6, 9), strict=True))
SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86_400}


def with_unit(cell: str) -> re.Match[str] | None:
    """Its "number" and "unit", if it has both."""
    return re.match(WITH_ANY_UNIT, re.sub(LIMIT_SIGN, "", cell))


@lru_cache(256)
def factor(unit: str, wanted: str) -> float:
    """From kW to W: 1000. NaN if they are not known to measure the same."""
    unit, wanted = (unicodedata.normalize("NFKC", own) for own in (unit, wanted))
    if unit == wanted:
        return 1
    if unit in SECONDS and wanted in SECONDS:
        return SECONDS[unit] / SECONDS[wanted]
    for prefix, power in PREFIXES.items():
        for other, other_power in PREFIXES.items():
            base = unit.removeprefix(prefix)
            is_linear = base[-1:] not in "23"  # which the empty base fails too
            if is_linear and unit.startswith(prefix) and wanted == other + base:
                return float(10.0 ** (power - other_power))
    return math.nan
