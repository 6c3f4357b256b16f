"""The CUDA calls that we need, each with its return code checked."""

from __future__ import annotations

import ctypes
import importlib
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from calad_runtime.errors import BackendError, GpuMemoryError

OUT_OF_MEMORY = (
    "The GPU is out of memory. Free some, or export with a smaller --gpu-memory or --max-streams."
)
LACKS_MEMORY = re.compile(
    r"(?i)out ?of ?memory|fail\w* to allocate|alloc_failed|insufficient memory"
)
ADVICE = {
    "cudaErrorMemoryAllocation": OUT_OF_MEMORY,
    "cudaErrorInsufficientDriver": "The NVIDIA driver is absent or too old for this cuda-bindings. "
    "Update the driver, or install the cuda-bindings major version that it supports.",
    "cudaErrorNoDevice": "There is no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES.",
}


def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None


def has_driver() -> bool:
    return _driver() is not None


def require_driver() -> int:
    """The newest CUDA that the driver serves, as 13000 for 13.0. Needs no package."""
    if (driver := _driver()) is None:
        raise BackendError("There is no NVIDIA driver on this machine, so no GPU can be used.")
    version = ctypes.c_int()
    if code := driver.cuInit(0) or driver.cuDriverGetVersion(ctypes.byref(version)):
        raise BackendError(
            f"The NVIDIA driver finds no usable GPU (error {code}). Check nvidia-smi."
        )
    return version.value


class Cuda:
    """The first visible GPU. CUDA_VISIBLE_DEVICES chooses which that is."""

    def __init__(self) -> None:
        try:
            self._runtime = importlib.import_module("cuda.bindings.runtime")
        except ImportError as error:
            raise BackendError(
                "cuda-bindings is not installed. Run: pip install cuda-bindings"
            ) from error
        if not self.call("cudaGetDeviceCount"):
            raise BackendError(ADVICE["cudaErrorNoDevice"])
        self.call("cudaSetDevice", 0)
        gpu = self.call("cudaGetDeviceProperties", 0)
        self.gpu = f"{gpu.name.rstrip(bytes(1)).decode()} (SM {gpu.major}.{gpu.minor})"
        self.capability = gpu.major, gpu.minor
        kinds = self._runtime.cudaMemcpyKind
        self.to_device, self.to_host = kinds.cudaMemcpyHostToDevice, kinds.cudaMemcpyDeviceToHost

    def call(self, function: str, *arguments: Any) -> Any:
        try:
            code, *values = getattr(self._runtime, function)(*arguments)
        except RuntimeError as error:  # the bindings could not load a library
            raise BackendError(f"{function} failed: {error}") from error
        if code != self._runtime.cudaError_t.cudaSuccess:
            advice = ADVICE.get(code.name, "Run `calad-runtime verify`, and check nvidia-smi.")
            self._runtime.cudaGetLastError()  # or it would be taken for a later call's
            kind = GpuMemoryError if advice == OUT_OF_MEMORY else BackendError
            raise kind(f"{function} failed with {code.name}. {advice}")
        return values[0] if values else None

    def new_stream(self) -> Any:
        """One that never waits for the default stream, which the host program may use."""
        return self.call("cudaStreamCreateWithFlags", self._runtime.cudaStreamNonBlocking)

    def new_event(self) -> Any:
        return self.call("cudaEventCreateWithFlags", self._runtime.cudaEventDisableTiming)

    def capture(self, stream: Any, enqueue: Callable[[], None]) -> Any:
        """What `enqueue` puts on the stream, as a graph to launch. Nothing runs yet."""
        mode = self._runtime.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        self.call("cudaStreamBeginCapture", stream, mode)
        with ExitStack() as stack:
            try:
                enqueue()
            finally:
                graph = self.call("cudaStreamEndCapture", stream)
                stack.callback(self.call, "cudaGraphDestroy", graph)
            return self.call("cudaGraphInstantiate", graph, 0)
