"""`inspect`, `score`, `report` and `mark`."""

import os
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from calad_edge.cli import shared
from calad_edge.cli.machines import each_machine, folder_name, is_fleet
from calad_edge.cli.shared import notify, say
from calad_edge.data.reading.options import ReadOptions, as_trained
from calad_edge.data.table import Table
from calad_runtime import Detector, Event, InputError, Result
from calad_runtime.cli import operating
from calad_runtime.cli import shared as commands
from calad_runtime.model.cells import stored_format
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import read_model

if TYPE_CHECKING:
    from calad_edge.model.scoring import Scoring

THREADS = min(3, os.cpu_count() or 1)
IN_TRAINING = {
    "empty": "Training leaves an empty channel out.",
    "drifting": "A drifting channel is scored by its changes, until far out of range.",
    "a flag or a state": (
        "Flags and states are context, and raise no alarm unless --monitor names them."
    ),
}


def for_model(reading: ReadOptions, detector: Detector) -> ReadOptions:
    return as_trained(reading, detector.spec)


def read_labelled(
    data: str, labels: Path | None, reading: ReadOptions, detector: Detector
) -> Table:
    from calad_edge.data.reading.api import read_table

    return with_labels(
        read_table(data, for_model(reading, detector)), labels, for_model(reading, detector)
    )


def with_labels(table: Table, labels: Path | None, reading: ReadOptions) -> Table:
    from calad_edge.evaluation.labels import read_labels

    if labels and reading.by:
        raise InputError("With --by, labels must be a column of the data. See --label-column.")
    return replace(table, labels=read_labels(labels, table, reading)) if labels else table


@shared.reads_data
def inspect(
    data: shared.Data,
    *,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the clean table as CSV.")
    ] = None,
    describe: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a draft of a machine.toml.")
    ] = None,
    reading: ReadOptions,
) -> None:
    """Show how a file is understood, and what in it would hurt training."""
    from calad_edge.data import writing
    from calad_edge.data.machine_draft import machine_draft
    from calad_edge.data.reading.api import read_machines, read_table

    shared.refuse_overwriting([data], [output, describe])
    writing.refuse_parquet(output)
    if describe and describe.exists():
        raise InputError(f"{describe} exists, and may hold your work. Choose another name.")
    tables = read_machines([data], reading) if reading.by else {"": read_table(data, reading)}
    if output:
        if len({table.names for table in tables.values()}) > 1:
            raise InputError("The machines have different channels, so -o cannot write one table.")
        with writing.output(output) as file:
            for place, (machine, table) in enumerate(tables.items()):
                writing.write_table(
                    file,
                    table,
                    by=(reading.by, machine) if reading.by else None,
                    has_header=not place,
                )
    for table in tables.values():
        if str(output) == "-":
            for warning in table.warnings:
                notify(warning)
        else:
            _describe(table)
    if describe:
        write_bytes(describe, machine_draft(max(tables.values(), key=len)).encode())
        notify(f"Wrote {describe}. Fill in what you know, and give it to `train --machine`.")


def _describe(table: Table) -> None:
    from calad_edge.data.quality import assess

    def written(name: str) -> str:
        return (
            "states"
            if name in table.states
            else stored_format(table.reading or {}, name).describe()
        )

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
        (c.name, written(c.name), c.values, f"{c.missing_share:.1%}", "; ".join(c.findings))
        for c in quality.channels
    )
    shared.show_table(("channel", "read as", "values", "missing", "findings"), rows)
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
        typer.Option(
            "--output", "-o", help="The scores: .csv or .parquet. Default: standard output."
        ),
    ] = None,
    events: Annotated[
        Path | None, typer.Option(help="Also write the events: .jsonl, .json or .csv.")
    ] = None,
    expected: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write each row's expected values, as CSV."),
    ] = None,
    sensitivity: shared.Sensitivity = None,
    threshold: shared.Threshold = None,
    false_alarms: shared.FalseAlarms = None,
    backend: shared.Backend = "auto",
    threads: Annotated[
        int | None,
        typer.Option(help="Cores to use. Of several, one reads and writes. Default: up to 3."),
    ] = None,
    gpu: shared.Gpu = 0,
    reading: ReadOptions,
) -> None:
    """Score recorded data: one row of score, threshold, label and blamed channels per time.

    Example: calad-edge score model march.csv -o scores.csv --events events.csv
    """
    from calad_edge.data import writing
    from calad_edge.data.reading.api import read_blocks
    from calad_edge.model.scoring import Scoring, score_tables

    model, data = shared.model_and_data(model, data, by=reading.by)
    shared.refuse_overwriting([model, data], [output, events, expected])
    writing.refuse_parquet(events, expected)
    has_machines = is_fleet(model, reading)
    if expected and has_machines:
        raise InputError("--expected takes one machine's model and data.")

    cores = THREADS if threads is None else threads

    def opened(path: Path, given: str | int) -> Detector:
        scoring_threads = cores - 1 if cores > 1 and not has_machines else cores
        choices = sensitivity, threshold, scoring_threads, false_alarms
        return shared.open_detector(path, backend, *choices, gpu=gpu, data=given)

    def each() -> Generator[tuple[str | None, Scoring, Iterable[tuple[Table, Result]]], None, None]:
        if not has_machines:
            with opened(model, data) as detector:
                scoring = Scoring(detector, notify)
                blocks = read_blocks(data, for_model(reading, detector))
                yield None, scoring, scoring.run(blocks, overlaps=cores > 1)
            return
        for path, sharing in groupby(each_machine(model, data, reading), lambda own: own[1]):
            tables = {machine: table for machine, _, table in sharing}
            with opened(path, sum(map(len, tables.values()))) as detector:
                scored = score_tables(detector, list(tables.values()), notify)
                yield from ((machine, *own) for machine, own in zip(tables, scored, strict=True))

    records = []
    with writing.scores_output(output) as write, closing(each()) as machines:
        for machine, scoring, scored in machines:
            write(scored, scoring.detector.spec.alone.names, machine)
            named = {"machine": machine} if machine else {}
            records += [event.to_json(zoned=scoring.zoned) | named for event in scoring.events]
            _summarise(machine, scoring)
    if events:
        writing.write_records(events, records, has_machines=has_machines)
    if expected:
        _write_expected(expected, model, data, reading)


