"""Makes sure that a folder has its ONNX file. Only one that is missing needs PyTorch."""

from __future__ import annotations

from pathlib import Path

from calad_edge.data.messages import Notify
from calad_edge.model.manifest import read_manifest
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE, read_model


def ensure_exported(model: Path, notify: Notify) -> None:
    """Export a folder that has no ONNX file of its present model."""
    if not model.is_file() and model.suffix != ".onnx":
        onnx_file = model / ONNX_FILE
        if onnx_file.exists() and not (model / MANIFEST_FILE).exists():
            return
        read_manifest(model)  # it refuses one that is missing or damaged
        manifest = (model / MANIFEST_FILE).read_bytes()
        if not onnx_file.exists() or read_model(onnx_file).source.encode() not in manifest:
            from calad_edge.model.trained import Model

            notify(f"{model} has no {ONNX_FILE} of its present model, so it is exported first.")
            write_bytes(onnx_file, Model.load(model).export().model.data)
