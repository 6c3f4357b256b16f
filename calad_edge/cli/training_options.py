"""The options that `train` and `backtest` share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from calad_edge.cli import shared
from calad_edge.data.machine_file import machine_text
from calad_edge.model.options import Options
from calad_runtime.model.budget import DEFAULT_PER_MONTH


def trains(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command these options, in place of its `options` parameter."""
    signature, own = inspect.signature(command), inspect.signature(_options).parameters
    parameters = [
        each
        for p in signature.parameters.values()
        for each in (own.values() if p.name == "options" else [p])
    ]

    @functools.wraps(command)
    def with_options(**given: Any) -> Any:
        options = _options(**{name: given.pop(name) for name in own if name in given})
        return command(options=options, **given)

    with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return with_options


def _options(
    *,
    preset: shared.Preset = "default",
    window: Annotated[
        int | None,
        typer.Option(help="Rows that one score looks at. Default: up to 64, by the data's length."),
    ] = None,
    seed: shared.Seed = 0,
    device: shared.Device = "auto",
    context: Annotated[
        list[str] | None,
        typer.Option(
            metavar="GLOB",
            help=(
                "Channels that inform the model and raise no alarm. "
                "Flags and states are so by default."
            ),
        ),
    ] = None,
    monitor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="GLOB", help="Channels that may alarm, even if they are flags or states."
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="GLOB", help="Channels to leave out.")
    ] = None,
    angle: Annotated[
        list[str] | None,
        typer.Option(metavar="GLOB", help="Channels that are angles, in degrees or radians."),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="START/END", help="A stretch to leave out, as times or row numbers."),
    ] = None,
    machine: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="What you know: limits, units, causes. See inspect --describe."
        ),
    ] = None,
    faults: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A log of start, end and name. Those are left out, and named."
        ),
    ] = None,
    period: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="The model's clock. Default: that of the fastest channel."
        ),
    ] = None,
    hold: Annotated[
        int | None,
        typer.Option(
            metavar="ROWS", help="How long the last good value stands in for missing ones."
        ),
    ] = None,
    false_alarms: Annotated[
        float | None,
        typer.Option(
            metavar="PER_MONTH",
            help=f"The false alarms a month that you can live with. Default: {DEFAULT_PER_MONTH}.",
        ),
    ] = None,
    max_steps: shared.MaxSteps = None,
    ablate: shared.Ablate = None,
) -> Options:
    from calad_edge.data.fault_log import read_log

    return Options(
        preset=preset,
        window=window,
        seed=seed,
        device=device,
        context=context or (),
        monitor=monitor or (),
        ignore=ignore or (),
        angle=angle or (),
        exclude=exclude or (),
        machine=machine_text(machine) if machine else None,
        faults=read_log(faults) if faults else (),
        period_s=period,
        hold_rows=hold,
        max_steps=max_steps,
        ablate=ablate or (),
        false_alarms=false_alarms,
    )
