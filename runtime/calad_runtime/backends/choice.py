"""Opens a backend by name, or the best that works."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from calad_runtime.backends.native import LIBRARY, Core, Native
from calad_runtime.backends.onnx_runtime import CudaProvider, OnnxRuntime
from calad_runtime.backends.tensorrt import open_tensorrt
from calad_runtime.errors import BackendError, GpuMemoryError, InputError
from calad_runtime.model.graph import Backend
from calad_runtime.model.memory import smaller
from calad_runtime.model.onnx_file import ModelFile

GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = (*GPU_BACKENDS, "native", "cpu")  # best first
# Opening a GPU takes seconds, and building its engine far longer. The C core scores this many
# values in about two.
LEAST_GPU_CELLS = 50_000_000
DOES_NOT_PAY = "For live data, or so few rows, the CPU is quicker."
Made = TypeVar("Made")


def open_backend(
    name: str,
    model: ModelFile,
    path: Path | None,
    threads: int,
    gpu: int = 0,
    rows: int | None = None,
) -> tuple[Backend, dict[str, str]]:
    """The backend, and why each better one was passed over. `path` is where `model` lies."""
    if name not in ("auto", *BACKENDS):
        raise InputError(
            f"There is no backend {name!r}. Choose from: auto, cpu, native, cuda, tensorrt."
        )
    if threads < 1:
        raise InputError(f"threads is {threads}. Choose 1 or more.")
    if gpu < 0:
        raise InputError(f"gpu is {gpu}. GPUs count from 0.")
    if name != "auto":
        return _open(name, model, path, threads, gpu), {}
    has_core = model.native is not None and LIBRARY.exists()
    least_rows = LEAST_GPU_CELLS / len(model.spec.channels) if has_core else 2
    is_small = rows is not None and rows < least_rows
    passed_over = dict.fromkeys(GPU_BACKENDS, DOES_NOT_PAY) if is_small else {}
    for candidate in sorted(BACKENDS, key=lambda own: own in passed_over):
        try:
            opened = _open(candidate, model, path, threads, gpu)
            return opened, {k: why for k, why in passed_over.items() if k != candidate}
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


def passes_natively(model: ModelFile) -> bool:
    try:
        _tested(Native(model), model).close()
    except BackendError:
        return False
    return True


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


def _open(name: str, model: ModelFile, path: Path | None, threads: int, gpu: int) -> Backend:
    if name == "tensorrt":
        return within_memory(lambda own: open_tensorrt(own, path, gpu), model)
    if name == "cuda":
        return within_memory(lambda own: _tested(CudaProvider(own, threads, gpu), own), model)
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
