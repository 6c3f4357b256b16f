"""A strict stand-in for TensorRT and CUDA that computes with ONNX Runtime.

It tests our calls: their order, their shapes, and that everything is freed. It says nothing
about TensorRT itself. Breaking a rule raises AssertionError.
"""

import ctypes
import enum
import itertools
import pickle
import threading
import weakref
from types import SimpleNamespace

import numpy as np

from calad_runtime.backends.onnx_runtime import import_onnxruntime
from calad_runtime.model.onnx_file import parse_model

Error = enum.IntEnum(
    "Error",
    {
        "cudaSuccess": 0,
        "cudaErrorMemoryAllocation": 2,
        "cudaErrorLaunchFailure": 719,
        "cudaErrorStreamCaptureInvalidated": 901,
    },
)
OK, TO_DEVICE, TO_HOST = Error.cudaSuccess, 1, 2
TENSORS = ["series", "score", "label", "probabilities", "contribution"]


class Cuda:
    """cuda.bindings.runtime. Work happens as late as it may: when something waits for it."""

    cudaStreamNonBlocking, cudaEventDisableTiming = 1, 2
    cudaStreamCaptureMode = SimpleNamespace(cudaStreamCaptureModeThreadLocal=1)
    cudaError_t = Error
    cudaMemcpyKind = SimpleNamespace(
        cudaMemcpyHostToDevice=TO_DEVICE, cudaMemcpyDeviceToHost=TO_HOST
    )

    def __init__(self):
        self.device, self.pinned, self.streams = {}, {}, {}
        self.in_use, self.numbers = {}, itertools.count(1)
        self.events, self.graphs, self.capturing = {}, {}, None
        self.name, self.capability, self.free_bytes = b"Fake GPU", (8, 6), 2**40
        self.allocations, self.fails_on_sync, self.can_capture = 0, False, True
        self.log = []  # what was asked for, and on which stream
        self.gpus, self.used_gpus, self._thread = 1, set(), threading.local()
        self.opened_gpus = set()
        self._working = threading.RLock()

    def _note_gpu(self):
        self.used_gpus.add(self.cudaGetDevice()[1])

    def cudaGetLastError(self):
        return (OK,)

    def cudaGetDeviceCount(self):
        return OK, self.gpus

    def cudaGetDevice(self):
        return OK, getattr(self._thread, "gpu", 0)

    def cudaSetDevice(self, number):
        assert number < self.gpus
        self._thread.gpu = number
        self.opened_gpus.add(number)
        return (OK,)

    def cuCtxGetCurrent(self, pointer):
        """This and the next stand in for the driver. A context is its GPU's number, plus 1."""
        pointer._obj.value = getattr(self._thread, "gpu", -1) + 1
        return 0

    def cuCtxSetCurrent(self, context):
        vars(self._thread).pop("gpu", None)
        if context.value:
            self._thread.gpu = context.value - 1

    def cudaGetDeviceProperties(self, number):
        return OK, SimpleNamespace(
            name=self.name, major=self.capability[0], minor=self.capability[1]
        )

    def cudaEventCreateWithFlags(self, flags):
        self.events[event := next(self.numbers)] = None
        return OK, event

    def cudaEventDestroy(self, event):
        del self.events[event]
        return (OK,)

    def cudaEventRecord(self, event, stream):
        self.streams[stream].append(mark := lambda: None)
        self.events[event] = self.streams[stream], mark
        return (OK,)

    def cudaStreamWaitEvent(self, stream, event, flags):
        other, mark = self.events[event]

        def wait():
            while mark in other:
                other.pop(0)()

        self.streams[stream].append(wait)
        return (OK,)

    def cudaStreamBeginCapture(self, stream, mode):
        assert self.streams[stream] == [] and self.capturing is None
        self.capturing = stream
        return (OK,)

    def cudaStreamEndCapture(self, stream):
        work, self.streams[stream], self.capturing = self.streams[stream], [], None
        self.in_use = {a: user for a, user in self.in_use.items() if user != stream}
        if not self.can_capture:
            return Error.cudaErrorStreamCaptureInvalidated, None
        self.graphs[graph := next(self.numbers)] = work
        return OK, graph

    def cudaGraphInstantiate(self, graph, flags):
        self.graphs[launchable := next(self.numbers)] = self.graphs[graph]
        return OK, launchable

    def cudaGraphLaunch(self, launchable, stream):
        self.log.append(("graph", stream))
        self.streams[stream] += self.graphs[launchable]
        return (OK,)

    def cudaGraphDestroy(self, graph):
        del self.graphs[graph]
        return (OK,)

    cudaGraphExecDestroy = cudaGraphDestroy

    def cudaStreamCreateWithFlags(self, flags):
        self.streams[stream := next(self.numbers)] = []
        return OK, stream

    def cudaStreamDestroy(self, stream):
        assert self.streams.pop(stream) == [], "work is pending"
        return (OK,)

    def cudaMalloc(self, size):
        assert size > 0 and self.capturing is None
        self._note_gpu()
        if size + sum(map(len, self.device.copy().values())) > self.free_bytes:
            return Error.cudaErrorMemoryAllocation, None
        self.allocations += 1
        self.device[address := 256 * next(self.numbers)] = np.full(size, 0xFF, np.uint8)
        return OK, address

    def cudaMallocHost(self, size):
        memory = ctypes.create_string_buffer(b"\xff" * size, size)
        self.pinned[ctypes.addressof(memory)] = np.frombuffer(memory, np.uint8)
        return OK, ctypes.addressof(memory)

    def cudaFree(self, address):
        return self._free(self.device, address)

    def cudaFreeHost(self, address):
        return self._free(self.pinned, address)

    def _free(self, memory, address):
        assert address in memory and address not in self.in_use, "freed twice, or while in use"
        self._note_gpu()
        memory.pop(address)[:] = 0xFF
        return (OK,)

    def cudaMemcpyAsync(self, target, source, size, kind, stream):
        to, of = (self.device, self.pinned) if kind == TO_DEVICE else (self.pinned, self.device)
        assert target in to and source in of, "not pinned, freed, or the wrong way round"
        assert size <= min(len(to[target]), len(of[source])), "past the end of a buffer"
        self.log.append(("in" if kind == TO_DEVICE else "out", stream))
        self._note_gpu()
        self.in_use.update({target: stream, source: stream})
        self.streams[stream].append(lambda: np.copyto(to[target][:size], of[source][:size]))
        return (OK,)

    def cudaStreamSynchronize(self, stream):
        assert self.capturing != stream
        self.log.append(("wait", stream))
        with self._working:
            while self.streams[stream]:
                self.streams[stream].pop(0)()
        for address in [a for a, user in self.in_use.copy().items() if user == stream]:
            del self.in_use[address]
        return (Error.cudaErrorLaunchFailure if self.fails_on_sync else OK,)


