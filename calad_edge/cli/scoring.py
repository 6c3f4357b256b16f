"""`inspect`, `score`, `report` and `mark`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from calad_edge.cli import shared
from calad_edge.cli.shared import notify, say
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.table import Table
from calad_runtime import Detector, InputError, commands
from calad_runtime.files import write_bytes
from calad_runtime.model_file import read_model

IN_TRAINING = {
    "empty": "Training leaves an empty channel out.",
    "drifting": "A drifting channel is scored by its changes, until far out of range.",
    "a flag or a state": (
        "Flags and states are context, and raise no alarm unless --monitor names them."
    ),
}


def for_model(reading: ReadOptions, detector: Detector) -> ReadOptions:
    """What the model was trained on is a channel, whatever it looks like in this file."""
    return replace(reading, keep=(*reading.keep, *detector.channels))


def read_labelled(
    data: str, labels: Path | None, reading: ReadOptions, detector: Detector
) -> Table:
    from calad_edge.data.reading.api import read_table
    from calad_edge.evaluation.labels import read_labels

    table = read_table(data, for_model(reading, detector))
    return replace(table, labels=read_labels(labels, table, reading)) if labels else table


@shared.reads_data
def inspect(
    data: shared.Data,
    *,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the clean table as CSV.")
    ] = None,
    reading: ReadOptions,
) -> None:
    """Show how a file is understood, and what in it would hurt training."""
    from calad_edge.data import writing
    from calad_edge.data.quality import assess
    from calad_edge.data.reading.api import read_table

    shared.refuse_overwriting([data], [output])
    table = read_table(data, reading)
    if output:
        with writing.output(output) as file:
            writing.write_table(file, table)
    if str(output) == "-":
        for warning in table.warnings:
            notify(warning)
        return
    quality = assess(table)
    say(f"{table.source}: {len(table):,} rows, {len(table.names)} channel(s).")
    if table.times_ns is not None:
        first, last = np.datetime_as_string(table.times_ns[[0, -1]].astype("M8[ns]"), "s")
        say(
            f"From {first} to {last}{' UTC' * table.zoned}"
            + (f", every {quality.period_s:g} s." if quality.period_s else ".")
        )
    say("\n".join([*table.notes, *table.warnings, ""]))
    rows = (
        (c.name, c.values, f"{c.missing_share:.1%}", "; ".join(c.findings))
        for c in quality.channels
    )
    shared.show_table(("channel", "values", "missing", "findings"), rows)
    found = {finding for channel in quality.channels for finding in channel.findings}
    for finding in (
        *quality.findings,
        *(text for kind, text in IN_TRAINING.items() if kind in found),
    ):
        say(finding)


@shared.reads_data
def score(
    model: shared.ModelPath,
    data: shared.OptionalData = None,
    *,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The CSV file of scores. Default: standard output."),
    ] = None,
    events: Annotated[
        Path | None, typer.Option(help="Also write the events: .jsonl, .json or .csv.")
    ] = None,
    sensitivity: shared.Sensitivity = None,
    threshold: shared.Threshold = None,
    false_alarms: shared.FalseAlarms = None,
    backend: shared.Backend = "auto",
    threads: Annotated[int, typer.Option(help="For the CPU backends.")] = 1,
    reading: ReadOptions,
) -> None:
    """Score recorded data: one row of score, threshold, label and blamed channels per time.

    Example: calad-edge score model march.csv -o scores.csv --events events.csv
    """
    from calad_edge.data import writing
    from calad_edge.data.reading.api import read_blocks
    from calad_edge.model.scoring import Scoring

    model, data = shared.model_and_data(model, data)
    shared.refuse_overwriting([model, data], [output, events])
    with (
        shared.open_detector(
            model, backend, sensitivity, threshold, threads, false_alarms
        ) as detector,
        writing.output(output) as file,
    ):
        scoring = Scoring(detector, notify)
        writing.write_scores(
            file, scoring.run(read_blocks(data, for_model(reading, detector))), detector.channels
        )
    if events:
        writing.write_events(events, scoring.events, zoned=scoring.zoned)
    notify(
        f"Scored {scoring.rows:,} rows with the {detector.backend} backend: "
        f"{len(scoring.events):,} event(s), {scoring.alarm_rows:,} rows in alarm."
    )
    for number, event in enumerate(scoring.events, 1):
        if event.kind == "condition" and event.is_open:
            notify(f"Event {number}, a condition, is still open: {event.message}.")


@shared.reads_data
def report(
    model: shared.ModelPath,
    data: shared.OptionalData = None,
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path(
        "report.html"
    ),
    labels: shared.Labels = None,
    sensitivity: shared.Sensitivity = None,
    threshold: shared.Threshold = None,
    false_alarms: shared.FalseAlarms = None,
    backend: shared.Backend = "auto",
    reading: ReadOptions,
) -> None:
    """Write one page of events, scores, channels and the model. It opens without a network."""
    model, data = shared.model_and_data(model, data)
    shared.refuse_overwriting([model, data, labels], [output])
    with shared.open_detector(
        model, backend, sensitivity, threshold, false_alarms=false_alarms
    ) as detector:
        write_report(detector, model, read_labelled(data, labels, reading, detector), output)


def write_report(detector: Detector, model: Path, table: Table, output: Path) -> None:
    from calad_edge.model.scoring import score_table
    from calad_edge.report.page import render

    notices: list[str] = []
    result = score_table(detector, table, notices.append)
    for notice in notices:
        notify(notice)
    about_page = [n.removeprefix(f"{table.source}: ") for n in notices if "Not a channel" not in n]
    write_bytes(output, render(detector, read_model(model), table, result, about_page).encode())
    say(f"Wrote {output}, with {len(result.events):,} event(s). Open it in a browser.")


@shared.reads_data
def mark(
    model: shared.ModelPath = Path("model"),
    data: Annotated[
        str | None,
        typer.Argument(
            metavar="DATA",
            help="The data that holds the pattern. Without it, the marks are listed.",
        ),
    ] = None,
    *,
    event: Annotated[int | None, typer.Option(help="The event's number, as in the report.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="As in scores.csv.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="As in scores.csv.")
    ] = None,
    rows: Annotated[str | None, typer.Option(metavar="FIRST:LAST", help="Counted from 0.")] = None,
    note: Annotated[str, typer.Option(help="What it was.")] = "",
    undo: Annotated[int | None, typer.Option(metavar="ID", help="Remove this mark.")] = None,
    reading: ReadOptions,
) -> None:
    """Say "that was normal": similar patterns stop alarming, or a condition is accepted.

    Example: calad-edge mark model march.csv --event 3 --note 'cleaning cycle'
    """
    from calad_edge.model.scoring import model_values

    if (data is None) == bool(start or end or rows or event is not None) or (
        data and undo is not None
    ):
        raise InputError(
            "To mark, give DATA and one of --event, --rows, or --from with --to. "
            "To list or --undo, give neither."
        )
    with shared.open_detector(model, "auto") as detector:
        if data is None:
            return commands.list_or_undo(detector, undo)
        table = read_labelled(data, None, reading, detector)
        made = commands.mark_recording(
            detector,
            model_values(detector, table),
            table.times_s,
            start=start,
            end=end,
            rows=rows,
            event=event,
            note=note,
        )
    say(commands.describe_mark(made))
