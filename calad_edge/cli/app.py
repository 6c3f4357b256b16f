"""Puts the commands together."""

import gc
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from calad_edge.cli import backtest, demo, measuring, retraining, scoring, training
from calad_edge.cli.help import Command, Group
from calad_runtime import __version__
from calad_runtime.cli import app as on_device
from calad_runtime.cli import operating
from calad_runtime.cli.shared import exit_code

RARE_COLLECTION = 100_000  # new objects between collections
app = typer.Typer(cls=Group, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def overview(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Finds anomalies in sensor data, without labels, and names the channels to blame.

    Try `calad-edge demo`. On your own data: inspect, backtest, train, export, then score or watch.
    """
    if version:
        typer.echo(__version__)


def _from_runtime(name: str) -> Callable[[typer.Context], None]:
    def command(context: typer.Context) -> None:
        raise typer.Exit(on_device.main([name, *context.args], "calad-edge"))

    return command


for function in (
    demo.demo, scoring.inspect, backtest.backtest, training.train, training.export,
    scoring.score, scoring.report, scoring.mark, retraining.retrain,
    measuring.evaluate, measuring.benchmark,
):  # fmt: skip
    app.command(cls=Command)(function)
for name, summary in (
    ("watch", on_device.WATCH_HELP),
    *(own[:2] for own in operating.COMMANDS),
    ("verify", on_device.VERIFY_HELP),
):
    settings = {"allow_extra_args": True, "ignore_unknown_options": True}
    app.command(name, help=summary, context_settings=settings, add_help_option=False)(
        _from_runtime(name)
    )


def main(arguments: Sequence[str] | None = None) -> int:
    if hasattr(sys.stdout, "reconfigure"):  # a channel's name must not fail in a legacy terminal
        sys.stdout.reconfigure(errors="replace")

    def run() -> int:
        try:
            app(arguments, prog_name="calad-edge")
        except SystemExit as end:
            return int(end.code or 0)
        return 0

    return exit_code(run)


def run_once() -> int:
    """The process ends with this command, so most of the garbage collector's work is wasted."""
    gc.set_threshold(RARE_COLLECTION)
    try:
        return main()
    finally:
        gc.freeze()
