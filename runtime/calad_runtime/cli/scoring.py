"""`calad-runtime score`: a plain recording, in batches, with nothing but numpy and a backend."""

from __future__ import annotations

import argparse
import itertools
import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.cli import shared as commands
from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event
from calad_runtime.engines.result import Result
from calad_runtime.errors import InputError
from calad_runtime.model.files import atomic_write, write_bytes
from calad_runtime.sources.interface import Notice
from calad_runtime.sources.lines import LineParser, read_lines
from calad_runtime.sources.payloads import Payloads
from calad_runtime.sources.rows import Rows
from calad_runtime.sources.timeline import Row

SCORE_HELP = "Score a recording in plain CSV or JSON Lines, in batches."
BATCH_ROWS = 65_536


def score_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, help="A folder or an .onnx file.")
    add("data", type=Path, help="Rows in time order, as `watch` reads them.")
    add("-o", "--output", type=Path, help="The CSV file of scores. Default: standard output.")
    add("--events", type=Path, metavar="FILE", help="Also write the events, as JSON Lines.")
    add("--backend", default="auto", help=commands.BACKEND_HELP)
    add("--gpu", type=int, default=0, metavar="N", help=commands.GPU_HELP)


def score(given: argparse.Namespace) -> int:
    paths = [own.resolve() for own in (given.data, given.model, given.output, given.events) if own]
    if len(set(paths)) < len(paths):
        raise InputError("That would write over a file that this command uses. Choose another.")
    with ExitStack() as stack:
        detector = stack.enter_context(Detector.load(given.model, given.backend, gpu=given.gpu))
        file = stack.enter_context(atomic_write(given.output)) if given.output else None
        file, stream = file or sys.stdout.buffer, detector.stream(history_rows=0)
        events, count, rows = list[Event](), 0, rows_of(given.data, detector)
        file.write(b"time_s,score,threshold,label,condition\n")
        while batch := list(itertools.islice(rows, BATCH_ROWS)):
            values, times_s = as_arrays(batch, detector)
            result = stream.push(values, times_s)
            file.write(_lines(times_s, result).encode())
            events, count = events + list(result.events), count + len(batch)
        if not count:
            raise InputError(f"{given.data} has no rows of the model's channels. Check the file.")
        events += stream.open_events
        print(f"Scored {count:,} rows with the {detector.backend} backend.", file=sys.stderr)
    if given.events:
        write_bytes(given.events, "".join(json.dumps(e.to_json()) + "\n" for e in events).encode())
    return 0


def rows_of(path: Path, detector: Detector) -> Iterator[Row]:
    parser, gatherer = LineParser(Payloads.of(detector.spec)), Rows(detector, repeats_values=False)
    with path.open("rb") as file:
        for number, line in enumerate(read_lines(file), 1):
            try:
                for item in parser.items(line):
                    if isinstance(item, Notice):
                        raise ValueError(item.detail)
                    yield from gatherer.add(item)
            except ValueError as error:
                raise InputError(
                    f"Line {number} of {path} cannot be read: {error}. "
                    "Mend it, or use `calad-edge`, which reads more kinds of files."
                ) from error
    parser.check_header()
    yield from gatherer.take()
    if gatherer.bad_cells:
        print(
            f"{gatherer.bad_cells:,} cell(s) are no numbers, and count as missing.", file=sys.stderr
        )


def as_arrays(rows: list[Row], detector: Detector) -> tuple[Floats, Floats | None]:
    values = np.array([row.values for row in rows]).reshape(-1, len(detector.channels))
    times_s = np.array([row.time_s for row in rows], np.float64)
    return values, times_s if len(rows) and np.isfinite(times_s).all() else None


def _lines(times_s: Floats | None, result: Result) -> str:
    times = [""] * len(result.score) if times_s is None else times_s.tolist()
    numbers = (
        own.tolist() for own in (result.score, result.threshold, result.label, result.condition)
    )
    lines = map("%s,%.7g,%.7g,%d,%d\n".__mod__, zip(times, *numbers, strict=True))
    return "".join(lines).replace("nan", "")
