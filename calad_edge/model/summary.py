"""What a model can see, in the user's words and units."""

from __future__ import annotations

import math
from typing import NamedTuple

from calad_runtime.engines.tables import proving_steps_of
from calad_runtime.model.budget import strictness
from calad_runtime.model.signals import LEVEL, horizon_steps
from calad_runtime.model.spec import Spec


class Sight(NamedTuple):
    channel: str
    inputs: str
    quickly: str
    slowly: str


def sights(spec: Spec) -> list[Sight]:
    """Each channel that others explain, and the least deviations that open a condition."""
    if (watched := spec.watched) is None or spec.budget is None:
        return []
    found: dict[int, Sight] = {}
    lengths, proving_steps = horizon_steps(watched.horizons), math.ceil(proving_steps_of(spec))
    for signal in watched.each:
        inputs = signal.inputs(len(spec.channels))
        known = spec.known.channels[signal.target]
        is_new = signal.target not in found and not known.is_cause
        if signal.kind == LEVEL and inputs and not signal.is_range and is_new:
            least = min(known.least_below, known.least_above)
            unit = spec.channels[signal.target].scale / strictness(spec.budget.per_month)
            limits = [max(pair) for pair in zip(signal.tails, signal.usual, strict=True)]
            slowest = limits.index(min(limits))
            # An average reaches half of a deviation in 0.7 horizons, unless each step's pull is
            # bounded; and nine tenths in 2.3.
            quick_steps = lengths[0] * max(0.7, limits[0] / signal.slew) + proving_steps
            quick = _span(spec, quick_steps * watched.step_ticks)
            slow = _span(spec, (2.3 * lengths[slowest] + proving_steps) * watched.step_ticks)
            found[signal.target] = Sight(
                spec.names[signal.target],
                ", ".join(spec.names[i] for i in inputs),
                f"{rounded(max(2 * unit * limits[0], least))} in {quick}",
                f"{rounded(max(unit * limits[slowest] / 0.9, least))} in {slow}",
            )
    return list(found.values())


def of_siblings(spec: Spec) -> list[str]:
    signals = spec.watched.each if spec.watched else ()
    helped = [
        own.target
        for own in signals
        if max(own.inputs(len(spec.names)), default=0) >= spec.own_count
    ]
    names = ", ".join(spec.names[place] for place in helped)
    return [
        f"Its siblings help to explain {names}." if helped else "Its siblings explain nothing more."
    ]


def without_expected_value(spec: Spec) -> list[str]:
    seen = {sight.channel for sight in sights(spec)}
    return [c.name for c in spec.channels if c.role == "monitored" and c.name not in seen]


def budget_notes(spec: Spec) -> list[str]:
    if (budget := spec.budget) is None:
        return []
    notes = [f"Budget: {budget.per_month:g} false alarms a month."]
    if spec.period_s is None:
        notes.append(
            f"The data has no times, so a month counts as {budget.month_ticks:,.0f} rows: one "
            f"false alarm in {budget.month_ticks / budget.per_month:,.0f} rows. "
            "For fewer, lower --false-alarms."
        )
    if budget.per_month < budget.least_per_month:
        # The rarest peak that counts comes twice in the later half of the data.
        needed = 4 * budget.every_ticks[-1] * budget.least_per_month / budget.per_month
        notes.append(
            f"The data is too short to support that budget. Expect up to "
            f"{rounded(budget.least_per_month)} a month, "
            f"or train on {_span(spec, needed)}."
        )
    return notes


def duration(seconds: float) -> str:
    units = ((86_400, "days"), (3600, "h"), (60, "min"))
    size, unit = next((pair for pair in units if seconds >= 2 * pair[0]), (1, "s"))
    return f"{seconds / size:.3g} {unit}"


def _span(spec: Spec, ticks: float) -> str:
    ticks = float(f"{ticks:.2g}")
    return duration(ticks * spec.period_s) if spec.period_s else f"{ticks:,.0f} rows"


def rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"
