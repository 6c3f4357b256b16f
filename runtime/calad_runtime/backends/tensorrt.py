"""Runs a TensorRT engine on its own CUDA stream, through pinned buffers that it reuses."""

from __future__ import annotations

import ctypes
import math
import threading
import warnings
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.backends.cuda import Cuda
from calad_runtime.backends.engine import (
    EngineCache,
    build_engine,
    demand,
    import_tensorrt,
    new_logger,
)
from calad_runtime.backends.interface import INPUT, Outputs, Singles
from calad_runtime.errors import BackendError
from calad_runtime.model_file import ModelFile

DTYPES: dict[str, Any] = dict.fromkeys((INPUT, *Outputs._fields), np.float32) | {"label": np.int32}


def open_tensorrt(model: ModelFile, path: Path | None) -> TensorRT:
    """Use the cached engine, or build one. Either must pass the model's self-test."""
    cuda, trt = Cuda(), import_tensorrt()
    cache = EngineCache(path, model, trt, cuda.gpu) if path else None
    if cache and (plan := cache.load()):
        with suppress(BackendError):  # it is rebuilt below, where a lasting fault shows again
            return TensorRT(trt, cuda, plan, model)
    plan = build_engine(trt, model)
    backend = TensorRT(trt, cuda, plan, model)
    try:
        if cache:
            cache.store(plan)
    except OSError as error:
        warnings.warn(
            f"The engine cannot be cached, so every start builds it again: {error}", stacklevel=2
        )
    return backend


class Buffer:
    """Device memory and its pinned twin on the host. It grows, and never shrinks."""

    def __init__(self, cuda: Cuda, dtype: Any) -> None:
        self._cuda, self._dtype, self._bytes = cuda, np.dtype(dtype), 0
        self._allocations = ExitStack()
        self.device = self.host = 0

    def view(self, shape: tuple[int, ...]) -> NDArray[Any]:
        needed_bytes = math.prod(shape) * self._dtype.itemsize
        if needed_bytes > self._bytes:
            self.free()
            self.device = self._cuda.call("cudaMalloc", needed_bytes)
            self._allocations.callback(self._cuda.call, "cudaFree", self.device)
            self.host = self._cuda.call("cudaMallocHost", needed_bytes)
            self._allocations.callback(self._cuda.call, "cudaFreeHost", self.host)
            self._bytes = needed_bytes
        memory = (ctypes.c_byte * needed_bytes).from_address(self.host)
        return np.ndarray(shape, self._dtype, memory)

    def free(self) -> None:
        self._bytes = 0
        self._allocations.close()


class TensorRT:
    name = "tensorrt"

    def __init__(self, trt: Any, cuda: Cuda, plan: bytes, model: ModelFile) -> None:
        self.profile = model.profile
        self.batch_windows = model.profile.streams * model.profile.windows
        self._cuda, self._lock, self._logger = cuda, threading.Lock(), new_logger(trt)
        self._objects: list[Any] = [self._logger]  # each must outlive those after it
        self._buffers = {name: Buffer(cuda, dtype) for name, dtype in DTYPES.items()}
        resources = ExitStack()
        self._release = weakref.finalize(self, resources.close)
        try:
            resources.callback(_release_last_first, self._objects)
            self._load(trt, plan)
            self._stream = cuda.call("cudaStreamCreate")
            resources.callback(cuda.call, "cudaStreamDestroy", self._stream)
            for buffer in self._buffers.values():
                resources.callback(buffer.free)
            model.self_test.check(self, model.spec, model.precision)
        except BaseException:
            with suppress(BackendError):  # the first failure is the one to report
                self.close()
            raise

    def _load(self, trt: Any, plan: bytes) -> None:
        objects, logger = self._objects, self._logger
        objects.append(trt.Runtime(logger))
        objects.append(demand(objects[-1].deserialize_cuda_engine(plan), "load the engine", logger))
        engine = objects[-1]
        names = [engine.get_tensor_name(i) for i in range(engine.num_io_tensors)]
        if {name: trt.nptype(engine.get_tensor_dtype(name)) for name in names} != DTYPES:
            raise BackendError("The engine's tensors are not the model's. Export the model again.")
        objects.append(demand(engine.create_execution_context(), "create a context", logger))

    def run(self, series: Singles) -> Outputs:
        with self._lock:
            if not self._release.alive:
                raise BackendError("The detector is closed. Load the model again.")
            context, cuda, logger = self._objects[-1], self._cuda, self._logger
            demand(
                context.set_input_shape(INPUT, series.shape), f"take shape {series.shape}", logger
            )
            views = {}
            for name, buffer in self._buffers.items():
                shape = tuple(context.get_tensor_shape(name))
                demand(min(shape) > 0, f"tell the shape of {name}", logger)
                views[name] = buffer.view(shape)
                demand(context.set_tensor_address(name, buffer.device), f"bind {name}", logger)
            views[INPUT][:] = series
            try:
                buffer = self._buffers[INPUT]
                cuda.call(
                    "cudaMemcpyAsync",
                    buffer.device,
                    buffer.host,
                    views[INPUT].nbytes,
                    cuda.to_device,
                    self._stream,
                )
                demand(context.execute_async_v3(int(self._stream)), "launch the engine", logger)
                for name in Outputs._fields:
                    buffer = self._buffers[name]
                    cuda.call(
                        "cudaMemcpyAsync",
                        buffer.host,
                        buffer.device,
                        views[name].nbytes,
                        cuda.to_host,
                        self._stream,
                    )
            finally:  # also after a failure: no buffer may be freed under a copy
                cuda.call("cudaStreamSynchronize", self._stream)
            return Outputs(*(views[name].copy() for name in Outputs._fields))

    def close(self) -> None:
        with self._lock:
            self._release()


def _release_last_first(objects: list[Any]) -> None:
    while objects:
        objects.pop()
