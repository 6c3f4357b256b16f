"""Makes sure that a folder has its ONNX file. Only one that is missing needs PyTorch."""

from __future__ import annotations

from pathlib import Path

from calad_edge.data.messages import Notify
from calad_edge.model.manifest import read_manifest
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE, is_exported_from, read_model


def ensure_exported(model: Path, notify: Notify) -> None:
    """Export a folder that has no ONNX file of its present model."""
    if not model.is_file() and model.suffix != ".onnx":
        onnx_file, manifest = model / ONNX_FILE, model / MANIFEST_FILE
        if onnx_file.exists() and not manifest.exists():
            return
        read_manifest(model)  # it refuses one that is missing or damaged
        if not onnx_file.exists() or not is_exported_from(read_model(onnx_file), manifest):
            from calad_edge.model.trained import Model

            notify(f"{model} has no {ONNX_FILE} of its present model, so it is exported first.")
            write_bytes(onnx_file, Model.load(model).export().model.data)
