"""Writes the compiled core's sources, with a model and an example."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

import calad_runtime
from calad_runtime import Detector
from calad_runtime.backends.native import LIBRARY, Core
from calad_runtime.errors import InputError
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import ModelFile
from calad_runtime.model.spec import Spec

PACKAGE = Path(calad_runtime.__file__).parent
SOURCES = PACKAGE / "c" if (PACKAGE / "c").is_dir() else PACKAGE.parent / "c"  # a wheel, or a clone
MODEL_HEADER = """/* Written by `calad-edge export --c`. The sizes serve up to 64 bits. */
#ifndef CALAD_MODEL_H
#define CALAD_MODEL_H

#include <stdint.h>

#define CALAD_MODEL_CHANNELS {channels}
#define CALAD_MODEL_DATA_BYTES {data_bytes}
#define CALAD_MODEL_BYTES {model_bytes}
#define CALAD_STREAM_BYTES {stream_bytes}
#define CALAD_STATE_BYTES {state_bytes}

/* The order of a row, and the numbers of text states. */
enum {{
{constants}}};

#ifdef __cplusplus
extern "C" const uint64_t calad_model_data[];
#else
extern const uint64_t calad_model_data[];
#endif

#endif
"""


class Needs(NamedTuple):
    data_bytes: int
    model_bytes: int
    stream_bytes: int
    state_bytes: int


def write_sources(model: ModelFile, folder: Path, marks_path: Path | None = None) -> Needs:
    """The marks at `marks_path`, if there are any, follow the model in its data."""
    if model.native is None:
        raise InputError(
            "--c needs a model of the default preset from format 2 on. Train it again."
        )
    files = {path.name: path.read_bytes() for path in SOURCES.iterdir() if path.is_file()}
    if not (folder / "calad_model.h").exists() and any((folder / name).exists() for name in files):
        raise InputError(f"{folder} holds files that --c would overwrite. Choose another folder.")
    data = model.native
    if model.spec.faults or (marks_path and marks_path.exists()):
        with Detector(model, marks_path, backend="cpu") as detector:
            data += detector.marks.packed(int.from_bytes(data[12:16], "little"))
    needs = _needs(model, len(data))
    words = np.frombuffer(data, "<u8").tolist()
    lines = (",".join(map(hex, words[i : i + 5])) + ",\n" for i in range(0, len(words), 5))
    header = MODEL_HEADER.format(
        constants=_constants(model.spec), channels=len(model.spec.channels), **needs._asdict()
    )
    source = (
        f'#include "calad_model.h"\n\nconst uint64_t calad_model_data[] = {{\n{"".join(lines)}}};\n'
    )
    own = {
        "calad_model.h": header.encode(),
        "calad_model.c": source.encode(),
        "model.bin": data,
    }
    for name, content in (own | files).items():
        write_bytes(folder / name, content)
    (folder / "format2.c").unlink(missing_ok=True)  # of an earlier export: it is now legacy.c
    return needs


def _constants(spec: Spec) -> str:
    """Users' names as identifiers. Those that would collide get their line's number."""
    named = [(f"CHANNEL_{own.name}", place) for place, own in enumerate(spec.channels)]
    named += [
        (f"IS_{own.name}_{word}", number)
        for own in spec.channels
        for number, word in enumerate(own.states)
    ]
    lines: dict[str, int] = {}
    for text, number in named:
        name = re.sub("[^A-Z0-9]+", "_", text.upper()).strip("_")
        lines[f"{name}__{len(lines)}" if name in lines else name] = number
    return ",\n".join(f"    CALAD_{name} = {number}" for name, number in lines.items()) + "\n"


def _needs(model: ModelFile, data_bytes: int) -> Needs:
    if not LIBRARY.exists():  # no compiler here, so no exact figures: these are upper bounds
        per_channel = 64 * model.spec.window + 8192
        bound = (len(model.spec.channels) + 16) * per_channel + 2**14
        return Needs(data_bytes, 1024, bound, bound)
    core = Core(model)
    library = core.library
    return Needs(
        data_bytes,
        library.calad_model_bytes(),
        library.calad_stream_bytes(core.model),
        library.calad_state_bytes(core.model),
    )
