"""`watch`."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from calad_runtime.backends.choice import BACKENDS
from calad_runtime.cli import shared as commands
from calad_runtime.errors import InputError
from calad_runtime.site.metrics import serve
from calad_runtime.site.pages.routes import Routes, token_of
from calad_runtime.site.pages.status import metrics_of, page_of
from calad_runtime.site.runner import Site
from calad_runtime.site.settings import Machine, Settings, read_site

NO_METRICS = "For /metrics, run: pip install prometheus-client"


def watch_options(parser: argparse.ArgumentParser) -> None:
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
    add(
        "--record",
        type=Path,
        metavar="FILE",
        help="Keep events, rows and state in this SQLite file, for the page, `mark` and `retrain`.",
    )
    add("--record-gb", type=float, metavar="GB", help="The record's size. Default: 2.")
    add(
        "--token-file",
        type=Path,
        metavar="FILE",
        help="Else CALAD_TOKEN. Without a token, the page is read-only.",
    )
    add("--sensitivity", type=float, help=commands.SENSITIVITY_HELP)
    add("--threshold", help=commands.THRESHOLD_HELP)
    add("--false-alarms", type=float, metavar="PER_MONTH", help=commands.FALSE_ALARMS_HELP)
    add(
        "--backend",
        metavar="|".join(["auto", *reversed(BACKENDS)]),
        help=commands.BACKEND_HELP,
    )
    add("--gpu", type=int, metavar="N", help=commands.GPU_HELP)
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


def watch(given: argparse.Namespace) -> int:
    settings = _settings(given)
    token = token_of(settings)
    site = Site(settings, only_checks=given.check)
    problems = [f"{machine.name}: {why}" for machine, why in site.unopened.items()]
    if problems and (given.check or not site.watches):
        raise InputError("\n".join(problems))
    if given.check:
        print(f"All is well with {len(site.watches)} machine(s). No source was contacted.")
        return 0
    first = next(iter(site.watches.values()))
    what = f"{len(site.watches)} machine(s)" if given.site else f"from row {first.stream.rows}"
    lines = [*problems, *commands.about_unused_gpu(first.detector)]
    lines.append(f"Watching {what}, with the {first.detector.backend} backend.")
    if (port := settings.metrics) is not None:
        host, routes = settings.metrics_host, Routes(site, token)
        serve(partial(metrics_of, site), partial(page_of, site), host, port, routes)
        lines.append(f"The page is at http://{f'[{host}]' if ':' in host else host}:{port}/status")
        lines += [] if find_spec("prometheus_client") else [NO_METRICS]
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
    of_site = ("events", "metrics", "metrics_host", "record", "record_gb", "token_file")
    return replace(settings, notify=notify, **{key: own[key] for key in of_site if key in own})
