"""Opens a backend by name, or the best that works."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from calad_runtime.backends.native import Core, Native
from calad_runtime.backends.onnx_runtime import OnnxRuntime
from calad_runtime.backends.tensorrt import open_tensorrt
from calad_runtime.errors import BackendError, GpuMemoryError, InputError
from calad_runtime.model.graph import Backend
from calad_runtime.model.memory import smaller
from calad_runtime.model.onnx_file import ModelFile

GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = (*GPU_BACKENDS, "native", "cpu")  # best first
Made = TypeVar("Made")


def open_backend(
    name: str, model: ModelFile, path: Path | None, threads: int
) -> tuple[Backend, dict[str, str]]:
    """The backend, and why each better one was passed over. `path` is where `model` lies."""
    if name not in ("auto", *BACKENDS):
        raise InputError(
            f"There is no backend {name!r}. Choose from: auto, cpu, native, cuda, tensorrt."
        )
    if threads < 1:
        raise InputError(f"threads is {threads}. Choose 1 or more.")
    if name != "auto":
        return _open(name, model, path, threads), {}
    passed_over: dict[str, str] = {}
    for candidate in BACKENDS:
        try:
            return _open(candidate, model, path, threads), passed_over
        except BackendError as error:
            passed_over[candidate] = str(error)
    raise BackendError(
        "\n".join(["No backend works.", *(f"{k}: {why}" for k, why in passed_over.items())])
    )


def core_for(backend: Backend, model: ModelFile) -> Core | None:
    """Where the compiled core is there, it runs the slow path, whichever backend scores."""
    if isinstance(backend, Native):
        return backend.core
    try:
        return Core(model)
    except BackendError:
        return None


def within_memory(make: Callable[[ModelFile], Made], model: ModelFile) -> Made:
    """Tries smaller profiles while the GPU's memory runs out, and says so."""
    profile = model.profile
    while True:
        try:
            made = make(replace(model, profile=profile))
            break
        except GpuMemoryError:
            if (less := smaller(profile)) is None:
                raise
            profile = less
    if profile != model.profile:
        warnings.warn(
            f"The GPU has no room for {model.profile}, so it runs {profile}. To spare the tries, "
            "export with a smaller --gpu-memory.",
            stacklevel=2,
        )
    return made


def _open(name: str, model: ModelFile, path: Path | None, threads: int) -> Backend:
    if name == "tensorrt":
        return within_memory(lambda own: open_tensorrt(own, path), model)
    if name == "cuda":
        return within_memory(
            lambda own: _tested(
                OnnxRuntime(own.data, threads=threads, gpu_profile=own.profile), own
            ),
            model,
        )
    if name == "native":
        return _tested(Native(model, threads), model)
    return OnnxRuntime(model.data, threads=threads)


def _tested(backend: Backend, model: ModelFile) -> Backend:
    try:
        model.self_test.check(backend, model.spec, model.precision)
    except BackendError:
        backend.close()
        raise
    return backend
