"""Runs a TensorRT engine: large calls with their copies overlapped, small ones as a CUDA graph."""

from __future__ import annotations

import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.backends.batches import fixed_sizes, padded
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
from calad_runtime.backends.lanes import DTYPES, Buffer, Lane, OnLane
from calad_runtime.errors import BackendError, GpuMemoryError, WrongResultsError
from calad_runtime.model.files import write_bytes
from calad_runtime.model.graph import INPUT, Outputs, Profile, Singles
from calad_runtime.model.memory import LANES
from calad_runtime.model.onnx_file import ModelFile

__all__ = ["DTYPES", "Buffer", "TensorRT", "open_tensorrt"]
MOST_CAPTURED_WINDOWS = 1024  # in a larger call, launching the kernels hardly counts
RTX_GRAPHS, OUR_GRAPHS = "by TensorRT-RTX itself", "captured for small calls that repeat"
CAPTURE_AT_CALL = 3  # of one shape in a row; TensorRT must have run it before


def open_tensorrt(model: ModelFile, path: Path | None, gpu: int = 0) -> TensorRT:
    """Use the cached engine, or build one. Either must pass the model's self-test."""
    cuda, trt = Cuda(gpu), import_tensorrt()
    check_fit(trt, cuda)
    cache = EngineCache(path, model, trt, cuda.gpu) if path else None
    if cache and (why := cache.refusal()):
        raise WrongResultsError(f"{why} To build it again, run `calad-runtime verify`.")
    if cache and (plan := cache.load()):
        try:
            return TensorRT(trt, cuda, plan, model, cache)
        except GpuMemoryError:
            raise
        except BackendError:
            pass  # it is rebuilt below, where a lasting fault shows again
    try:
        plan, backend = tested_engine(trt, cuda, model, cache)
    except WrongResultsError as error:
        if cache:
            cache.refuse(str(error))
        raise
    try:
        if cache:
            cache.store(plan)
    except OSError as error:
        warnings.warn(
            f"The engine cannot be cached, so every start builds it again: {error}", stacklevel=2
        )
    return backend


def tested_engine(
    trt: Any, cuda: Cuda, model: ModelFile, cache: EngineCache | None
) -> tuple[bytes, TensorRT]:
    """TensorRT 10.3 can be wrong for transformers whose shapes vary. One fixed shape comes next."""

    def built(*, is_fixed: bool) -> tuple[bytes, TensorRT]:
        with cuda.chosen():
            plan = build_engine(trt, model, logger := new_logger(trt), is_fixed=is_fixed)
        activation_bytes, backend = logger.activation_bytes, TensorRT(trt, cuda, plan, model, cache)
        backend.activation_bytes = activation_bytes
        return plan, backend

    with suppress(WrongResultsError):
        return built(is_fixed=False)
    found = built(is_fixed=True)
    warnings.warn(
        f"TensorRT {trt.__version__} gave wrong results for shapes that vary, so its engine has "
        "one fixed shape, and small calls are slow. A newer TensorRT may mend that.",
        stacklevel=2,
    )
    return found


