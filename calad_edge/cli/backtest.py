"""`backtest`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from calad_edge.cli import shared
from calad_edge.cli.shared import notify, say
from calad_edge.cli.training_options import trains
from calad_edge.data.reading.options import ReadOptions
from calad_edge.model.options import Options
from calad_edge.model.summary import rounded
from calad_runtime import InputError
from calad_runtime.model.files import write_bytes

MOST_LISTED = 20


@shared.reads_data
@trains
def backtest(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA", help="One machine's files, folders or globs.")
    ],
    *,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write a page.")] = None,
    as_json: shared.AsJson = False,
    siblings: shared.Siblings = False,
    options: Options,
    reading: ReadOptions,
) -> None:
    """See how often it would call on your machine, and which planted faults it would find.

    Example: calad-edge backtest last_year.csv -o backtest.html
    """
    from calad_edge.backtest import run
    from calad_edge.data.reading.api import read_machines, read_recordings, read_table
    from calad_edge.data.reading.merging import join
    from calad_edge.fleet.jobs import files_by_machine
    from calad_edge.report.backtest import render_backtests

    shared.refuse_overwriting(data, [output])
    if reading.by:
        tables = read_machines(data, reading)
    elif siblings:
        files_of = (files_by_machine(own, Path("models")) for own in data)
        tables = {name: read_table(file, reading) for own in files_of for name, file in own.items()}
    else:
        files = read_recordings(data, reading)
        tables = {"": files[0] if len(files) == 1 else join(files, ", ".join(data))}
    tests, refused = {}, []
    if siblings:
        with shared.progress_bars() as progress:
            tests = run.backtest_fleet(tables, options, notify, progress)
    for machine, table in () if siblings else tables.items():
        for warning in table.warnings:
            notify(f"{table.source}: {warning}")
        try:
            with shared.progress_bars() as progress:
                tests[machine] = run.backtest(table, options, notify, progress)
        except InputError as error:  # one machine does not stop the rest
            refused.append(f"{machine}: {error}" if machine else str(error))
    if as_json and tests:
        typer.echo(json.dumps(_of_fleet(tests) if reading.by or siblings else tests[""], indent=2))
    for test in () if as_json else tests.values():
        _tell(test)
    if output and tests:
        write_bytes(output, render_backtests(list(tests.values())).encode())
        notify(f"Wrote {output}.")
    if refused:
        raise InputError("\n".join(refused))


def _of_fleet(tests: dict[str, dict[str, Any]]) -> dict[str, Any]:
    def mean(name: str) -> float | None:
        known = [test[name] for test in tests.values() if test[name] is not None]
        return round(sum(known) / len(known), 2) if known else None

    channels = {f"{m}/{c}": own for m, test in tests.items() for c, own in test["channels"].items()}
    means = {name: mean(name) for name in ("events_per_month", "found_pct")}
    return means | {"channels": channels, "machines": tests}


def _tell(test: dict[str, Any]) -> None:
    incidents, days = test["incidents"], rounded(test["replayed_days"])
    say(
        f"{test['source']}: trained on the first half. The second, of {days} days, has "
        f"{len(incidents)} incident(s): {rounded(test['events_per_month'])} a month."
    )
    for incident in incidents[:MOST_LISTED]:
        say(f"  {incident['start']}  {incident['message']}")
    if len(incidents) > MOST_LISTED:
        say(f"  and {len(incidents) - MOST_LISTED} more, which -o and --json list")
    if channels := test["channels"]:
        say("\nThe smallest planted faults that are found more often than not, and how soon:")
        shared.show_table(
            ("channel", *next(iter(channels.values()))),
            ((name, *(own["text"] for own in kinds.values())) for name, kinds in channels.items()),
        )
    say("")
    shared.show_table(
        ("--false-alarms", "incidents a month", "planted faults found"),
        (
            (
                f"{own['false_alarms']:g}" if own["false_alarms"] else "none",
                rounded(own["events_per_month"]),
                "not tried" if own["found_pct"] is None else f"{own['found_pct']:.0f}%",
            )
            for own in test["budgets"]
        ),
    )
    say("\n".join(["", *test["notes"]]))
