"""Runs a TensorRT engine: large calls with their copies overlapped, small ones as a CUDA graph."""

from __future__ import annotations

import threading
import warnings
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.backends.cuda import Cuda
from calad_runtime.backends.engine import (
    CREATE_CONTEXT,
    EngineCache,
    build_engine,
    check_fit,
    demand,
    import_tensorrt,
    new_logger,
)
from calad_runtime.backends.lanes import DTYPES, Buffer, Lane
from calad_runtime.errors import BackendError, GpuMemoryError
from calad_runtime.model.files import write_bytes
from calad_runtime.model.graph import INPUT, Outputs, Profile, Singles
from calad_runtime.model.memory import LANES
from calad_runtime.model.onnx_file import ModelFile

__all__ = ["DTYPES", "Buffer", "TensorRT", "open_tensorrt"]
MOST_CAPTURED_WINDOWS = 1024  # in a larger call, launching the kernels hardly counts
CAPTURE_AT_CALL = 3  # of one shape in a row; TensorRT must have run it before


def open_tensorrt(model: ModelFile, path: Path | None) -> TensorRT:
    """Use the cached engine, or build one. Either must pass the model's self-test."""
    cuda, trt = Cuda(), import_tensorrt()
    check_fit(trt, cuda)
    cache = EngineCache(path, model, trt, cuda.gpu) if path else None
    if cache and (plan := cache.load()):
        try:
            return TensorRT(trt, cuda, plan, model, cache)
        except GpuMemoryError:
            raise
        except BackendError:
            pass  # it is rebuilt below, where a lasting fault shows again
    plan = build_engine(trt, model)
    backend = TensorRT(trt, cuda, plan, model, cache)
    try:
        if cache:
            cache.store(plan)
    except OSError as error:
        warnings.warn(
            f"The engine cannot be cached, so every start builds it again: {error}", stacklevel=2
        )
    return backend


