"""What an event says to a person. runtime/c/message.c fills in the same forms."""

from __future__ import annotations

import math
from collections.abc import Sequence

# By cause, in the order of their numbers in C. It knows a field by its first letter.
MESSAGES = {
    None: "unusual behaviour of {all}: {name} read {measured}, {gap} the expected {expected}",
    "frozen": "{name} is frozen at {measured}",
    "deviation": "{name} is {measured}: {gap} the expected {expected}",
    "range": "{name} averages {measured}: {gap} the end of its usual range, {expected}",
    "rough": "{name} fluctuates {side} than usual: by {measured} between readings, not {expected}",
    "shift": "{name} stays unlike its training: {measured} against {expected}",
    "dead": "{name} has no values, while other channels do",
    "stuck": "all channels stand still: the logger or its link seems stuck",
    "unjudged": "{name} was off its expected value, and cannot be judged now: it reads {measured}",
    "limit": "{name} reached {measured}: {gap} its limit, {expected}",
}
CAUSES = tuple(MESSAGES)
STOPPED = "{name} has stopped or dropped out: it reads {measured}, where {expected} is expected"
UNMEASURED = "unusual behaviour of {all}"
KNOWN = "{known_as} ({likeness}% alike{advice}): "  # before the sentence
BEFORE_ADVICE = "; "
WHOLE_MACHINE = "the machine"
PER_ROW = "a row"
STOPPED_SHARE = 0.05  # of the expected value
MOST_DECIMALS = 12


def has_stopped(measured: float, expected: float) -> bool:
    return abs(measured) < STOPPED_SHARE * abs(expected)


def lead_in(known_as: str, likeness: float, advice: str) -> str:
    advice = advice and BEFORE_ADVICE + advice
    return KNOWN.format(known_as=known_as, likeness=round(100 * likeness), advice=advice)


def among_siblings(reads: float, suggested: float, count: int, unit: str) -> str:
    decimals = _decimals(abs(reads - suggested))
    own, theirs = (f"{round(each, decimals) + 0.0:.{decimals}f}" for each in (reads, suggested))
    siblings = "its sibling suggests" if count == 1 else f"its {count} siblings suggest"
    return f"; it last read {own}, while {siblings} {theirs} {unit}".strip()


def sentence(
    cause: str | None,
    channels: Sequence[str],
    measured: float | None,
    expected: float | None,
    unit: str = "",
) -> str:
    words = {"all": ", ".join(channels) or WHOLE_MACHINE, "name": "".join(channels[:1])}
    if measured is None or expected is None or not channels or not (cause or measured or expected):
        return (MESSAGES[cause] if cause in ("dead", "stuck") else UNMEASURED).format(**words)
    gap = measured - expected
    # Two digits of the gap; or of a hundredth of the value, where no gap is told.
    decimals = _decimals(abs(measured) / 100 if cause in ("frozen", "unjudged") else abs(gap))
    is_stop = cause in ("deviation", "range") and has_stopped(measured, expected)
    return (STOPPED if is_stop else MESSAGES[cause]).format(
        **words,
        measured=f"{round(measured, decimals) + 0.0:.{decimals}f} {unit}".strip(),
        expected=f"{round(expected, decimals) + 0.0:.{decimals}f}",
        gap=f"{abs(gap):.{decimals}f} {'above' if gap > 0 else 'below'}",
        side="more" if gap > 0 else "less",
    )


def _decimals(size: float) -> int:
    return min(max(1 - math.floor(math.log10(size or 1)), 0), MOST_DECIMALS)