class Recorded:
    """Notes each public name that is asked of it, under TensorRT's name for its class."""

    def __getattribute__(self, name):
        if not name.startswith("_"):
            object.__getattribute__(self, "_trt")._used.add((type(self).__name__, name))
        return object.__getattribute__(self, name)


class Names(Recorded):
    def __init__(self, trt, **values):
        self._trt = trt
        vars(self).update(values)


class TensorRT(Recorded):
    """The module. Attributes with one underscore steer it."""

    def __init__(self, cuda):
        self._trt, self._used, self._cuda, self._alive = self, set(), cuda, weakref.WeakSet()
        self._builds, self._launch_fails, self._wrong_at_streams = 0, False, None
        self._wrong_if_varying, self._workspace_bytes = False, None
        self._most_windows, self._kernels = 2**40, []
        self._loggers, self._shapes_run, self._best_shape = set(), set(), None
        self.__name__, self.__version__ = "tensorrt", "10.16.1"
        for name, values in {
            "NetworkDefinitionCreationFlag": {"STRONGLY_TYPED": 1},
            "BuilderFlag": {"TF32": 6},
            "MemoryPoolType": {"WORKSPACE": 0},
            "Logger": {"ERROR": 1},
            "DynamicShapesKernelSpecializationStrategy": {"EAGER": "eager"},
            "CudaGraphStrategy": {"WHOLE_GRAPH_CAPTURE": "whole"},
        }.items():
            setattr(self, name, type(name, (Names,), {})(self, **values))

    class ILogger:
        pass

    def Builder(self, logger):
        self._loggers.add(logger)
        self._cuda._note_gpu()
        return Builder(self)

    def OnnxParser(self, network, logger):
        return OnnxParser(self, _network=network, num_errors=0)

    def Runtime(self, logger):
        self._loggers.add(logger)
        return Runtime(self, None, _logger=weakref.ref(logger))

    def nptype(self, dtype):
        return dtype


class Builder(Names):
    def create_network(self, flags):
        return {} if flags == 1 << 1 else None

    def create_builder_config(self):
        return IBuilderConfig(self._trt, _flags={6}, _profiles=[])

    def create_optimization_profile(self):
        return IOptimizationProfile(self._trt)

    def build_serialized_network(self, network, config):
        assert not config._flags, "TF32 is still on"
        self._trt._builds += 1
        return pickle.dumps((network["onnx"], config._profiles[0]._shapes, self._trt._cuda.name))


class OnnxParser(Names):
    def parse(self, data):
        self._network["onnx"] = data
        return True


class IBuilderConfig(Names):
    def clear_flag(self, flag):
        self._flags.remove(flag)

    def set_memory_pool_limit(self, pool, size):
        self._trt._workspace_bytes = size

    def add_optimization_profile(self, profile):
        self._profiles.append(profile)
        return 0


