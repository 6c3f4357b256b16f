"""Opens a backend by name, or the best that works."""

from __future__ import annotations

from pathlib import Path

from calad_runtime.backends.interface import Backend
from calad_runtime.backends.native import Core, Native
from calad_runtime.backends.onnx_runtime import OnnxRuntime
from calad_runtime.backends.tensorrt import open_tensorrt
from calad_runtime.errors import BackendError, InputError
from calad_runtime.model_file import ModelFile

BACKENDS = ("tensorrt", "cuda", "native", "cpu")  # best first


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


def _open(name: str, model: ModelFile, path: Path | None, threads: int) -> Backend:
    if name == "tensorrt":
        return open_tensorrt(model, path)
    if name == "native":
        model.self_test.check(native := Native(model, threads), model.spec, model.precision)
        return native
    backend = OnnxRuntime(
        model.data, threads=threads, gpu_profile=model.profile if name == "cuda" else None
    )
    if name == "cuda":
        model.self_test.check(backend, model.spec, model.precision)
    return backend