class TensorRT:
    name = "tensorrt"

    def __init__(
        self, trt: Any, cuda: Cuda, plan: bytes, model: ModelFile, cache: EngineCache | None = None
    ) -> None:
        self._lane_streams = model.profile.streams
        self.profile = Profile(min(LANES * model.profile.streams, 65536), model.profile.windows)
        self.batch_windows = self.profile.streams * self.profile.windows
        self._cuda, self._lock, self._logger = cuda, threading.Lock(), new_logger(trt)
        self._objects: list[Any] = [self._logger]  # each must outlive those after it
        self._kernel_file = cache.kernels if cache and trt.__name__ == "tensorrt_rtx" else None
        self._shape: tuple[int, ...] = ()
        self._calls = 0  # of that shape
        self._graph, self._can_capture = ExitStack(), True
        self._launchable: Any = None
        resources = ExitStack()
        self._release = weakref.finalize(self, resources.close)
        try:
            resources.callback(_release_last_first, self._objects)
            self._load(trt, plan)
            self._stream = cuda.new_stream()
            resources.callback(cuda.call, "cudaStreamDestroy", self._stream)
            self._lanes = [Lane(cuda, resources) for _ in range(LANES)]
            resources.push(self._graph)
            model.self_test.check(self, model.spec, model.precision)
            self._keep_kernels()
        except BaseException:
            with suppress(BackendError):  # the first failure is the one to report
                self._release()
            raise

    def run(self, series: Singles) -> Outputs:
        with self._lock:
            if not self._release.alive:
                raise BackendError("The detector is closed. Load the model again.")
            if series.shape != self._shape:
                self._graph.close()  # it is void once the context changes
                self._shape, self._calls, self._launchable = series.shape, 0, None
            self._calls += 1
            return self._alone(series) if len(series) <= self._lane_streams else self._many(series)

    def close(self) -> None:
        with self._lock:
            if self._release.alive:
                self._keep_kernels()
            self._release()

    def _load(self, trt: Any, plan: bytes) -> None:
        objects, logger = self._objects, self._logger
        objects.append(trt.Runtime(logger))
        objects.append(demand(objects[-1].deserialize_cuda_engine(plan), "load the engine", logger))
        engine = objects[-1]
        names = [engine.get_tensor_name(i) for i in range(engine.num_io_tensors)]
        if {name: trt.nptype(engine.get_tensor_dtype(name)) for name in names} != DTYPES:
            raise BackendError("The engine's tensors are not the model's. Export the model again.")
        settings = [self._rtx_settings(trt, engine)] if trt.__name__ == "tensorrt_rtx" else []
        objects.append(demand(engine.create_execution_context(*settings), CREATE_CONTEXT, logger))

    def _rtx_settings(self, trt: Any, engine: Any) -> Any:
        """It compiles kernels on the device. Eagerly, so the self-test checks those that serve."""
        config = demand(engine.create_runtime_config(), "configure the runtime", self._logger)
        eager = trt.DynamicShapesKernelSpecializationStrategy.EAGER
        config.dynamic_shapes_kernel_specialization_strategy = eager
        kernels = demand(config.create_runtime_cache(), "create a kernel cache", self._logger)
        if self._kernel_file:
            with suppress(OSError):  # it refuses a stale file itself, and compiles again
                kernels.deserialize(self._kernel_file.read_bytes())
        demand(config.set_runtime_cache(kernels), "use its kernel cache", self._logger)
        self._objects += [kernels, config]
        return config

    def _keep_kernels(self) -> None:
        if self._kernel_file and (data := self._objects[-3].serialize()) is not None:
            with suppress(OSError):  # the engine's cache warns of a read-only folder
                write_bytes(self._kernel_file, bytes(data))

    def _bind(self, lane: Lane, shape: tuple[int, ...]) -> None:
        context, logger = self._objects[-1], self._logger
        demand(context.set_input_shape(INPUT, shape), f"take shape {shape}", logger)
        for name, buffer in lane.buffers.items():
            own = tuple(context.get_tensor_shape(name))
            demand(min(own) > 0, f"tell the shape of {name}", logger)
            lane.views[name] = buffer.view(own)
            demand(context.set_tensor_address(name, buffer.device), f"bind {name}", logger)

    def _launch(self) -> None:
        is_launched = self._objects[-1].execute_async_v3(int(self._stream))
        demand(is_launched, "launch the engine", self._logger)

    def _alone(self, series: Singles) -> Outputs:
        lane, cuda = self._lanes[0], self._cuda

        def enqueue() -> None:
            lane.copy_in(self._stream)
            self._launch()
            lane.copy_out(self._stream)

        if self._launchable is None:
            self._bind(lane, series.shape)
            is_small = lane.views["score"].size <= MOST_CAPTURED_WINDOWS
            if self._calls == CAPTURE_AT_CALL and is_small and self._can_capture:
                try:
                    self._launchable = cuda.capture(self._stream, enqueue)
                    self._graph.callback(cuda.call, "cudaGraphExecDestroy", self._launchable)
                except BackendError:  # not every engine allows it; the results are the same
                    self._can_capture = False
        lane.views[INPUT][:] = series
        try:
            if self._launchable is None:
                enqueue()
            else:
                cuda.call("cudaGraphLaunch", self._launchable, self._stream)
        finally:  # also after a failure: no buffer may be freed under a copy
            cuda.call("cudaStreamSynchronize", self._stream)
        return Outputs(*(lane.views[name].copy() for name in Outputs._fields))

    def _many(self, series: Singles) -> Outputs:
        """The parts compute one after another, while the others are copied."""
        if len(series) > self.profile.streams:
            raise BackendError(f"TensorRT could not take shape {series.shape}: see its profile.")
        parts = np.array_split(series, -(-len(series) // self._lane_streams))
        lanes = self._lanes[: len(parts)]
        with ExitStack() as pending:
            for stream in (self._stream, *(lane.stream for lane in lanes)):
                pending.callback(self._cuda.call, "cudaStreamSynchronize", stream)
            for lane, part in zip(lanes, parts, strict=True):
                self._bind(lane, part.shape)
                lane.views[INPUT][:] = part
                lane.copy_in(lane.stream)
                lane.hand_over(lane.stream, self._stream)
                self._launch()
                lane.hand_over(self._stream, lane.stream)
                lane.copy_out(lane.stream)
        return Outputs(
            *(np.concatenate([lane.views[name] for lane in lanes]) for name in Outputs._fields)
        )


def _release_last_first(objects: list[Any]) -> None:
    while objects:
        objects.pop()
