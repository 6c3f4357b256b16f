"""`calad-runtime`: watch, verify and mark on a device. It uses argparse, to need no package."""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from calad_runtime import __version__, commands
from calad_runtime.arrays import Floats
from calad_runtime.backends.choice import BACKENDS
from calad_runtime.detector import Detector
from calad_runtime.errors import InputError
from calad_runtime.links.interface import Access, Message, Notice, Source
from calad_runtime.links.lines import GrowingFile, LineParser, StandardInput, read_lines
from calad_runtime.links.metrics import serve_metrics
from calad_runtime.links.mqtt import Mqtt
from calad_runtime.links.opcua import OpcUa
from calad_runtime.links.rows import Row, Rows
from calad_runtime.links.watch import Watch
from calad_runtime.model_file import ONNX_FILE
from calad_runtime.verify import verify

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
    given = parser.parse_args(arguments)
    return commands.exit_code(lambda: given.run(given))


def _verify_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        nargs="?",
        type=Path,
        help="A folder or an .onnx file. Default: ./model, if it is there.",
    )


def _verify(given: argparse.Namespace) -> int:
    model = given.model or (Path("model") if Path("model", ONNX_FILE).exists() else None)
    return 0 if verify(model, print) else 1


def _watch_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", type=Path, help="A folder or an .onnx file.")
    add(
        "source",
        help="- for standard input, a growing file, mqtt[s]://HOST/TOPIC or opc.tcp://HOST:PORT.",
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
        help="Resume from this file; save to it every minute and on SIGTERM.",
    )
    add("--sensitivity", type=float, help=commands.SENSITIVITY_HELP)
    add("--threshold", help=commands.THRESHOLD_HELP)
    add("--false-alarms", type=float, metavar="PER_MONTH", help=commands.FALSE_ALARMS_HELP)
    add(
        "--backend",
        default="auto",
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
        default=100_000,
        metavar="MESSAGES",
        help="Beyond this many waiting, the oldest are dropped.",
    )
    add("--stamp", action="store_true", help="Use the time of arrival, not that in the messages.")
    add("--metrics", type=int, metavar="PORT", help="Serve Prometheus metrics.")
    add("--metrics-host", default="127.0.0.1", metavar="ADDRESS", help="Default: loopback.")
    add("--publish", metavar="TOPIC", help="MQTT: publish the events back.")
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
    if given.queue < 1:
        raise InputError("--queue must be at least 1.")
    with ExitStack() as stack:
        threshold = commands.parse_threshold(given.threshold)
        detector = stack.enter_context(
            Detector.load(
                given.model,
                given.backend,
                sensitivity=given.sensitivity,
                threshold=threshold,
                false_alarms=given.false_alarms,
            )
        )
        source = _open_source(given, detector)
        if isinstance(source, Mqtt):
            stack.callback(source.close)
        output = (
            stack.enter_context(given.events.open("a", encoding="utf-8"))
            if given.events
            else sys.stdout
        )

        def write(record: dict[str, Any]) -> None:
            print(line := json.dumps(record), file=output, flush=True)
            if isinstance(source, Mqtt):
                source.publish(line)

        watch = Watch(
            detector,
            source,
            write,
            state=given.state,
            silent_after_s=given.silent_after,
            queue_size=given.queue,
            stamp=given.stamp,
        )
        if given.metrics is not None:
            serve_metrics(watch.metrics, given.metrics_host, given.metrics)
        for number in (signal.SIGTERM, signal.SIGINT):
            stack.callback(
                signal.signal, number, signal.signal(number, lambda *_: watch.inbox.stop.set())
            )
        print(
            f"Watching from row {watch.stream.rows}, with the {detector.backend} backend.",
            file=sys.stderr,
        )
        watch.run()
    return 0


def _open_source(given: argparse.Namespace, detector: Detector) -> Source:
    scheme, is_url, rest = given.source.partition("://")
    if given.publish and scheme not in ("mqtt", "mqtts"):
        raise InputError("--publish needs an mqtt:// source.")
    if not is_url:
        return (
            StandardInput(detector.channels)
            if scheme == "-"
            else GrowingFile(Path(scheme), detector.channels)
        )
    if "@" in rest.partition("/")[0]:
        raise InputError(
            "Credentials in an address show in process lists and logs. "
            "Set CALAD_USERNAME and CALAD_PASSWORD."
        )
    try:
        _ = urlsplit(given.source).port
    except ValueError:
        raise InputError(
            "The source's host or port cannot be read. Write it as mqtt://broker:1883/topic."
        ) from None
    password = (
        given.password_file.read_text().rstrip("\r\n")
        if given.password_file
        else os.environ.get("CALAD_PASSWORD")
    )
    access = Access(
        username=os.environ.get("CALAD_USERNAME"),
        password=password,
        ca_file=given.ca_file,
        cert_file=given.cert_file,
        key_file=given.key_file,
    )
    if password and not access.username:
        raise InputError("There is a password but no user. Set CALAD_USERNAME.")
    if scheme in ("mqtt", "mqtts"):
        return Mqtt(given.source, detector.inputs, access, given.publish)
    if scheme == "opc.tcp":
        return OpcUa(given.source, detector.channels, access, given.node)
    raise InputError(
        f"There is no link for {scheme}://. Use -, a file, mqtt://, mqtts:// or opc.tcp://."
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
    detector, first_row = Detector.load(given.model), 0
    if given.state:
        stream = detector.stream(given.state)
        if given.condition:
            accepted = commands.accept_open(
                detector, stream.open_events, given.condition, given.note
            )
            print(commands.describe_mark(accepted))
            return 0
        values, times_s = stream.remembered()
        first_row = stream.rows - len(values)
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
        first_row=first_row,
    )
    print(commands.describe_mark(mark))
    return 0


def _recording(path: Path, detector: Detector) -> tuple[Floats, Floats | None]:
    parser, gatherer = LineParser(detector.channels), Rows(detector, repeats_values=False)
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