class IOptimizationProfile(Names):
    def set_shape(self, name, least, best, most):
        assert name == "series" and np.all(np.diff([least, best, most], axis=0) >= 0)
        self._shapes, self._trt._best_shape = (least, most), best


class Owned(Names):
    """Does not keep its maker alive, and must not outlive it."""

    def __init__(self, trt, maker, **values):
        super().__init__(trt, **values)
        self._maker = weakref.ref(self if maker is None else maker)
        trt._alive.add(self)


class Runtime(Owned):
    def deserialize_cuda_engine(self, plan):
        onnx, shapes, gpu = pickle.loads(plan)
        if gpu != self._trt._cuda.name:
            return None
        session = import_onnxruntime().InferenceSession(onnx, providers=["CPUExecutionProvider"])
        window = parse_model(onnx, "the plan").spec.window
        return ICudaEngine(
            self._trt,
            self,
            _window=window,
            _session=session,
            _shapes=shapes,
            num_io_tensors=len(TENSORS),
        )


class ICudaEngine(Owned):
    def get_tensor_name(self, number):
        return TENSORS[number]

    def get_tensor_profile_shape(self, name, profile):
        return [self._shapes[0], self._shapes[1], self._shapes[1]]

    def get_tensor_dtype(self, name):
        return np.int32 if name == "label" else np.float32

    def create_runtime_config(self):
        return IRuntimeConfig(self._trt)

    def create_execution_context(self, config=None):
        trt, (_, most) = self._trt, self._shapes
        if trt.__name__ == "tensorrt_rtx":
            assert config.dynamic_shapes_kernel_specialization_strategy == "eager" and config._cache
            assert config.cuda_graph_strategy == "whole"
        if most[0] * (most[1] - self._window + 1) > trt._most_windows:
            self._maker()._logger().log(1, "Error Code 2: OutOfMemory")
            return None
        return IExecutionContext(trt, self, _shape=None, _addresses={}, _ran=None, _changes=0)


class IRuntimeConfig(Names):
    def create_runtime_cache(self):
        return IRuntimeCache(self._trt)

    def set_runtime_cache(self, cache):
        self._cache = cache
        return True


class IRuntimeCache(Names):
    def deserialize(self, data):
        self._trt._kernels.append(data)
        return True

    def serialize(self):
        return b"compiled kernels"


class IExecutionContext(Owned):
    def set_input_shape(self, name, shape):
        least, most = self._maker()._shapes
        fits = name == "series" and np.all(np.diff([least, shape, most], axis=0) >= 0)
        self._shape, self._changes = tuple(shape) if fits else None, self._changes + 1
        return bool(fits)

    def get_tensor_shape(self, name):
        if self._shape is None:
            return (-1, -1)
        streams, rows, channels = self._shape
        last = {"probabilities": (10,), "contribution": (channels,)}.get(name, ())
        return (
            self._shape if name == "series" else (streams, rows - self._maker()._window + 1, *last)
        )

    def set_tensor_address(self, name, address):
        self._addresses[name] = address
        return address % 256 == 0

    def execute_async_v3(self, stream):
        trt, engine, shape = self._trt, self._maker(), self._shape
        assert engine and engine._maker() and engine._maker()._logger(), "its makers are gone"
        assert shape, "no input shape is set"
        assert set(self._addresses) == set(TENSORS), "a tensor is not bound"
        assert set(self._addresses.values()) <= set(trt._cuda.device.copy()), (
            "a bound buffer was freed"
        )
        if trt._launch_fails:
            engine._maker()._logger().log(1, "an illegal memory access was encountered")
            return False
        memory = [trt._cuda.device[self._addresses[name]] for name in TENSORS]
        is_captured, changes, context = trt._cuda.capturing, self._changes, weakref.ref(self)
        assert not is_captured or self._ran == shape, "captured before its first run"
        assert not is_captured or trt.__name__ != "tensorrt_rtx", "its engine allocates as it runs"
        trt._cuda._note_gpu()
        trt._shapes_run.add(shape)
        self._ran, session, varies = shape, engine._session, len(set(engine._shapes)) > 1
        trt._cuda.log.append(("compute", stream))

        def compute():
            assert not is_captured or context()._changes == changes, "the graph is void"
            outputs = session.run(None, {"series": np.ndarray(shape, np.float32, memory[0])})
            is_wrong = shape[0] == trt._wrong_at_streams or (trt._wrong_if_varying and varies)
            outputs[0] *= 1.5 if is_wrong else 1
            for target, output in zip(memory[1:], outputs, strict=True):
                np.ndarray(output.shape, output.dtype, target)[:] = output

        trt._cuda.streams[stream].append(compute)
        return True
