"""Trains on the first half of a recording, and replays the second for a few budgets."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from calad_edge.backtest.faults import DEADLINE_DAYS, spread_of
from calad_edge.backtest.figures import CAUTION, figures_of, length
from calad_edge.backtest.replay import PATIENCE_DAYS, Recording, Runtime, replay
from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import Table, sampling_period_s
from calad_edge.fleet.kinship import Kinship
from calad_edge.method.optimise import Progress, silent
from calad_edge.model.options import Options
from calad_edge.model.scoring import model_values
from calad_edge.model.together import with_consensus
from calad_runtime import Detector, Event, InputError
from calad_runtime.model.onnx_file import ModelFile

LEAST_ROWS = 1000
BUDGET_FACTORS = (0.2, 1, 10)
MOST_PLANTED, MOST_PLANTED_TIMES_ALL = 20, 800  # channels; a row costs more in a wide model


def backtest(
    table: Table, options: Options, notify: Notify, progress: Progress = silent
) -> dict[str, Any]:
    """The figures for the chosen budget, and under "budgets" those for each."""
    from calad_edge.model.trained import Model

    earlier, later = _halves(table)
    model = Model.train([earlier], options, notify, progress).export().model
    return _replayed(model, earlier, later, progress)


def backtest_fleet(
    tables: Mapping[str, Table], options: Options, notify: Notify, progress: Progress = silent
) -> dict[str, dict[str, Any]]:
    """All train on the time before one moment, and are replayed together from then on."""
    from calad_edge.model.trained import Model

    times_ns = [own.times_ns for own in tables.values() if own.times_ns is not None]
    if len(times_ns) < max(len(tables), 2):
        raise InputError("--siblings needs at least two machines, with times. Leave it out.")
    middle_ns = np.median(np.concatenate(times_ns))
    halves = {
        name: _halves(table, int(own.searchsorted(middle_ns)))
        for (name, table), own in zip(tables.items(), times_ns, strict=True)
    }
    kinship, models = Kinship({name: own[0] for name, own in halves.items()}, options, {}), {}
    for name in tables:
        siblings, training, _ = kinship.of(name)
        model = Model.train(
            training, options.of_machine(name), notify, progress, in_fleet=True,
            siblings=siblings if siblings.shared else None,
        )  # fmt: skip
        models[name] = model.export(in_fleet=True).model
    wide = with_consensus({name: own.spec for name, own in models.items()}, tables, notify)
    return {
        name: _replayed(models[name], *_halves(wide[name], len(earlier)), progress)
        for name, (earlier, _) in halves.items()
    }


def _halves(table: Table, middle: int | None = None) -> tuple[Table, Table]:
    if len(table) < LEAST_ROWS:
        period_s = sampling_period_s(table, range(len(table.names)))
        needed = f", which is {length(LEAST_ROWS, period_s)}" if period_s else ""
        raise InputError(
            f"{table.source} is too short: it has {len(table):,} rows. A backtest needs at least "
            f"{LEAST_ROWS:,}{needed}."
        )
    middle = len(table) // 2 if middle is None else middle
    if not 0 < middle < len(table):
        raise InputError(f"{table.source} lies in only one half of the fleet's time. Leave it out.")
    return table[:middle], table[middle:]


def _replayed(model: ModelFile, earlier: Table, later: Table, progress: Progress) -> dict[str, Any]:
    recording, notes = recording_of(Detector(model), earlier, later)
    chosen = model.spec.budget and model.spec.budget.per_month
    budgets = []
    for per_month in [float(f"{chosen * own:.3g}") for own in BUDGET_FACTORS] if chosen else [None]:
        with Detector(model, false_alarms=per_month) as detector:
            found = replay(Runtime(detector), recording, partial(_staged, progress, per_month))
        budgets.append(
            {"false_alarms": per_month}
            | figures_of(found, recording)
            | {"incidents": [_incident(event, len(earlier)) for event in found.incidents]}
        )
    deadlines = (
        f"{kind} {length(recording.fault_rows(kind), recording.period_s)}" for kind in DEADLINE_DAYS
    )
    notes += [
        f"Each fault has this much running time to be found: {', '.join(deadlines)}.",
        f"A condition that stays open for {PATIENCE_DAYS} days is accepted, as an operator would.",
        CAUTION,
    ]
    return budgets[len(budgets) // 2] | {
        "source": earlier.source,
        "training_rows": len(earlier),
        "replayed_rows": len(later),
        "replayed_days": round(30 * recording.months, 2),
        "budgets": budgets,
        "notes": notes,
    }


def recording_of(detector: Detector, earlier: Table, later: Table) -> tuple[Recording, list[str]]:
    """What is replayed, and what the user should know about it."""
    spec, trained, notes = detector.spec, model_values(detector, earlier), []
    spreads = {
        channel.name: spread
        for place, channel in enumerate(spec.channels)
        if channel.role == "monitored" and place not in spec.counters and not channel.states
        if (spread := spread_of(trained[:, place]))
    }
    most = int(np.clip(MOST_PLANTED_TIMES_ALL // len(spec.channels), 4, MOST_PLANTED))
    if len(spreads) > most:
        sample = [list(spreads)[int(i)] for i in np.linspace(0, len(spreads) - 1, most)]
        notes.append(f"Faults are planted on a sample: {most} of {len(spreads)} channels.")
        spreads = {name: spreads[name] for name in sample}
    elif rest := [c.name for c in spec.channels if c.role == "monitored" and c.name not in spreads]:
        notes.append(f"Constant channels, states and counters get no faults: {listed(rest)}.")
    if not spec.period_s:
        notes.append("The data has no times, so 360 rows count as a month.")
    values, times_s = model_values(detector, later), later.times_s if spec.period_s else None
    recording = Recording(spec.names, values, times_s, spec.period_s, spreads)
    if recording.months < 1:
        notes.append("Less than a month is replayed, so the rate for a month is rough.")
    return recording, notes


def _staged(progress: Progress, per_month: float | None, stage: str, done: int, total: int) -> None:
    progress(f"{stage}, budget {per_month:g}" if per_month else stage, done, total)


def _incident(event: Event, first_row: int) -> dict[str, Any]:
    row = first_row + event.start_row
    start = f"row {row:,}" if event.start_s is None else str(np.datetime64(int(event.start_s), "s"))
    return {"start": start, "row": row, "channels": list(event.channels), "message": event.message}
