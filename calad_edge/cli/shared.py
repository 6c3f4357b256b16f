"""Options and output that several commands share."""

from __future__ import annotations

import functools
import inspect
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table as Grid

from calad_edge.data.reading.options import ReadOptions
from calad_runtime import Detector, InputError
from calad_runtime.cli.shared import (
    BACKEND_HELP,
    FALSE_ALARMS_HELP,
    GPU_HELP,
    SENSITIVITY_HELP,
    THRESHOLD_HELP,
    about_unused_gpu,
)
from calad_runtime.engines.rule import parse_threshold
from calad_runtime.model.onnx_file import onnx_path, read_model

if TYPE_CHECKING:
    from calad_edge.method.optimise import Progress

ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model folder, or an .onnx file.")
]
Data = Annotated[
    str, typer.Argument(metavar="DATA", help="A file, a folder or a glob; - is standard input.")
]
OptionalData = Annotated[
    str | None,
    typer.Argument(
        metavar="DATA", help="A file, a folder, a glob or -. If it stands alone, MODEL is ./model."
    ),
]
LEAST_CELL_BYTES = 4  # in a file, for a guess at its rows
Backend = Annotated[str, typer.Option(help=BACKEND_HELP)]
Gpu = Annotated[int, typer.Option(metavar="N", help=GPU_HELP)]
Sensitivity = Annotated[float | None, typer.Option(help=SENSITIVITY_HELP)]
Threshold = Annotated[str | None, typer.Option(help=THRESHOLD_HELP)]
FalseAlarms = Annotated[float | None, typer.Option(metavar="PER_MONTH", help=FALSE_ALARMS_HELP)]
Labels = Annotated[
    Path | None,
    typer.Option(
        help="A file of 0 and 1, or of ranges (start, end). Default: the data's label column."
    ),
]
Preset = Annotated[str, typer.Option(help="default, or paper for the method as published.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same model.")]
Device = Annotated[str, typer.Option(help="auto, cpu or cuda.")]
MaxSteps = Annotated[int | None, typer.Option(help="A cap on each network's training steps.")]
Ablate = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", help="Switch off a part of the method; docs/method.md lists them."
    ),
]
Siblings = Annotated[
    bool, typer.Option("--siblings", help="The machines are alike, and explain each other.")
]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Local processes. Default: one per core, or 2 on a GPU.")
]
Ray = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Ray cluster.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

READING_HELP = {
    "time_column": "The column of times, or none.",
    "date_order": "For dates like 01/02/2024.",
    "time_unit": "Of times that are numbers: s, ms, us, ns, min, h or excel.",
    "timezone": "Of times that name no zone, as in Europe/Berlin.",
    "separator": "One character, tab or space.",
    "decimal": "The decimal mark: . or ,",
    "encoding": "As in cp1252.",
    "sheet": "A workbook's sheet; or a group or array in a file that has several.",
    "sheets": "The sheets to join by time, between commas; or all.",
    "header_rows": "The rows that hold the names, as in 3 or 2,3; or none.",
    "column_names": "The names of all columns, between commas.",
    "first_row": "The number of the first row of data.",
    "time_format": "How times are written, as in '%d.%m.%Y %H:%M'.",
    "label_column": "The column that marks anomalous rows.",
    "keep": "Use this column as a channel, whatever it looks like.",
    "missing": "An error code, which counts as a missing value. none: look for no codes.",
    "bad_status": "A status or quality code that makes the value beside it count as missing.",
    "by": "The column that names each row's machine. Each is then a recording.",
}


def reads_data(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the reader's options, in place of its `reading` parameter."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "reading"]
    for name, text in READING_HELP.items():
        option = typer.Option(help=text, rich_help_panel="Reading data (rarely needed)")
        kind: Any = list[str] | None if name in ("keep", "missing", "bad_status") else str | None
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[kind, option],
            )
        )

    @functools.wraps(command)
    def with_reading(*arguments: Any, **given: Any) -> Any:
        return command(
            *arguments,
            reading=ReadOptions(**{name: given.pop(name, None) for name in READING_HELP}),
            **given,
        )

    with_reading.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_reading.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_reading


def _console(*, stderr: bool) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def notify(message: str) -> None:
    typer.echo(printable(message), err=True)


def say(message: str) -> None:
    typer.echo(printable(message))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    console = _console(stderr=False)
    for name in header:
        grid.add_column(name, overflow="fold")
    for row in rows:
        grid.add_row(*map(printable, row))
    if not console.is_terminal:
        console.width = 1000
    console.print(grid)


def quoted(path: object) -> str:
    return shlex.quote(str(path))


@contextmanager
def progress_bars() -> Iterator[Progress]:
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=_console(stderr=True), refresh_per_second=4) as bars:
        task_of = functools.cache(bars.add_task)

        def advance(stage: str, done: int, total: int) -> None:
            bars.update(task_of(stage), completed=done, total=total)

        yield advance


def model_and_data(model: Path, data: str | None, by: str | None = None) -> tuple[Path, str]:
    if data is None and ((model / "manifest.json").exists() or model.suffix == ".onnx"):
        raise InputError(f"Give the data too, after {model}.")
    return (
        (Path("models" if by and Path("models").is_dir() else "model"), str(model))
        if data is None
        else (model, data)
    )


def open_detector(
    model: Path,
    backend: str,
    sensitivity: float | None = None,
    threshold: str | None = None,
    threads: int = 1,
    false_alarms: float | None = None,
    *,
    gpu: int = 0,
    data: str | int | None = None,
) -> Detector:
    """With `data`, a path or a number of rows, "auto" opens a GPU only if there is enough of it."""
    from calad_edge.model.exported import ensure_exported

    ensure_exported(model, notify)
    found = read_model(model)
    detector = Detector(
        found,
        onnx_path(model),
        backend=backend,
        threads=threads,
        sensitivity=sensitivity,
        threshold=parse_threshold(threshold),
        false_alarms=false_alarms,
        gpu=gpu,
        rows=_about_rows(data, len(found.spec.channels)) if backend == "auto" else None,
    )
    for line in about_unused_gpu(detector):
        notify(line)
    return detector


def _about_rows(data: str | int | None, channels: int) -> int | None:
    from calad_edge.data.reading.sources import find_files

    if not isinstance(data, str):
        return data
    files = find_files(data)
    if not all(own.is_file() for own in files):  # a pipe
        return None
    size_bytes = sum(own.stat().st_size for own in files)
    return size_bytes // (LEAST_CELL_BYTES * channels)


def refuse_overwriting(inputs: Iterable[object], outputs: Iterable[Path | None]) -> None:
    taken = {Path(str(path)).resolve() for path in inputs if path and str(path) != "-"}
    taken |= {folder / name for folder in set(taken) for name in ("model.onnx", "manifest.json")}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(
                f"Writing {path} would destroy a file that this command uses. Choose another name."
            )
        taken.add(path.resolve())
