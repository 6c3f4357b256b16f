"""`calad-runtime`: watch, verify and mark on a device. It uses argparse, to need no package."""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime import __version__
from calad_runtime.arrays import Floats
from calad_runtime.backends.choice import BACKENDS
from calad_runtime.cli import shared as commands
from calad_runtime.cli.verify import examine, verify
from calad_runtime.detector import Detector
from calad_runtime.errors import InputError
from calad_runtime.model.onnx_file import ONNX_FILE
from calad_runtime.site.metrics import serve
from calad_runtime.site.runner import Site
from calad_runtime.site.settings import Machine, Settings, read_site
from calad_runtime.site.status import metrics_of, page_of
from calad_runtime.sources.interface import Message, Notice
from calad_runtime.sources.lines import LineParser, read_lines
from calad_runtime.sources.payloads import Payloads
from calad_runtime.sources.rows import Row, Rows

WATCH_HELP = "Score a live source, and write events as JSON Lines."
VERIFY_HELP = "Check the installation, then each backend's results and speed."


def main(arguments: Sequence[str] | None = None, program: str = "calad-runtime") -> int:
    parser = argparse.ArgumentParser(program, description="Runs a model from calad-edge.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, declare, run in (
        ("watch", WATCH_HELP, _watch_options, _watch),
        ("verify", VERIFY_HELP, _verify_options, _verify),
        ("mark", "Mark a pattern as normal; list the marks, or undo one.", _mark_options, _mark),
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


def _verify(given: argparse.Namespace) -> int:
    model = given.model or (Path("model") if Path("model", ONNX_FILE).exists() else None)
    if not given.json:
        return 0 if verify(model, print) else 1
    print(json.dumps(found := examine(model), indent=2))
    return 1 if found["problems"] else 0


def _watch_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, nargs="?", help="A folder or an .onnx file.")
    add(
        "source",
        nargs="?",
        help="- for standard input, a growing file, or an address: mqtt://, sparkplug://, "
        "opc.tcp://, modbus:// or yamcs://.",
    )
    add(
        "--site",
        type=Path,
        metavar="FILE",
        help="Watch all the machines that this TOML file lists.",
    )
    add("--check", action="store_true", help="Only check the models and the settings.")
    add(
        "--map",
        action="append",
        default=[],
        metavar="CHANNEL=NAME",
        help="A channel's name in the source.",
    )
    add("--values", metavar="auto|changes|periodic", help="Whether a value stands until the next.")
    add(
        "--notify",
        action="append",
        default=[],
        metavar="ADDRESS",
        help="An Apprise address; or set CALAD_NOTIFY.",
    )
    add(
        "--events",
        type=Path,
        metavar="FILE",
        help="Append the events here, in place of standard output.",
    )
    add(
        "--state",
        type=Path,
        metavar="FILE",
        help="Resume from this file; save to it every minute, at each event and at the end.",
    )
    add("--sensitivity", type=float, help=commands.SENSITIVITY_HELP)
    add("--threshold", help=commands.THRESHOLD_HELP)
    add("--false-alarms", type=float, metavar="PER_MONTH", help=commands.FALSE_ALARMS_HELP)
    add(
        "--backend",
        metavar="|".join(["auto", *reversed(BACKENDS)]),
        help=commands.BACKEND_HELP,
    )
    add(
        "--silent-after",
        type=float,
        metavar="SECONDS",
        help="Report silence after this. Default: 5 periods, at least 30.",
    )
    add(
        "--queue",
        type=int,
        metavar="MESSAGES",
        help="Beyond this many waiting, the oldest are dropped. Default: 100,000.",
    )
    add("--stamp", action="store_true", help="Use the time of arrival, not that in the messages.")
    add(
        "--metrics",
        type=int,
        metavar="PORT",
        help="Serve Prometheus metrics, and a page at /status.",
    )
    add("--metrics-host", metavar="ADDRESS", help="Default: loopback.")
    add(
        "--publish",
        metavar="TOPIC",
        help="Send events to this MQTT topic; or to Yamcs, with the score in this parameter.",
    )
    add(
        "--node",
        action="append",
        default=[],
        metavar="CHANNEL=NODE_ID",
        help="OPC UA: a channel's node. Default: by its name.",
    )
    add(
        "--password-file",
        type=Path,
        metavar="FILE",
        help="Else CALAD_PASSWORD. The user's name is in CALAD_USERNAME.",
    )
    add(
        "--ca-file",
        metavar="FILE",
        help="The broker's authority, or the OPC UA server's certificate.",
    )
    add("--cert-file", metavar="FILE", help="Our certificate.")
    add("--key-file", metavar="FILE", help="Its private key.")