class TensorRT:
    name = "tensorrt"
    activation_bytes = 0  # as its builder reported them

    def __init__(
        self, trt: Any, cuda: Cuda, plan: bytes, model: ModelFile, cache: EngineCache | None = None
    ) -> None:
        self.lane_streams, self.fixed_sizes = model.profile.streams, fixed_sizes(model.profile)
        self.profile = Profile(min(LANES * model.profile.streams, 65536), model.profile.windows)
        self.batch_windows = self.profile.streams * self.profile.windows
        self._lead_rows, self._channels = model.spec.window - 1, len(model.spec.channels)
        self._cuda, self._lock, self._logger = cuda, threading.Lock(), new_logger(trt)
        self._objects: list[Any] = [self._logger]  # each must outlive those after it
        self._is_rtx = trt.__name__ == "tensorrt_rtx"
        self._kernel_file = cache.kernels if cache and self._is_rtx else None
        self._shape: tuple[int, ...] = ()
        self._calls = 0  # of that shape
        self._graph = ExitStack()
        self._launchable: Any = None
        self.graphs = RTX_GRAPHS if self._is_rtx else OUR_GRAPHS  # or why there are none
        resources = ExitStack()
        self._release = weakref.finalize(self, _close_on, cuda, resources)
        try:
            resources.callback(_release_last_first, self._objects)
            with cuda.chosen():
                self._load(trt, plan)
                self._stream = cuda.new_stream()
                resources.callback(cuda.call, "cudaStreamDestroy", self._stream)
                self._lanes = [Lane(cuda, resources) for _ in range(LANES)]
                for lane in self._lanes:  # at their largest, so they never move
                    self._bind(lane, self._padded(self.lane_streams, self.profile.windows))
            resources.push(self._graph)
            model.self_test.check(self, model.spec, model.precision)
            self._keep_kernels()
        except BaseException:
            with suppress(BackendError):  # the first failure is the one to report
                self._release()
            raise

    def run(self, series: Singles) -> Outputs:
        windows = series.shape[1] - self._lead_rows
        if len(series) > self.profile.streams or windows > self.profile.windows:
            raise BackendError(f"TensorRT could not take shape {series.shape}: see its profile.")
        if len(series) <= self.lane_streams:
            with self._in_use():
                return self._alone(series, windows)
        parts = np.array_split(series, -(-len(series) // self.lane_streams))
        with self.lend(windows) as batches:
            for batch, part in zip(batches, parts, strict=False):
                _place(part, batch.series[: len(part)])
                batch.start(len(part))
            each = zip(*(batch.finish() for batch in batches[: len(parts)]), strict=True)
            return Outputs._make(np.concatenate([a[:, :windows] for a in own]) for own in each)

    @contextmanager
    def lend(self, windows: int) -> Iterator[list[OnLane]]:
        """The lanes compute one after another, while the others are copied, filled or read."""
        shape = self._padded(self.lane_streams, windows)
        with self._in_use(), ExitStack() as pending:
            self._expect(())
            for stream in (self._stream, *(lane.stream for lane in self._lanes)):
                pending.callback(self._cuda.call, "cudaStreamSynchronize", stream)
            yield [OnLane(lane, shape, self._start) for lane in self._lanes]

    def close(self) -> None:
        with self._lock:
            if self._release.alive:
                self._keep_kernels()
            self._release()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            if not self._release.alive:
                raise BackendError("The detector is closed. Load the model again.")
            with self._cuda.chosen():
                yield

    def _load(self, trt: Any, plan: bytes) -> None:
        objects, logger = self._objects, self._logger
        objects.append(trt.Runtime(logger))
        objects.append(demand(objects[-1].deserialize_cuda_engine(plan), "load the engine", logger))
        engine = objects[-1]
        names = [engine.get_tensor_name(i) for i in range(engine.num_io_tensors)]
        if {name: trt.nptype(engine.get_tensor_dtype(name)) for name in names} != DTYPES:
            raise BackendError("The engine's tensors are not the model's. Export the model again.")
        smallest, _, largest = map(tuple, engine.get_tensor_profile_shape(INPUT, 0))
        if smallest == largest:
            self.fixed_sizes = [self.lane_streams], [self.profile.windows]
        settings = [self._rtx_settings(trt, engine)] if self._is_rtx else []
        objects.append(demand(engine.create_execution_context(*settings), CREATE_CONTEXT, logger))

    def _rtx_settings(self, trt: Any, engine: Any) -> Any:
        """It compiles kernels on the device. Eagerly, so the self-test checks those that serve."""
        config = demand(engine.create_runtime_config(), "configure the runtime", self._logger)
        eager = trt.DynamicShapesKernelSpecializationStrategy.EAGER
        config.dynamic_shapes_kernel_specialization_strategy = eager
        config.cuda_graph_strategy = trt.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
        kernels = demand(config.create_runtime_cache(), "create a kernel cache", self._logger)
        if self._kernel_file:
            with suppress(OSError):  # it refuses a stale file itself, and compiles again
                kernels.deserialize(self._kernel_file.read_bytes())
        demand(config.set_runtime_cache(kernels), "use its kernel cache", self._logger)
        self._objects += [kernels, config]
        self._kernel_place = len(self._objects) - 2
        return config

    def _keep_kernels(self) -> None:
        if (
            self._kernel_file
            and (data := self._objects[self._kernel_place].serialize()) is not None
        ):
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

    def _padded(self, streams: int, windows: int) -> tuple[int, ...]:
        streams, windows = map(padded, self.fixed_sizes, (streams, windows))
        return streams, windows + self._lead_rows, self._channels

    def _expect(self, shape: tuple[int, ...]) -> None:
        """A graph is void once the context changes."""
        if shape != self._shape:
            self._graph.close()
            self._shape, self._calls, self._launchable = shape, 0, None
        self._calls += 1

    def _alone(self, series: Singles, windows: int) -> Outputs:
        lane, cuda = self._lanes[0], self._cuda

        def enqueue() -> None:
            lane.copy_in(self._stream)
            self._launch()
            lane.copy_out(self._stream)

        self._expect(self._padded(len(series), windows))
        if self._launchable is None:
            self._bind(lane, self._shape)
            is_small = lane.views["score"].size <= MOST_CAPTURED_WINDOWS
            if self._calls == CAPTURE_AT_CALL and is_small and self.graphs == OUR_GRAPHS:
                try:
                    self._launchable = cuda.capture(self._stream, enqueue)
                    self._graph.callback(cuda.call, "cudaGraphExecDestroy", self._launchable)
                except BackendError as error:  # not every engine allows it
                    self.graphs = f"none, so small calls are slower: {error}"
                    warnings.warn(f"CUDA graphs: {self.graphs}", stacklevel=2)
        _place(series, lane.views[INPUT])
        try:
            if self._launchable is None:
                enqueue()
            else:
                cuda.call("cudaGraphLaunch", self._launchable, self._stream)
        finally:  # also after a failure: no buffer may be freed under a copy
            cuda.call("cudaStreamSynchronize", self._stream)
        return Outputs._make(lane.views[n][: len(series), :windows].copy() for n in Outputs._fields)

    def _start(self, lane: Lane, streams: int, rows: int) -> None:
        """It may be called from another thread than the one that holds the lanes."""
        with self._cuda.chosen():
            self._bind(lane, self._padded(streams, rows - self._lead_rows))
            lane.views[INPUT][streams:] = 0
            lane.copy_in(lane.stream)
            lane.hand_over(lane.stream, self._stream)
            self._launch()
            lane.hand_over(self._stream, lane.stream)
            lane.copy_out(lane.stream)


def _place(series: Singles, room: Singles) -> None:
    """With zeros around it."""
    streams, rows = series.shape[:2]
    room[:streams, :rows] = series
    room[streams:] = room[:streams, rows:] = 0


def _close_on(cuda: Cuda, resources: ExitStack) -> None:
    with cuda.chosen():
        resources.close()


def _release_last_first(objects: list[Any]) -> None:
    while objects:
        objects.pop()
