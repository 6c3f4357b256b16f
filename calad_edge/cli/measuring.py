"""`evaluate` and `benchmark`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from calad_edge.cli import shared
from calad_edge.cli.machines import each_machine
from calad_edge.cli.scoring import read_labelled, with_labels
from calad_edge.cli.shared import notify, say
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.table import Table
from calad_edge.fleet.runner import Runner
from calad_edge.model.options import Options
from calad_runtime import Detector, InputError

CAPTIONS = {
    "aupr": "AU-PR, %",
    "precision": "Precision, %",
    "recall": "Recall, %",
    "f1": "F1 of the alarms that you get, %",
    "best_f1_tuned_on_these_labels": "Best F1, at a threshold tuned on these labels, %",
    "events_found": "Labelled events found",
    "events_missed": "Labelled events missed",
    "median_delay_rows": "Median delay to detection, rows",
    "median_delay_s": "Median delay to detection, s",
    "covered_pct": "Anomalous rows in alarm or under a condition, %",
    "conditions": "Conditions",
    "condition_pct": "Normal rows under a condition, %",
    "false_conditions": "Conditions that start on normal rows",
    "false_alarms": "False alarms, those conditions included",
    "false_alarms_per_1000_rows": "False alarms per 1,000 normal rows",
    "false_alarms_per_day": "False alarms per normal day",
}
MOST_CREDITED = 50  # --json has all


@shared.reads_data
def evaluate(
    model: shared.ModelPath,
    data: shared.OptionalData = None,
    *,
    labels: shared.Labels = None,
    as_json: shared.AsJson = False,
    sensitivity: shared.Sensitivity = None,
    threshold: shared.Threshold = None,
    false_alarms: shared.FalseAlarms = None,
    backend: shared.Backend = "auto",
    reading: ReadOptions,
) -> None:
    """Measure a model against labels, row by row and event by event. No point adjustment."""
    model, data = shared.model_and_data(model, data, by=reading.by)
    found = {}
    for machine, own, table in (
        each_machine(model, data, reading) if reading.by else [("", model, None)]
    ):
        with shared.open_detector(
            own,
            backend,
            sensitivity,
            threshold,
            1,
            false_alarms,
            data=len(table) if table else data,
        ) as detector:
            table = (
                read_labelled(data, labels, reading, detector)
                if table is None
                else with_labels(table, labels, reading)
            )
            found[machine] = _measure(detector, table)
    if as_json:
        return say(json.dumps(found if reading.by else found[""], indent=2))
    for machine, figures in found.items():
        if machine:
            say(f"\n{machine}")
        _show(figures)
    return None


def _measure(detector: Detector, table: Table) -> dict[str, Any]:
    from calad_edge.evaluation import metrics
    from calad_edge.model.scoring import score_table

    if table.labels is None:
        raise InputError(
            f"{table.source} has no label column. Name one with --label-column, or give --labels "
            "FILE."
        )
    return metrics.evaluate(
        table.labels, score_table(detector, table, notify), table.times_s, detector.window
    )


def _show(figures: dict[str, Any]) -> None:
    say(
        f"{figures['rows']:,} rows, {figures['anomalous_rows']:,} of them labelled anomalous. "
        "No point adjustment."
    )
    shared.show_table(
        ("figure", "value"),
        (
            (text, f"{round(figures[k], 2):g}")
            for k, text in CAPTIONS.items()
            if figures[k] is not None
        ),
    )
    if credited := figures["credited"]:
        say("\nWhat each found fault was credited to. Check that the channel fits the fault.")
        rows = (
            (
                each["start"] or f"row {each['start_row']:,}",
                each["channel"] or "",
                each["message"] or "",
            )
            for each in credited[:MOST_CREDITED]
        )
        shared.show_table(("fault", "channel", "event"), rows)


def benchmark(
    name: Annotated[
        str,
        typer.Argument(
            metavar="SET", help="msl, smap, smd, swat, skab, tep; or your own set's name."
        ),
    ],
    data: Annotated[
        Path, typer.Option(help="The publisher's folder, one of train and test tables, or a zip.")
    ],
    work: Annotated[
        Path, typer.Option(help="Models and scores are kept here, so that a rerun resumes.")
    ] = Path("benchmark-runs"),
    preset: shared.Preset = "default",
    seed: shared.Seed = 0,
    device: shared.Device = "auto",
    max_steps: shared.MaxSteps = None,
    ablate: shared.Ablate = None,
    baselines: Annotated[
        bool, typer.Option(help="Also run IsolationForest, PCA and a random score.")
    ] = True,
    jobs: shared.Jobs = None,
    ray: shared.Ray = None,
    as_json: shared.AsJson = False,
) -> None:
    """Train and score a data set, beside the paper and plain baselines."""
    from calad_edge.evaluation import benchmark as runs
    from calad_edge.evaluation.datasets import PAPER_FIGURES, load_set

    options = Options(
        preset=preset, seed=seed, device=device, max_steps=max_steps, ablate=ablate or ()
    )
    entities, folder = load_set(name, data), work / name / runs.run_name(options)
    runner = Runner(
        workers=jobs, ray_address=ray, gpus_per_job=float(device == "cuda"), device=device
    )
    figures = runs.benchmark(entities, options, folder, runner, notify, baselines=baselines)
    if name in PAPER_FIGURES:
        figures["the paper's table"] = dict(
            zip(("window_aupr", "window_best_f1"), PAPER_FIGURES[name], strict=True)
        )
    if as_json:
        return say(
            json.dumps(
                {"set": name, "entities": len(entities), "run": folder.name, "figures": figures}
            )
        )
    columns = list(figures["calad-edge"])
    say(f"{name}: {len(entities)} entities, {folder.name}, in percent. The scores are in {folder}.")
    shared.show_table(
        ("method", *columns),
        (
            (method, *(f"{own[c]:.1f}" if c in own else "" for c in columns))
            for method, own in figures.items()
        ),
    )
    say(
        "window_best_f1 uses each entity's best threshold on the test labels; window_f1 is what "
        "users get."
    )
    if name in PAPER_FIGURES:
        say(
            "The paper's figures are for its full set, with epoch and threshold chosen on "
            "test labels."
        )
