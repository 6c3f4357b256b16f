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

from calad_runtime.cli import shared as commands
from calad_runtime.errors import InputError
from calad_runtime.site.settings import KEYS, SITE_KEYS, Machine, Settings, kinds_of, read_site

NO_METRICS = "For /metrics, run: pip install prometheus-client"
HOW: dict[str, dict[str, Any]] = {
    "str": {},
    "int": {"type": int},
    "float": {"type": float},
    "bool": {"action": "store_true", "default": None},
    **{kind: {"action": "append"} for kind in ("list", "dict")},
}


def watch_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", nargs="?", help="A folder or an .onnx file.")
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
    add("--node", dest="map", action="append", metavar="CHANNEL=NODE_ID", help="As --map.")
    for key, own in KEYS.items():
        if own.metadata:
            kind, metavar = kinds_of(key)[0], own.metadata["metavar"]
            how = HOW[kind] | ({"metavar": metavar} if metavar else {})
            add(f"--{key.replace('_', '-')}", help=own.metadata["help"], **how)


def watch(given: argparse.Namespace) -> int:
    # Imported here, so that the other commands start sooner.
    from calad_runtime.site.metrics import serve
    from calad_runtime.site.pages.routes import Routes, token_of
    from calad_runtime.site.pages.status import metrics_of, page_of
    from calad_runtime.site.runner import Site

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
    own = {key: value for key, value in vars(given).items() if key in KEYS and value is not None}
    of_site = {key: own.pop(key) for key in SITE_KEYS if key in own}
    if given.site and own:
        raise InputError(f"With --site, put {next(iter(own))} in the file.")
    if given.site:
        settings = read_site(given.site)
    else:
        own["map"] = dict(pair.partition("=")[::2] for pair in own.get("map", ()))
        settings = Settings(machines=[Machine(**own, history=4096)])
    notify = [
        *settings.notify,
        *of_site.pop("notify", ()),
        *os.environ.get("CALAD_NOTIFY", "").split(),
    ]
    return replace(settings, notify=notify, **of_site)
