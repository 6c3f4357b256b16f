"""The CUDA calls that we need, each with its return code checked."""

from __future__ import annotations

import ctypes
import functools
import importlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from calad_runtime.errors import BackendError, GpuMemoryError

OUT_OF_MEMORY = (
    "The GPU is out of memory. Free some, or export with a smaller --gpu-memory or --max-streams."
)
LACKS_MEMORY = re.compile(
    r"(?i)out ?of ?memory|fail\w* to allocate|alloc_failed|insufficient memory"
    r"|smaller than requested bytes"  # ONNX Runtime's arena, at its limit
)
ADVICE = {
    "cudaErrorMemoryAllocation": OUT_OF_MEMORY,
    "cudaErrorInsufficientDriver": "The NVIDIA driver is absent or too old for this cuda-bindings. "
    "Update the driver, or install the cuda-bindings major version that it supports.",
    "cudaErrorNoDevice": "There is no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES.",
}


@functools.cache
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


@contextmanager
def keeping_context() -> Iterator[None]:
    """The thread is on the same GPU afterwards, whichever a library chooses meanwhile."""
    driver, before = _driver(), ctypes.c_void_p()
    is_known = driver is not None and not driver.cuCtxGetCurrent(ctypes.byref(before))
    try:
        yield
    finally:
        if driver and is_known:
            driver.cuCtxSetCurrent(before)


class Cuda:
    """One of the visible GPUs. Its calls belong inside `chosen`."""

    def __init__(self, number: int = 0) -> None:
        try:
            self._runtime = importlib.import_module("cuda.bindings.runtime")
        except ImportError as error:
            raise BackendError(
                "cuda-bindings is not installed. Run: pip install cuda-bindings"
            ) from error
        if not (count := self.call("cudaGetDeviceCount")):
            raise BackendError(ADVICE["cudaErrorNoDevice"])
        if number >= count:
            raise BackendError(f"There is no GPU {number}: CUDA shows {count}, counted from 0.")
        self._number, gpu = number, self.call("cudaGetDeviceProperties", number)
        self.gpu = f"{gpu.name.rstrip(bytes(1)).decode()} (SM {gpu.major}.{gpu.minor})"
        self.capability = gpu.major, gpu.minor
        kinds = self._runtime.cudaMemcpyKind
        self.to_device, self.to_host = kinds.cudaMemcpyHostToDevice, kinds.cudaMemcpyDeviceToHost

    @contextmanager
    def chosen(self) -> Iterator[None]:
        """Each thread has a current GPU, and the host program's may be another."""
        if self.call("cudaGetDevice") == self._number:
            yield
            return
        with keeping_context():  # setting the former GPU again would open it, used or not
            self.call("cudaSetDevice", self._number)
            yield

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
