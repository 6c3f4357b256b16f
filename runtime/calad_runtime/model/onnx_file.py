"""`model.onnx`: its metadata, and the checks that it passes before any backend sees it."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from calad_runtime.errors import ModelError
from calad_runtime.model.files import PathLike, check_version, read_bytes
from calad_runtime.model.graph import Profile
from calad_runtime.model.memory import GPU_MEMORY_MB, profile_within
from calad_runtime.model.self_test import SelfTest
from calad_runtime.model.siblings import FLEET_FILE
from calad_runtime.model.spec import Spec
from calad_runtime.model.wire import wire_fields

FORMAT_VERSION = 4
ONNX_FILE = "model.onnx"
MANIFEST_FILE = "manifest.json"
NATIVE_KEY, BUDGET_KEY = "calad.native", "calad.gpu_memory_mb"
CHECKSUM_KEY, UNSEALED = "calad.sha256", "0" * 64

# Field numbers of onnx.proto. Walking them here spares a device the onnx package.
_METADATA = 14
_CHILDREN = {
    "model": {7: "graph"},
    "graph": {1: "node", 5: "tensor"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor"},
    "tensor": {},
}
# Functions, sparse tensors, custom operators, subgraphs and data in other files.
_FOREIGN = {
    "model": {25},
    "graph": {15},
    "node": {7},
    "attribute": {6, 10, 11, 22, 23},
    "tensor": {13},
}


@dataclass(frozen=True, kw_only=True)
class ModelFile:
    data: bytes
    spec: Spec
    source: str  # names the trained model; the same in every export of it
    relevance: tuple[float, ...]  # each channel's LASSO coefficient
    precision: str
    profile: Profile
    self_test: SelfTest
    gpu_memory_mb: float = GPU_MEMORY_MB  # the budget that the profile was made for
    checksum: str = UNSEALED
    format_version: int = 1
    native: bytes | None = None  # the same model, as data for the compiled core

    def metadata(self) -> dict[str, str]:
        native = {NATIVE_KEY: base64.b64encode(self.native).decode()} if self.native else {}
        return {
            **native,
            "calad.format_version": str(self.format_version),
            "calad.spec": json.dumps(self.spec.to_dict()),
            "calad.source": self.source,
            "calad.relevance": json.dumps(self.relevance),
            "calad.precision": self.precision,
            "calad.profile": json.dumps(asdict(self.profile)),
            BUDGET_KEY: json.dumps(self.gpu_memory_mb),
            "calad.self_test": self.self_test.to_json(),
            CHECKSUM_KEY: self.checksum,
        }


def seal(data: bytes) -> bytes:
    """Fill in the checksum: the SHA-256 of the file while the checksum is all zeros."""
    entry = CHECKSUM_KEY.encode() + b"\x12\x40"
    first = data.rindex(entry) + len(entry)
    before, after = data[:first], data[first + len(UNSEALED) :]
    return before + hashlib.sha256(before + UNSEALED.encode() + after).hexdigest().encode() + after


def onnx_path(model: PathLike) -> Path:
    return Path(model) / ONNX_FILE if Path(model).is_dir() else Path(model)


def marks_path(onnx_file: Path) -> Path:
    """A machine has the same marks alone and in its fleet."""
    own = onnx_file.with_name(ONNX_FILE) if onnx_file.name == FLEET_FILE else onnx_file
    return own.with_suffix(".marks")


def fleet_path(model: PathLike) -> Path:
    """The model that reads its siblings, if it was trained with them; else its own."""
    own = onnx_path(model)
    wide = own.with_name(FLEET_FILE)
    return wide if own.name == ONNX_FILE and wide.is_file() else own


def is_exported_from(model: ModelFile, manifest: Path) -> bool:
    return model.source.encode() in read_bytes(manifest, "manifest")


def read_model(model: PathLike) -> ModelFile:
    """Read an ONNX file, or the one in a model folder."""
    path, manifest = onnx_path(model), Path(model) / MANIFEST_FILE
    if manifest.is_file() and not path.exists():
        raise ModelError(f"{model} has no {ONNX_FILE} yet. Run: calad-edge export {model}")
    found = parse_model(read_bytes(path, "model"), path)
    if manifest.is_file() and not is_exported_from(found, manifest):
        raise ModelError(
            f"{path} is not from the model in its folder. Run: calad-edge export {model}"
        )
    return found


def parse_model(data: bytes, origin: object = "The model") -> ModelFile:
    try:
        entries = (
            dict(_fields(entry))
            for number, entry in _fields(memoryview(data))
            if number == _METADATA
        )
        metadata = {str(entry[1], "utf-8"): str(entry[2], "utf-8") for entry in entries}
        if seal(data) != data:
            raise ValueError("the checksum differs")
        check_version(version := int(metadata["calad.format_version"]), FORMAT_VERSION, origin)
        _refuse_foreign(memoryview(data), "model")
        # Equal numbers share one object, which adds up in a site of many models.
        spec = Spec.from_dict(json.loads(metadata["calad.spec"], parse_float=cache(float)))
        profile = Profile(**json.loads(metadata["calad.profile"]))
        if BUDGET_KEY not in metadata and profile == Profile():  # nobody chose it
            profile = profile_within(spec, GPU_MEMORY_MB)
        return ModelFile(
            data=data,
            spec=spec,
            source=metadata["calad.source"],
            relevance=tuple(json.loads(metadata["calad.relevance"])),
            precision=metadata["calad.precision"],
            profile=profile,
            gpu_memory_mb=float(metadata.get(BUDGET_KEY, GPU_MEMORY_MB)),
            self_test=SelfTest.from_json(metadata["calad.self_test"], len(spec.channels)),
            checksum=metadata[CHECKSUM_KEY],
            format_version=version,
            native=base64.b64decode(metadata.get(NATIVE_KEY, "")) or None,
        )
    except ModelError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        raise ModelError(
            f"{origin} is damaged, was altered, or was not written by `calad-edge export`. "
            "Copy it again, or export it again."
        ) from error


def _refuse_foreign(message: memoryview, kind: str) -> None:
    for number, value in _fields(message):
        if number in _FOREIGN[kind] and len(value):
            raise ValueError(f"a {kind} refers to something outside the graph")
        if number in _CHILDREN[kind]:
            _refuse_foreign(value, _CHILDREN[kind][number])


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview]]:
    return ((n, value) for n, value in wire_fields(message) if isinstance(value, memoryview))
