"""All that a user's program can name, as lines. `python tests/surface.py` prints it."""

import dataclasses
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from pathlib import Path

import onnx
import typer

import calad_edge
import calad_runtime
from calad_edge.cli.app import app, main
from calad_runtime.cli import app as cli
from support import as_csv, clock_s, pump


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command calad-edge {name}"
        for flag in (f for p in command.params for f in (*p.opts, *p.secondary_opts)):
            if flag.startswith("-"):
                yield f"flag calad-edge {name} {flag}"
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        cli.main(["--help"])
    for name in re.findall(r"(?m)^    ([a-z]+)\b", text.getvalue()):
        yield f"command calad-runtime {name}"
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            cli.main([name, "--help"])
        for flag in re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text.getvalue()):
            yield f"flag calad-runtime {name} {flag}"


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if parameter.kind == parameter.KEYWORD_ONLY else f"at {place}"
        yield f"parameter {name} {parameter.name} {where}"
        if parameter.default is not parameter.empty:
            yield f"optional {name} {parameter.name}"


def calls():
    for package in (calad_edge, calad_runtime):
        for name in package.__all__:
            yield f"name {package.__name__}.{name}"
            if not inspect.isclass(found := getattr(package, name)):
                continue
            own = [c for c in found.__mro__ if c.__module__.startswith("calad")]
            members = {m for c in own for m in vars(c) if m == "__init__" or m[0] != "_"}
            if dataclasses.is_dataclass(found):
                members |= {field.name for field in dataclasses.fields(found)}
            for member in members - {m for m in members if m.startswith("set_")}:
                yield f"member {name}.{member}"
                if inspect.isroutine(value := getattr(found, member, None)):
                    yield from parameters(f"{name}.{member}", value)


def outputs(model):
    """From real runs on a fault that lasts, so that every kind of record appears."""
    values = pump(2500)
    values[300:330, 1] += 2
    values[600:, 1] += 1
    values[2480:, 0] += 900
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (data := folder / "data.csv").write_text(as_csv(values, clock_s(len(values))))
        for events in ("events.csv", "events.json"):
            files = ("-o", folder / "scores.csv", "--events", folder / events)
            assert main(list(map(str, ("score", model, data, *files)))) == 0
        for file in ("scores.csv", "events.csv"):
            header = (folder / file).read_text().partition("\n")[0]
            yield from (f"column {file} {c} at {i}" for i, c in enumerate(header.split(",")))
        for event in json.loads((folder / "events.json").read_text()):
            yield from (f"event field {field}" for field in event)
        watch = [sys.executable, "-m", "calad_runtime", "watch", model, "-"]
        lines = subprocess.check_output(watch, input=data.read_bytes() + b"1,2,3,4,5,6,7\n")
    for record in map(json.loads, lines.splitlines()):
        yield from (f"record {record['type']} {field}" for field in record)


def metrics(model):
    from calad_runtime.site.metrics import DESCRIPTIONS
    from calad_runtime.site.watch import Watch
    from calad_runtime.sources.lines import StandardInput

    detector = calad_runtime.Detector.load(model)
    served = Watch(detector, StandardInput(detector.channels), print).metrics()
    return (f"metric calad_{name}" for name in served if name in DESCRIPTIONS)


def graph(model):
    found = onnx.load(Path(model) / "model.onnx").graph
    for side, tensors in (("input", found.input), ("output", found.output)):
        for place, tensor in enumerate(tensors):
            kind = tensor.type.tensor_type
            axes = len(kind.shape.dim)
            yield f"graph {side} {tensor.name} at {place}: {kind.elem_type}, {axes}-d"


def site():
    from calad_runtime.site import settings
    from calad_runtime.site.pages import routes

    keys = [*settings.SITE_KEYS, *(field.name for field in dataclasses.fields(settings.Machine))]
    yield from (f"site key {key}" for key in keys)
    yield from (f"route {path}" for path in (*routes.PAGES, *routes.ACTIONS))


def c_header():
    """Each function and struct as it is declared, and each constant's place in its enum."""
    header = Path(calad_runtime.__file__).parents[1] / "c/calad.h"
    text = " ".join(re.sub(r"(?s)/\*.*?\*/", "", header.read_text()).split())
    yield from (f"c {found}" for found in re.findall(r"CALAD_API [\w *]+calad_\w+\(.*?\);", text))
    yield from (f"c {found}" for found in re.findall(r"typedef struct \{.*?\} \w+;", text))
    statuses = re.findall(r"X\((CALAD_\w+),", text)
    for names in (statuses, *(own.split(",") for own in re.findall(r"enum \{(.*?)\}", text))):
        yield from (f"c {name.strip()} at {place}" for place, name in enumerate(names))


def surface(model):
    parts = commands(), calls(), outputs(model), metrics(model), graph(model), site(), c_header()
    return {line for part in parts for line in part}


def has_name(line):
    module, name = line.split()
    return hasattr(importlib.import_module(module), name)


if __name__ == "__main__":
    print("\n".join(sorted(surface(sys.argv[1]))))
