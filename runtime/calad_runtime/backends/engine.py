"""Builds TensorRT engines, and keeps them beside the model. An engine fits only its own GPU."""

from __future__ import annotations

import functools
import glob
import hashlib
import importlib
import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from calad_runtime.backends.cuda import LACKS_MEMORY, OUT_OF_MEMORY, Cuda
from calad_runtime.errors import BackendError, GpuMemoryError
from calad_runtime.model.files import write_bytes
from calad_runtime.model.graph import INPUT
from calad_runtime.model.memory import needed_bytes
from calad_runtime.model.onnx_file import ModelFile

INSTALL = (
    "TensorRT is not installed. For most GPUs run: pip install tensorrt cuda-bindings\n"
    "For an RTX 30, 40 or 50 card this is smaller: pip install tensorrt-rtx cuda-bindings\n"
    "On a Jetson, use the one that JetPack brings: python3 -m venv --system-site-packages"
)

RECIPE = 3  # of `build_engine`; a change makes the cached engines stale
CREATE_CONTEXT = "create a context"  # which is when it reserves its memory
_LOGGER_LOCK = threading.Lock()
RTX_CAPABILITIES = {(8, 0), (8, 6), (8, 9), (12, 0), (12, 1)}  # that its default engine serves


def import_tensorrt() -> Any:
    """Classic TensorRT if it is there, else TensorRT-RTX."""
    broken = []
    for name in ("tensorrt", "tensorrt_rtx"):
        try:
            trt = importlib.import_module(name)
        except (ImportError, OSError) as error:
            if getattr(error, "name", None) != name:
                broken.append(f"{name} is there but does not import: {error}")
            continue
        if name == "tensorrt" and tuple(map(int, trt.__version__.split(".")[:2])) < (10, 3):
            raise BackendError(f"TensorRT {trt.__version__} is too old. Install 10.3 or newer.")
        return trt
    raise BackendError("\n".join([*broken, INSTALL]))


def check_fit(trt: Any, cuda: Cuda) -> None:
    if trt.__name__ == "tensorrt_rtx" and cuda.capability not in RTX_CAPABILITIES:
        raise BackendError(
            f"TensorRT-RTX does not serve the {cuda.gpu}. Run: pip install tensorrt cuda-bindings"
        )


def new_logger(trt: Any) -> Any:
    """TensorRT fails by returning None, and tells only its logger why.

    It keeps the first logger that it is given, so a process has only one. This clears it.
    """
    with _LOGGER_LOCK:
        logger = _logger_of(trt)
    logger.errors, logger.activation_bytes = [], 0
    return logger


@functools.lru_cache(2)  # classic and RTX
def _logger_of(trt: Any) -> Any:
    class Logger(trt.ILogger):  # type: ignore[misc]
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.errors: list[str] = []
            self.activation_bytes = 0

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.Logger.ERROR):
                self.errors = [*self.errors[-2:], message]
            elif found := re.search(r"Total Activation Memory: (\d+)", message):
                self.activation_bytes = int(found[1])

    return Logger()


def demand(result: Any, what: str, logger: Any) -> Any:
    if result is None or result is False:
        cause, logger.errors = " ".join(logger.errors) or "It gave no reason.", []
        if what == CREATE_CONTEXT or LACKS_MEMORY.search(cause):
            raise GpuMemoryError(f"TensorRT could not {what}. {cause} {OUT_OF_MEMORY}")
        raise BackendError(f"TensorRT could not {what}. {cause} Run `calad-runtime verify`.")
    return result


def build_engine(
    trt: Any, model: ModelFile, logger: Any = None, *, is_fixed: bool = False
) -> bytes:
    """With `is_fixed`, it takes only the profile's largest shape."""
    logger = logger or new_logger(trt)
    try:
        builder = trt.Builder(logger)
    except (TypeError, RuntimeError) as error:  # classic TensorRT, without a GPU
        raise BackendError(
            f"TensorRT cannot start: {' '.join(logger.errors) or error}. Build on the GPU."
        ) from error
    flags = 1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)
    network = demand(builder.create_network(flags), "create a network", logger)
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(model.data):
        causes = " ".join(str(parser.get_error(i)) for i in range(parser.num_errors))
        raise BackendError(
            f"TensorRT {trt.__version__} cannot read the model: {causes} Upgrade it."
        )
    config = builder.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)
    workspace_bytes = needed_bytes(model.spec, model.profile)
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace_bytes)
    window, channels = model.spec.window, len(model.spec.channels)
    largest = (model.profile.streams, window + model.profile.windows - 1, channels)
    profile = builder.create_optimization_profile()
    smallest = largest if is_fixed else (1, window, channels)
    profile.set_shape(INPUT, smallest, largest, largest)  # tuned for batches
    demand(config.add_optimization_profile(profile) >= 0, "use the profile", logger)
    return bytes(
        demand(builder.build_serialized_network(network, config), "build the engine", logger)
    )


class EngineCache:
    """Plain plans, named by model, by all else that they depend on, and by their own content."""

    def __init__(self, path: Path, model: ModelFile, trt: Any, gpu: str) -> None:
        key = _digest(
            repr(
                (model.checksum, model.profile, trt.__name__, trt.__version__, gpu, RECIPE)
            ).encode()
        )
        self._folder, self._stem = path.parent, path.stem
        self._of_model = f"{path.stem}.{model.checksum[:12]}-"
        self._prefix = f"{self._of_model}{key}-"
        self.kernels = self._folder / f"{self._of_model}{key}.kernels"  # TensorRT-RTX's
        self._refusal = self.kernels.with_suffix(".refused")

    def refusal(self) -> str | None:
        """Why the engine that was built last is of no use."""
        with suppress(OSError):
            return self._refusal.read_text("utf-8", "replace")
        return None

    def refuse(self, why: str) -> None:
        with suppress(OSError):  # then it is built again
            write_bytes(self._refusal, why.encode())

    def load(self) -> bytes | None:
        for path in self._engines():
            if path.name.startswith(self._prefix):
                with suppress(OSError):
                    if path == self._path(plan := path.read_bytes()):
                        return plan
        return None

    def store(self, plan: bytes) -> Path:
        """Keep `plan`, in place of its forerunners and of the engines of earlier models."""
        # Listed first, so that of two processes, neither removes what the other writes later.
        outdated = [
            p
            for p in self._engines()
            if p.name.startswith(self._prefix) or not p.name.startswith(self._of_model)
        ]
        write_bytes(kept := self._path(plan), plan)
        self._refusal.unlink(missing_ok=True)
        for path in outdated:
            if path != kept:
                path.unlink(missing_ok=True)
                if not path.name.startswith(self._of_model):
                    path.with_name(f"{path.name.rpartition('-')[0]}.kernels").unlink(
                        missing_ok=True
                    )
        return kept

    def _engines(self) -> list[Path]:
        return sorted(
            self._folder.glob(f"{glob.escape(self._stem)}.{'-'.join(['?' * 12] * 3)}.engine")
        )

    def _path(self, plan: bytes) -> Path:
        return self._folder / f"{self._prefix}{_digest(plan)}.engine"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def forget_refusals(path: Path) -> None:
    """Of the model at `path`, so that its engine is built again."""
    for own in path.parent.glob(f"{glob.escape(path.stem)}.*.refused"):
        with suppress(OSError):
            own.unlink()