def _watch(given: argparse.Namespace) -> int:
    settings = _settings(given)
    site = Site(settings, only_checks=given.check)
    problems = [f"{machine.name}: {why}" for machine, why in site.unopened.items()]
    if problems and (given.check or not site.watches):
        raise InputError("\n".join(problems))
    if given.check:
        print(f"All is well with {len(site.watches)} machine(s). No source was contacted.")
        return 0
    if settings.metrics is not None:
        serve(
            partial(metrics_of, site),
            partial(page_of, site),
            settings.metrics_host,
            settings.metrics,
        )
    first = next(iter(site.watches.values()))
    what = f"{len(site.watches)} machine(s)" if given.site else f"from row {first.stream.rows}"
    lines = [*problems, *commands.about_unused_gpu(first.detector)]
    lines.append(f"Watching {what}, with the {first.detector.backend} backend.")
    sys.stderr.write("".join(f"{line}\n" for line in lines))
    handlers = dict.fromkeys(("SIGTERM", "SIGINT"), lambda *_: site.stop.set())
    handlers["SIGHUP"] = lambda *_: setattr(site, "saves_soon", True)
    with ExitStack() as stack:
        for name, handler in handlers.items():
            if number := getattr(signal, name, None):
                stack.callback(signal.signal, number, signal.signal(number, handler))
        site.run()
    return 0


def _settings(given: argparse.Namespace) -> Settings:
    if bool(given.site) == bool(given.model) or bool(given.model) != bool(given.source):
        raise InputError("Give MODEL and SOURCE for one machine, or --site FILE for many.")
    own = {
        key: value
        for key, value in vars(given).items()
        if value is not None and value is not False and value != []
    }
    own = {key: str(value) if isinstance(value, Path) else value for key, value in own.items()}
    of_machine: dict[str, Any] = {
        key: own[key] for key in Machine.__dataclass_fields__ if key in own
    }
    if given.site and (keys := [*of_machine, *["node"] * bool(given.node)]):
        raise InputError(f"With --site, put {keys[0]} in the file.")
    if given.site:
        settings = read_site(given.site)
    else:
        mapping = dict(pair.partition("=")[::2] for pair in (*given.map, *given.node))
        of_machine |= {"map": mapping, "history": 4096}
        settings = Settings(machines=[Machine(**of_machine)])
    notify = [*settings.notify, *given.notify, *os.environ.get("CALAD_NOTIFY", "").split()]
    return replace(
        settings,
        notify=notify,
        **{key: own[key] for key in ("events", "metrics", "metrics_host") if key in own},
    )


def _mark_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, help="A folder or an .onnx file. The marks are kept beside it.")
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
    add("--undo", type=int, metavar="ID", help="Remove this mark.")


def _mark(given: argparse.Namespace) -> int:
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
        values, times_s = _recording(given.data, detector)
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


def _recording(path: Path, detector: Detector) -> tuple[Floats, Floats | None]:
    parser = LineParser(Payloads(detector.channels, detector.spec.reading))
    gatherer = Rows(detector, repeats_values=False)
    rows: list[Row] = []
    with path.open("rb") as file:
        for number, item in enumerate(map(parser.parse, read_lines(file)), 1):
            try:
                if isinstance(item, Notice):
                    raise ValueError(item.detail)
                rows += gatherer.add(item) if isinstance(item, Message) else []
            except ValueError as error:
                raise InputError(
                    f"Line {number} of {path} cannot be read: {error}. "
                    "Mend it, or use `calad-edge mark`."
                ) from error
    rows += gatherer.take()
    values = np.array([row.values for row in rows]).reshape(-1, len(detector.channels))
    times_s = np.array([row.time_s for row in rows], np.float64)
    return values, times_s if len(rows) and np.isfinite(times_s).all() else None
