"""A model folder on disk."""

from __future__ import annotations

import shutil
from contextlib import suppress
from pathlib import Path

from calad_edge.model.manifest import Manifest, read_manifest
from calad_runtime.errors import InputError
from calad_runtime.model.files import atomic_write, write_bytes
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE
from calad_runtime.model.siblings import FLEET_FILE


def save_model(folder: Path, manifest: Manifest, weights: bytes) -> None:
    """Replace the model in `folder`. Writing the manifest is the one step that switches over."""
    check_destination(folder)
    is_new, weights_file = not folder.exists(), folder / manifest.weights_file
    had_weights = weights_file.exists()
    try:
        write_bytes(weights_file, weights)
        with atomic_write(folder / MANIFEST_FILE) as file:
            file.write(manifest.to_json())
    except Exception:
        if is_new:
            shutil.rmtree(folder, ignore_errors=True)
        elif not had_weights:
            weights_file.unlink(missing_ok=True)
        raise
    # If this is cut short, the old ONNX file is still refused: it names the model before.
    for old in [
        folder / ONNX_FILE,
        folder / FLEET_FILE,
        *folder.glob("model.*.engine"),
        *folder.glob("weights-????????????.safetensors"),
    ]:
        if old != weights_file:
            old.unlink(missing_ok=True)


def check_destination(folder: Path) -> None:
    """Refuse a place where saving would fail, or would overwrite a file that is not ours."""
    if folder.is_file() or folder.suffix == ".onnx":
        raise InputError(f"{folder} names a file, and a model is a folder. Choose another -o.")
    ours = any(folder.glob("weights-*.safetensors"))
    with suppress(ValueError):
        ours = ours or bool(read_manifest(folder))
    for name in (MANIFEST_FILE, ONNX_FILE):
        if (folder / name).exists() and not ours:
            raise InputError(f"{folder} holds a {name} but is no model folder. Choose another -o.")
