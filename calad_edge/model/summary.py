"""What a model can see, in the user's words and units."""

from __future__ import annotations

from typing import NamedTuple

from calad_runtime.budget import strictness
from calad_runtime.expectations import HORIZON_STEPS, STEP_TICKS
from calad_runtime.spec import Spec


class Sight(NamedTuple):
    channel: str
    inputs: str
    quickly: str
    slowly: str


def sights(spec: Spec) -> list[Sight]:
    """Each channel with an expected value, and the least deviations that open a condition."""
    if spec.expectations is None or spec.budget is None:
        return []
    found: dict[int, Sight] = {}
    for relation in spec.expectations.relations:
        if not relation.is_range and relation.target not in found:
            channel = spec.channels[relation.target]
            limits = [
                x * channel.scale / strictness(spec.budget.per_month) for x in relation.limits
            ]
            slow_steps = HORIZON_STEPS[limits.index(limits[-1])]
            found[relation.target] = Sight(
                channel.name,
                ", ".join(spec.names[i] for i in relation.inputs),
                # An average reaches half of a deviation in 0.7 horizons, and nine tenths in 2.3.
                f"{2 * limits[0]:.2g} in {_span(spec, 0.7 * HORIZON_STEPS[0])}",
                f"{limits[-1] / 0.9:.2g} in {_span(spec, 2.3 * slow_steps)}",
            )
    return list(found.values())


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
            f"{_round(budget.least_per_month)} a month, "
            f"or train on {_span(spec, needed / STEP_TICKS)}."
        )
    return notes


def duration(seconds: float) -> str:
    units = ((86_400, "days"), (3600, "h"), (60, "min"))
    size, unit = next((pair for pair in units if seconds >= 2 * pair[0]), (1, "s"))
    return f"{seconds / size:.3g} {unit}"


def _span(spec: Spec, steps: float) -> str:
    ticks = float(f"{steps * STEP_TICKS:.2g}")
    return duration(ticks * spec.period_s) if spec.period_s else f"{ticks:,.0f} rows"


def _round(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
