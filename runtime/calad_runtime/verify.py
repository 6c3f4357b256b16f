"""Is all well on this machine? What is installed, and how each backend does on a model."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from importlib import metadata
from pathlib import Path

import numpy as np

from calad_runtime.backends import native
from calad_runtime.backends.choice import BACKENDS, open_backend
from calad_runtime.backends.cuda import Cuda, require_driver
from calad_runtime.backends.interface import Backend, Singles
from calad_runtime.errors import BackendError
from calad_runtime.model_file import ModelFile, onnx_path, read_model

PACKAGES = (
    "numpy",
    "onnxruntime",
    "onnxruntime-gpu",
    "tensorrt",
    "tensorrt-cu12",
    "tensorrt-cu13",
    "tensorrt-rtx",
    "cuda-bindings",
)
TIMING_S = 0.3


def verify(model: Path | None, say: Callable[[str], None]) -> bool:
    """False if something is wrong. A machine without a GPU is not wrong for that."""
    found = read_model(model) if model else None
    installed = {name: version for name in PACKAGES if (version := _version(name))}
    say("Installed: " + ", ".join(f"{name} {version}" for name, version in installed.items()))
    gpu, driver = _find_gpu(installed)
    say(f"GPU: {gpu}")
    problems = _conflicts(installed, driver)
    if model and found:
        say(
            f"Model: {onnx_path(model)}, {len(found.spec.channels)} channels, window "
            f"{found.spec.window}, {found.precision}"
        )
        has_trt = any(name.startswith("tensorrt") for name in installed)
        has_ort = any(name.startswith("onnxruntime") for name in installed)
        expected = {
            "tensorrt": driver and has_trt,
            "cuda": driver and "onnxruntime-gpu" in installed,
            "native": found.native is not None and native.LIBRARY.exists(),
            "cpu": has_ort,
        }
        usable = []
        for name in BACKENDS:
            try:
                with closing(open_backend(name, found, onnx_path(model), 1)[0]) as backend:
                    say(f"{name}: {_measure(backend, found)}")
                usable.append(name)
            except BackendError as error:
                say(f"{name}: not usable. {error}")
                problems += (
                    [f"The {name} backend is installed and fails; see above."]
                    if expected[name]
                    else []
                )
        problems += [] if usable else ["No backend can run the model."]
        verdict = f'All is well. backend="auto" takes {"".join(usable[:1])}.'
    else:
        verdict = (
            "The installation shows no conflict. No backend was tested: give a model for that."
        )
    for problem in problems:
        say(f"Problem: {problem}")
    if not problems:
        say(verdict)
    return not problems


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _find_gpu(installed: dict[str, str]) -> tuple[str, int]:
    """A description, and the newest CUDA that the driver serves; 0 without one."""
    try:
        driver = require_driver()
    except BackendError as error:
        return f"none. {error}", 0
    try:
        name = Cuda().gpu if "cuda-bindings" in installed else "present"
    except BackendError as error:
        name = f"present ({error})"
    return f"{name}, driver for CUDA {driver // 1000}.{driver % 1000 // 10}", driver


def _conflicts(installed: dict[str, str], driver: int) -> list[str]:
    problems = []
    if {"onnxruntime", "onnxruntime-gpu"} <= set(installed):
        problems.append(
            "onnxruntime and onnxruntime-gpu overwrite each other. "
            "Uninstall both, then install one."
        )
    if not native.LIBRARY.exists() and not any(
        name.startswith(("onnxruntime", "tensorrt")) for name in installed
    ):
        problems.append("No backend is installed. Run: pip install onnxruntime")
    wanted = max(
        int(installed.get("cuda-bindings", "0").split(".")[0]), 13 * ("tensorrt-cu13" in installed)
    )
    if 0 < (served := driver // 1000) < wanted:
        problems.append(
            "The driver is too old: "
            f"it serves CUDA {served}, and the packages want {wanted}. Update "
            f'it, or run: pip install "cuda-bindings=={served}.*" tensorrt-cu{served}'
        )
    return problems


def _measure(backend: Backend, model: ModelFile) -> str:
    deviation = model.self_test.check(backend, model.spec, model.precision)
    windows = backend.profile.windows
    streams = max(1, min(backend.profile.streams, backend.batch_windows // windows))
    one, batch = (
        model.self_test.tile(*shape, model.spec.window)[0] for shape in ((1, 1), (streams, windows))
    )
    return (
        f"within {deviation:.3%} of the CPU results stored at export; one window in "
        f"{_median_s(backend, one) * 1e6:,.0f} us; "
        f"{streams * windows / _median_s(backend, batch):,.0f} windows/s in batches"
    )


def _median_s(backend: Backend, series: Singles) -> float:
    marks_s = [time.perf_counter()]
    while len(marks_s) < 5 or marks_s[-1] - marks_s[0] < TIMING_S:
        backend.run(series)
        marks_s.append(time.perf_counter())
    return float(np.median(np.diff(marks_s)))
