"""`calad-runtime`: the commands on a device. It uses argparse, to need no package."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from calad_runtime import __version__
from calad_runtime.cli import operating, scoring, watching
from calad_runtime.cli import shared as commands
from calad_runtime.cli.verify import examine, verify
from calad_runtime.detector import Detector
from calad_runtime.errors import InputError
from calad_runtime.model.onnx_file import ONNX_FILE

WATCH_HELP = "Score a live source, and write events as JSON Lines."
VERIFY_HELP = "Check the installation, then each backend's results and speed."


def main(arguments: Sequence[str] | None = None, program: str = "calad-runtime") -> int:
    parser = argparse.ArgumentParser(program, description="Runs a model from calad-edge.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, declare, run in (
        ("watch", WATCH_HELP, watching.watch_options, watching.watch),
        ("score", scoring.SCORE_HELP, scoring.score_options, scoring.score),
        ("verify", VERIFY_HELP, _verify_options, _verify),
        ("mark", "Mark a pattern as normal; list the marks, or undo one.", _mark_options, _mark),
        *operating.COMMANDS,
    ):
        declare(command := subparsers.add_parser(name, help=summary, description=summary))
        command.set_defaults(run=run)
    words = list(sys.argv[1:] if arguments is None else arguments)
    # Only a command's own parser lets options stand between its optional arguments.
    chosen = subparsers.choices.get(words[0]) if words else None
    given = chosen.parse_intermixed_args(words[1:]) if chosen else parser.parse_args(words)
    return commands.exit_code(lambda: given.run(given))


def _verify_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        nargs="?",
        type=Path,
        help="A folder or an .onnx file. Default: ./model, if it is there.",
    )
    parser.add_argument("--json", action="store_true", help="Print one report, to send to us.")
    parser.add_argument(
        "--speed", action="store_true", help="Time whole scoring on each backend, as a table."
    )
    parser.add_argument("--gpu", type=int, default=0, metavar="N", help=commands.GPU_HELP)


def _verify(given: argparse.Namespace) -> int:
    model = given.model or (Path("model") if Path("model", ONNX_FILE).exists() else None)
    if not given.json:
        return 0 if verify(model, print, speed=given.speed, gpu=given.gpu) else 1
    print(json.dumps(found := examine(model, speed=given.speed, gpu=given.gpu), indent=2))
    return 1 if found["problems"] else 0


def _mark_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        type=Path,
        nargs="?",
        help="A folder or an .onnx file. The marks are kept beside it.",
    )
    add(
        "data",
        type=Path,
        nargs="?",
        help="A recording, as plain CSV or JSON Lines. Without it or --state, lists the marks.",
    )
    add(
        "--state",
        type=Path,
        metavar="FILE",
        help="Take the rows from the state that `watch` saves.",
    )
    add("--from", dest="start", metavar="TIME")
    add("--to", dest="end", metavar="TIME")
    add("--rows", metavar="FIRST:LAST", help="As in an event's start_row and end_row.")
    add("--event", type=int, metavar="N", help="The Nth event in those rows, from 1.")
    add("--condition", metavar="CHANNEL", help="With --state: accept its open condition.")
    add("--note", default="", help="What it was.")
    add(
        "--undo",
        type=int,
        nargs="?",
        const=0,
        metavar="MARK",
        help="Remove this mark; or with --id, those of that incident.",
    )
    operating.record_options(parser)
    add("--id", help="With --site or --record: the incident that was normal.")


def _mark(given: argparse.Namespace) -> int:
    if given.site or given.record or given.id:
        if given.model or given.state or given.start or given.rows or given.event is not None:
            raise InputError(
                "With --site or --record, give only --id, and perhaps --note or --undo."
            )
        return operating.mark_by_id(
            given.site, given.record, given.id, given.note, given.undo is not None
        )
    if not given.model:
        raise InputError("Give MODEL, or --site FILE and --id ID.")
    detector, row_numbers = Detector.load(given.model), None
    if given.state:
        stream = detector.stream(given.state)
        if given.condition:
            accepted = commands.accept_open(
                detector, stream.open_events, given.condition, given.note
            )
            print(commands.describe_mark(accepted))
            return 0
        values, times_s = stream.remembered()
        row_numbers = stream.remembered_rows()
    elif given.condition:
        raise InputError("--condition needs --state. In a recording, choose it with --event.")
    elif given.data:
        values, times_s = scoring.as_arrays(list(scoring.rows_of(given.data, detector)), detector)
    elif given.start or given.rows or given.event is not None:
        raise InputError("Give the data to mark from: a recording, or --state.")
    else:
        commands.list_or_undo(detector, given.undo)
        return 0
    mark = commands.mark_recording(
        detector,
        values,
        times_s,
        start=given.start,
        end=given.end,
        rows=given.rows,
        event=given.event,
        note=given.note,
        row_numbers=row_numbers,
    )
    print(commands.describe_mark(mark))
    return 0
