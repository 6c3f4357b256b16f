"""Is all well on this machine? What is installed, and how each backend does on a model."""

from __future__ import annotations

import platform
import re
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime import __version__
from calad_runtime.backends import native
from calad_runtime.backends.choice import BACKENDS, GPU_BACKENDS, open_backend
from calad_runtime.backends.cuda import Cuda, require_driver
from calad_runtime.backends.engine import forget_refusals
from calad_runtime.cli.speed import as_table, time_backends
from calad_runtime.engines.rule import MOST_LEARNT
from calad_runtime.errors import BackendError, InputError
from calad_runtime.model.graph import Backend, Singles
from calad_runtime.model.onnx_file import ModelFile, onnx_path, read_model
from calad_runtime.model.spec import Choices

PACKAGES = (
    "numpy",
    "onnxruntime",
    "onnxruntime-gpu",
    "tensorrt",
    "tensorrt-cu12",
    "tensorrt-cu13",
    "tensorrt-rtx",
    "tensorrt-rtx-cu13",
    "cuda-bindings",
    "torch",
)
LEARNS = (
    f"Its limits learn on the device, up to {MOST_LEARNT:g} times the trained ones. An event's "
    "`learnt` says how far; --threshold fixed switches that off."
)
FOR_LARGE = " for large input, and the CPU for live data"
TIMING_S = 0.3
# The first release on PyPI that is built for CUDA 13.
FOR_CUDA_13 = {
    "cuda-bindings": (13,),
    "onnxruntime-gpu": (1, 27),
    "tensorrt": (10, 13, 2),
    "tensorrt-cu13": (0,),
    "tensorrt-rtx-cu13": (0,),
    "torch": (2, 11),
}
FOR_CUDA_12 = (
    "Update it to r580 or later. Or make a new environment with the CUDA 12 recipe of "
    'docs/deployment.md: "onnxruntime-gpu[cuda,cudnn]<1.27" "cuda-bindings==12.*" tensorrt-cu12, '
    'and for training "torch<2.11". To mend this one, first run: pip uninstall {}'
)
ON_JETSON = (
    "On a Jetson, TensorRT must be JetPack's own. Make the environment with "
    '--system-site-packages, and run: pip install "cuda-bindings==12.*"'
)
TEGRA = Path("/etc/nv_tegra_release")


def verify(
    model: Path | None, say: Callable[[str], None], *, speed: bool = False, gpu: int = 0
) -> bool:
    """False if something is wrong. A machine without a GPU is not wrong for that."""
    found = examine(model, speed=speed, gpu=gpu)
    say("Installed: " + ", ".join(f"{name} {own}" for name, own in found["installed"].items()))
    say(f"GPU: {found['gpu']}")
    if model and (facts := found["model"]):
        say(
            f"Model: {onnx_path(model)}, {facts['channels']} channels, window {facts['window']}, "
            f"{facts['precision']}"
        )
        say(LEARNS if facts["learns"] else "Its limits do not learn.")
    for name, own in found["backends"].items():
        say(f"{name}: {_described(own)}")
    if found.get("speed"):
        say("\n".join(["", *as_table(found["speed"]), ""]))
    for problem in found["problems"]:
        say(f"Problem: {problem}")
    if not found["problems"]:
        where = FOR_LARGE * (found["auto"] in GPU_BACKENDS)
        say(
            f'All is well. backend="auto" takes {found["auto"]}{where}.'
            if model
            else "The installation shows no conflict. No backend was tested: give a model for that."
        )
    return not found["problems"]


