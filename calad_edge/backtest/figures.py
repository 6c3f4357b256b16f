"""What replays come to, in the user's units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from statistics import mean, median_high
from typing import Any

from calad_edge.backtest.faults import DEADLINE_DAYS, Fault
from calad_edge.backtest.replay import Case, Recording, Replay
from calad_edge.model.summary import duration, rounded

CAUTION = (
    "Planted faults are not real ones: each changes one channel, in a simple way. "
    "The replay has no labels, so its incidents may be real faults or false alarms."
)


def found_pct(cases: Sequence[Case]) -> float | None:
    """Each kind counts the same."""
    kinds = [[c.delay_rows is not None for c in cases if c.fault.kind == k] for k in DEADLINE_DAYS]
    return round(100 * mean(mean(own) for own in kinds if own), 1) if cases else None


def figures_of(replay: Replay, recording: Recording) -> dict[str, Any]:
    tried: dict[tuple[str, str], dict[Fault, list[int | None]]] = defaultdict(dict)
    for channel, fault, delay_rows in replay.cases:
        tried[channel, fault.kind].setdefault(fault, []).append(delay_rows)
    return {
        "events_per_month": round(len(replay.incidents) / recording.months, 2),
        "found_pct": found_pct(replay.cases),
        "channels": {
            channel: {kind: _sight(tried[channel, kind], recording) for kind in DEADLINE_DAYS}
            for channel in recording.spreads
        },
    }


def _sight(tried: dict[Fault, list[int | None]], recording: Recording) -> dict[str, Any]:
    """The smallest size that is found more often than not, as all larger ones are."""
    sight: dict[str, Any] = {"smallest": None, "delay_rows": None}
    for fault, delays in sorted(tried.items(), reverse=True):
        if 2 * len(found := [own for own in delays if own is not None]) <= len(delays):
            break
        sight = {"smallest": fault.size, "delay_rows": median_high(found) + 1}
    sizes = [
        {"size": fault.size, "planted": len(own), "found": len(own) - own.count(None)}
        for fault, own in tried.items()
    ]
    return sight | {"sizes": sizes, "text": _in_words(sight, sizes, recording.period_s)}


def _in_words(sight: dict[str, Any], sizes: list[dict[str, Any]], period_s: float | None) -> str:
    if not sizes:
        return "not tried"
    if sight["smallest"] is None:
        return f"not even ±{rounded(largest)}" if (largest := sizes[-1]["size"]) else "not reliably"
    size = f"±{rounded(sight['smallest'])} " if sight["smallest"] else ""
    return f"{size}in {length(sight['delay_rows'], period_s)}"


def length(rows: int, period_s: float | None) -> str:
    if not period_s:
        return f"{rows:,} rows"
    number, unit = duration(rows * period_s).split()
    return f"{rounded(float(number))} {unit}"
