"""The memory through which a call reaches the GPU and comes back."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.backends.cuda import Cuda
from calad_runtime.model.graph import INPUT, Outputs, Singles

DTYPES: dict[str, Any] = dict.fromkeys((INPUT, *Outputs._fields), np.float32) | {"label": np.int32}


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


class Lane:
    """A buffer for each tensor, and a stream to copy on while another lane's part computes."""

    def __init__(self, cuda: Cuda, resources: ExitStack) -> None:
        self._cuda = cuda
        self.stream = cuda.new_stream()
        resources.callback(cuda.call, "cudaStreamDestroy", self.stream)
        self._event = cuda.new_event()
        resources.callback(cuda.call, "cudaEventDestroy", self._event)
        self.buffers = {name: Buffer(cuda, dtype) for name, dtype in DTYPES.items()}
        self.views: dict[str, NDArray[Any]] = {}  # of the pinned memory, for the latest call
        for buffer in self.buffers.values():
            resources.callback(buffer.free)

    def copy_in(self, stream: Any) -> None:
        own, cuda = self.buffers[INPUT], self._cuda
        size_bytes = self.views[INPUT].nbytes
        cuda.call("cudaMemcpyAsync", own.device, own.host, size_bytes, cuda.to_device, stream)

    def copy_out(self, stream: Any) -> None:
        for name in Outputs._fields:
            own, cuda, size_bytes = self.buffers[name], self._cuda, self.views[name].nbytes
            cuda.call("cudaMemcpyAsync", own.host, own.device, size_bytes, cuda.to_host, stream)

    def hand_over(self, earlier: Any, later: Any) -> None:
        """The later stream waits for what is on the earlier one now."""
        self._cuda.call("cudaEventRecord", self._event, earlier)
        self._cuda.call("cudaStreamWaitEvent", later, self._event, 0)

    def wait(self) -> None:
        self._cuda.call("cudaStreamSynchronize", self.stream)


class OnLane:
    """A batch in a lane's pinned memory."""

    def __init__(
        self, lane: Lane, shape: tuple[int, ...], launch: Callable[[Lane, int, int], None]
    ) -> None:
        self._lane, self._launch, self._streams = lane, launch, 0
        self.series: Singles = lane.buffers[INPUT].view(shape)

    def start(self, streams: int) -> None:
        self._streams = streams
        self._launch(self._lane, streams, self.series.shape[1])

    def finish(self) -> Outputs:
        self._lane.wait()
        return Outputs._make(self._lane.views[name][: self._streams] for name in Outputs._fields)