def examine(path: Path | None, *, speed: bool = False, gpu: int = 0) -> dict[str, Any]:
    """The report, as JSON. It holds no data and no channel's name."""
    if speed and not path:
        raise InputError("--speed needs a model. Give its folder, or its .onnx file.")
    model = read_model(path) if path else None
    if path:
        forget_refusals(onnx_path(path))
    installed = {name: version for name in PACKAGES if (version := _version(name))}
    about_gpu, driver = _find_gpu(installed, gpu)
    problems = _conflicts(installed, driver)
    backends = {name: _try(name, model, path, gpu) for name in BACKENDS} if model and path else {}
    usable = [name for name, own in backends.items() if "error" not in own]
    if model:
        expected = {
            "tensorrt": driver and any(name.startswith("tensorrt") for name in installed),
            "cuda": driver and "onnxruntime-gpu" in installed,
            "native": model.native is not None and native.LIBRARY.exists(),
            "cpu": any(name.startswith("onnxruntime") for name in installed),
        }
        problems += [
            f"The {name} backend is installed and fails; see above."
            for name in BACKENDS
            if expected[name] and name not in usable
        ]
        problems += [] if usable else ["No backend can run the model."]
    on_cpu = [backends[name]["windows_per_s"] for name in usable if name not in GPU_BACKENDS]
    for name in usable if on_cpu else ():
        backends[name]["times_one_cpu_core"] = round(
            backends[name]["windows_per_s"] / max(on_cpu), 2
        )
    timed = time_backends(path, model, usable, gpu) if speed and path and model else []
    problems += [
        f"The {name} backend's scores differ from those of {usable[-1]}."
        for name in dict.fromkeys(own["backend"] for own in timed if not own["agrees"])
    ]
    return {
        "report_version": 1,
        "calad": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "installed": installed,
        "gpu": about_gpu,
        "model": model and _facts(model),
        "backends": backends,
        "auto": next(iter(usable), None),
        "problems": problems,
        **({"speed": timed} if speed else {}),
    }


def _facts(model: ModelFile) -> dict[str, Any]:
    return {
        "format_version": model.format_version,
        "channels": len(model.spec.channels),
        "window": model.spec.window,
        "precision": model.precision,
        "learns": bool(model.spec.watched) and (model.spec.saved or Choices()).threshold == "auto",
        "profile": asdict(model.profile),
        "gpu_memory_mb": model.gpu_memory_mb,
    }


def _try(name: str, model: ModelFile, path: Path, gpu: int) -> dict[str, Any]:
    try:
        with closing(open_backend(name, model, onnx_path(path), 1, gpu)[0]) as backend:
            return _measure(backend, model)
    except BackendError as error:
        return {"error": str(error)}


def _described(backend: dict[str, Any]) -> str:
    if "error" in backend:
        return f"not usable. {backend['error']}"
    ratio: float = backend.get("times_one_cpu_core", 1)
    return (
        f"within {backend['deviation']:.3%} of the CPU results stored at export; one window in "
        f"{backend['one_window_us']:,.0f} us; {backend['windows_per_s']:,.0f} windows/s in batches"
        + f", {ratio:g} times one core's best" * (ratio != 1)
        + f"; CUDA graphs: {backend['graphs']}" * bool(backend["graphs"])
    )


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _find_gpu(installed: dict[str, str], gpu: int) -> tuple[str, int]:
    """A description, and the newest CUDA that the driver serves; 0 without one."""
    try:
        driver = require_driver()
    except BackendError as error:
        return f"none. {error}", 0
    try:
        name = Cuda(gpu).gpu if "cuda-bindings" in installed else "present"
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
    wants_13 = [
        name for name, first in FOR_CUDA_13.items() if _release(installed.get(name)) >= first
    ]
    if 0 < driver < 13000 and wants_13:
        fix = ON_JETSON if TEGRA.exists() else FOR_CUDA_12.format(" ".join(wants_13))
        problems.append(
            f"The driver is too old: it serves CUDA {driver // 1000}, and CUDA 13 is needed by "
            f"{', '.join(wants_13)}. {fix}"
        )
    return problems


def _release(version: str | None) -> tuple[int, ...]:
    """Empty for a package that is absent, or built for a CPU or for CUDA 12."""
    is_other = version is None or re.search(r"\+(cpu|cu12)", version)
    return () if is_other else tuple(map(int, re.findall(r"\d+", str(version))[:3]))


def _measure(backend: Backend, model: ModelFile) -> dict[str, Any]:
    deviation = model.self_test.check(backend, model.spec, model.precision)
    windows = backend.profile.windows
    streams = max(1, min(backend.profile.streams, backend.batch_windows // windows))
    one, batch = (
        model.self_test.tile(*shape, model.spec.window)[0] for shape in ((1, 1), (streams, windows))
    )
    return {
        "deviation": deviation,
        "one_window_us": round(_median_s(backend, one) * 1e6, 1),
        "batch": [streams, windows],
        "windows_per_s": round(streams * windows / _median_s(backend, batch)),
        "graphs": getattr(backend, "graphs", None),
    }


def _median_s(backend: Backend, series: Singles) -> float:
    marks_s = [time.perf_counter()]
    while len(marks_s) < 5 or marks_s[-1] - marks_s[0] < TIMING_S:
        backend.run(series)
        marks_s.append(time.perf_counter())
    return float(np.median(np.diff(marks_s)))
