"""`demo`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from calad_edge.cli import shared
from calad_edge.cli.scoring import write_report
from calad_edge.cli.shared import say
from calad_edge.cli.training import export, train_model
from calad_edge.model.options import Options
from calad_runtime import Event, InputError
from calad_runtime.engines.reference.replay import on_ticks, steps_of
from calad_runtime.model.files import atomic_write, write_bytes
from calad_runtime.model.inputs import iso


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for its files.")
    ] = Path("demo"),
    live: Annotated[
        bool, typer.Option("--live", help="Run a site of five pumps, and serve its page.")
    ] = False,
) -> None:
    """Train, export, score and report on a simulated pump loop with planted faults."""
    from calad_edge.data import plant, writing
    from calad_edge.data.reading.api import AS_SAVED, read_table
    from calad_edge.model.scoring import model_values, score_table
    from calad_edge.report.trends import outlooks

    normal, faulty, faults, model = (
        output / name for name in ("normal.csv", "faulty.csv", "faults.csv", "model")
    )
    if output.is_dir() and any(output.iterdir()) and not (output / "SIMULATED").exists():
        raise InputError(f"{output} holds other files. Choose another folder with -o.")
    write_bytes(
        output / "SIMULATED",
        b"`calad-edge demo` simulated this data, and overwrites this folder.\n",
    )
    if live:
        from calad_edge.cli.live_demo import live_demo

        raise typer.Exit(live_demo(output / "site"))
    say("This data is simulated: a pump loop with four normal days, then four days with faults.")
    later = plant.simulate(5760, start="2026-03-06", seed=2, faulty=True)
    for path, table in (
        (normal, plant.simulate(5760, start="2026-03-02", seed=1)),
        (faulty, later),
    ):
        with atomic_write(path) as file:
            writing.write_table(file, table)
    assert later.times_s is not None
    spans = [
        [iso(later.times_s[row], zoned=False) for row in (f.rows.start, f.rows.stop - 1)]
        for f in plant.FAULTS
    ]
    write_bytes(
        faults, "".join(f"{start},{end}\n" for start, end in [("start", "end"), *spans]).encode()
    )

    write_bytes(output / "machine.toml", plant.MACHINE.encode())
    train_model([str(normal)], model, Options(machine=plant.MACHINE), AS_SAVED)
    export(model)
    with shared.open_detector(model, "auto", data=str(faulty)) as detector:
        table = replace(read_table(faulty), labels=later.labels)
        leak = plant.FAULTS[1].rows
        detector.name_fault(
            model_values(detector, table), table.times_s, rows=(leak.start, leak.stop - 1),
            name="leak", advice="check the seal",
        )  # fmt: skip
        say(f"An operator names the first leak, of {spans[1][0]}.")
        result = score_table(detector, table, lambda _: None)  # the report says the same
        with atomic_write(output / "scores.csv") as file:
            writing.write_scores(file, [(table, result)], detector.channels)
        lines = _findings(result.events, spans, detector.window)
        say("")
        shared.show_table(("planted fault", "from", "told from", "to", "it says"), lines)
        steps = steps_of(detector.spec, on_ticks(detector.spec, table.values, table.times_s))
        say("\n".join(["", *outlooks(detector.spec, steps, table.times_s), ""]))
        write_report(detector, model, table, output / "report.html")


def _findings(events: Sequence[Event], spans: list[list[Any]], window: int) -> list[Sequence[str]]:
    """An event belongs to the latest fault on its channel that began before it."""
    from calad_edge.data.plant import FAULTS

    lines: list[Sequence[str]] = []
    left, explained = sorted(events, key=lambda own: own.start_row), set[int]()
    for fault, (start, _) in sorted(zip(FAULTS, spans, strict=True), key=lambda p: p[1])[::-1]:
        timely = (e for e in left if fault.rows.start <= e.start_row < fault.rows.stop + window)
        own = [e for e in timely if e.channels[0] in fault.channels]
        left, explained = [e for e in left if e not in own], explained | {e.incident for e in own}
        lines.insert(0, (fault.what, start[5:16], *(_alarm(own) if own else ("missed", "", ""))))
    false = (e for e in left if e.incident not in explained)
    return lines + [("none: a false alarm", "", *_alarm([e])) for e in false]


def _alarm(events: list[Event]) -> tuple[str, str, str]:
    end = (
        "open"
        if any(e.is_open for e in events)
        else str(iso(max(e.end_s or 0 for e in events)))[5:16]
    )
    return str(iso(events[0].start_s))[5:16], end, max(events, key=lambda own: own.kind).message