def _write_expected(path: Path, model: Path, data: str, reading: ReadOptions) -> None:
    from calad_edge.data import writing
    from calad_edge.model.scoring import expected_values

    with shared.open_detector(model, "cpu") as detector, writing.output(path) as file:
        table = read_labelled(data, None, reading, detector)
        writing.write_table(file, expected_values(detector, table))


def _summarise(machine: str | None, scoring: "Scoring") -> None:
    notify(
        f"{machine + ': ' if machine else ''}Scored {scoring.rows:,} rows with the "
        f"{scoring.detector.backend} backend: "
        f"{_counted(scoring.events)}, {scoring.alarm_rows:,} rows in alarm."
    )
    for number, event in sorted(enumerate(scoring.events, 1), key=lambda pair: -pair[1].rank):
        if event.kind == "condition" and event.is_open:
            notify(
                f"Event {number}, a condition, is still open: {event.message}. "
                f"Its priority is {event.priority}."
            )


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
    model, data = shared.model_and_data(model, data, by=reading.by)
    shared.refuse_overwriting([model, data, labels], [output])
    if is_fleet(model, reading):
        from calad_edge.report.overview import render_overview
        from calad_edge.report.standing import profile_of

        pages, profiles = {}, {}
        for machine, own, table in each_machine(model, data, reading):
            page = output.with_stem(f"{output.stem}-{folder_name(machine)}")
            with shared.open_detector(
                own, backend, sensitivity, threshold, 1, false_alarms, data=len(table)
            ) as detector:
                pages[machine] = (
                    page.name,
                    write_report(detector, own, with_labels(table, labels, reading), page),
                )
                profiles[machine] = profile_of(detector.spec.alone, table)
        write_bytes(output, render_overview(pages, profiles).encode())
        return say(f"Wrote {output}, which leads to each machine's page.")
    with shared.open_detector(
        model, backend, sensitivity, threshold, false_alarms=false_alarms, data=data
    ) as detector:
        write_report(detector, model, read_labelled(data, labels, reading, detector), output)
    return None


def _counted(events: Sequence[Event]) -> str:
    return f"{len(events):,} event(s) in {len({event.incident for event in events}):,} incident(s)"


def write_report(detector: Detector, model: Path, table: Table, output: Path) -> tuple[Event, ...]:
    from calad_edge.model.scoring import score_table
    from calad_edge.report.page import render

    notices: list[str] = []
    result = score_table(detector, table, notices.append)
    for notice in notices:
        notify(notice)
    about_page = [n.removeprefix(f"{table.source}: ") for n in notices if "Not a channel" not in n]
    write_bytes(output, render(detector, read_model(model), table, result, about_page).encode())
    say(f"Wrote {output}, with {_counted(result.events)}. Open it in a browser.")
    return result.events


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
    site: Annotated[Path | None, typer.Option(metavar="FILE", help="A site with a record.")] = None,
    id: Annotated[str | None, typer.Option(help="With --site: the incident's id.")] = None,
    reading: ReadOptions,
) -> None:
    """Say "that was normal": similar patterns stop alarming, or a condition is accepted.

    Example: calad-edge mark model march.csv --event 3 --note 'cleaning cycle'
    """
    from calad_edge.model.scoring import model_values

    if site or id:
        raise typer.Exit(operating.mark_by_id(site, None, id, note, undo is not None))
    if (data is None) == bool(start or end or rows or event is not None) or (
        data and undo is not None
    ):
        raise InputError(
            "To mark, give DATA and one of --event, --rows, or --from with --to. "
            "To list or --undo, give neither."
        )
    with shared.open_detector(model, "auto", data=data or 0) as detector:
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
