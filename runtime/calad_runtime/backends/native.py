"""The compiled core, from runtime/c, through ctypes, which releases the GIL for each call."""

from __future__ import annotations

import ctypes
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.errors import BackendError
from calad_runtime.model.graph import Outputs, Profile, Singles
from calad_runtime.model.onnx_file import ModelFile

LIBRARY = Path(__file__).with_name("calad_core.bin")  # a shared library, by any system's rules
CLASSES = 10
THREAD_WINDOWS = 1536  # per call and thread
LEAST_SHARED_WINDOWS = 256  # fewer are done before another thread has woken
_shared = threading.local()  # serves all models of a thread, of which a site has thousands
POINTER = c_void_p
SIGNATURES: dict[str, list[Any]] = {  # the result, then the arguments
    "status_text": [c_char_p, c_int],
    "model_bytes": [c_size_t],
    "model_open": [c_int, POINTER, c_size_t, POINTER, c_size_t, POINTER],
    "channels": [c_int, POINTER],
    "window": [c_int, POINTER],
    "kernel_name": [c_char_p, POINTER],
    "choose_kernel": [c_int, POINTER, c_char_p],
    "scratch_bytes": [c_size_t, POINTER, c_size_t],
    "stream_bytes": [c_size_t, POINTER],
    "state_bytes": [c_size_t, POINTER],
    "score": [None, POINTER, POINTER, c_size_t, c_size_t, *[POINTER] * 4],
    "work_bytes": [c_size_t, POINTER, c_size_t, c_size_t],
    "stream_open": [c_int, POINTER, POINTER, POINTER, c_size_t, POINTER],
    "push_rows": [c_int, POINTER, c_size_t, POINTER, POINTER],
    "blocks_bytes": [c_size_t, POINTER, c_size_t, c_size_t],
    "begin": [None, POINTER, c_size_t, POINTER, c_int, POINTER],
    "fill_blocks": [c_size_t, POINTER, c_size_t, POINTER, POINTER, c_size_t, c_size_t, POINTER],
    "judge_blocks": [None, POINTER, POINTER, c_size_t, POINTER, POINTER],
    "open_events": [c_int, *[POINTER] * 3],
    "listed": [POINTER, POINTER],
    "collect_into": [None, POINTER, POINTER],
    "empty": [None, POINTER],
    "use_marks": [c_int, POINTER, POINTER, c_size_t],
    "state_parts": [POINTER, *[POINTER] * 3],
    "state_set": [c_int, POINTER, POINTER],
    "remember": [None, POINTER, POINTER, c_size_t, POINTER],
}


@functools.cache
def load_library() -> Any:
    try:
        library = ctypes.CDLL(str(LIBRARY))
        for name, (result, *arguments) in SIGNATURES.items():
            function = getattr(library, f"calad_{name}")
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        cause = f"does not load ({error})" if LIBRARY.exists() else "was not built at the install"
        raise BackendError(
            f"The compiled core {cause}, so scoring is at least five times slower. Install a "
            "wheel that has it; or a C compiler, and then this package again."
        ) from error
    return library


def address(array: NDArray[Any]) -> int:
    """Of a contiguous array. `array.ctypes` costs several times as much."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except TypeError:  # it is read-only
        return int(array.ctypes.data)


def memory(size_bytes: int) -> NDArray[np.float64]:
    """Zeros that start at a cache line."""
    block = np.zeros(size_bytes // 8 + 9, np.float64)
    return block[-address(block) % 64 // 8 :]


def _kept(store: threading.local, use: str, size_bytes: int) -> NDArray[np.float64]:
    """This thread's memory for that use, which grows when more is needed."""
    if not hasattr(store, use) or getattr(store, use).nbytes < size_bytes:
        setattr(store, use, memory(size_bytes))
    return getattr(store, use)  # type: ignore[no-any-return]


class Core:
    """A model, opened by the compiled core."""

    def __init__(self, model: ModelFile) -> None:
        if model.native is None:
            raise BackendError(
                "The compiled core runs the default preset from format 2 on. "
                "For this model, use ONNX Runtime or train it again."
            )
        self.library = library = load_library()
        self._data, self._memory = memory(len(model.native)), memory(library.calad_model_bytes())
        self._data.view(np.uint8)[: len(model.native)] = np.frombuffer(model.native, np.uint8)
        self.model = address(self._memory)
        self.checksum = int.from_bytes(model.native[12:16], "little")
        self._own = threading.local()
        self.state_parts: dict[str, tuple[int, int, str]] = {}  # each one's offset, bytes and type
        if status := library.calad_model_open(
            address(self._data),
            len(model.native),
            self.model,
            self._memory.nbytes,
            ctypes.byref(c_void_p()),
        ):
            raise BackendError(
                f"The compiled core refuses: {library.calad_status_text(status).decode()}."
            )
        self.channels, self.window = len(model.spec.channels), model.spec.window
        found = library.calad_channels(self.model), library.calad_window(self.model)
        if found != (self.channels, self.window):
            raise BackendError("The compiled core's data is not this model's. Export it again.")

    def work(self, size_bytes: int, use: str = "blocks") -> NDArray[np.float64]:
        """Memory for one call. Each thread keeps its own, so that a stream needs none."""
        return _kept(self._own, use, size_bytes)

    @property
    def kernel(self) -> str:
        return str(self.library.calad_kernel_name(self.model).decode())


class Native:
    name = "native"

    def __init__(self, model: ModelFile, threads: int = 1) -> None:
        self.core: Core | None = Core(model)
        self.batch_windows = min(THREAD_WINDOWS * threads * (1 + (threads > 1)), 65536)
        self.profile = Profile(self.batch_windows, self.batch_windows)
        self._window = model.spec.window
        self._threshold = np.float32(model.spec.threshold)
        self.threads = threads
        self._helpers = ThreadPoolExecutor(threads - 1) if threads > 1 else None
        self._scratch_bytes = self.core.library.calad_scratch_bytes(
            self.core.model, self.batch_windows
        )

    def run(self, series: Singles) -> Outputs:
        if (core := self.core) is None:
            raise BackendError("The detector is closed. Load the model again.")
        series = np.ascontiguousarray(series, np.float32)
        streams, rows, channels = series.shape
        shape = streams, rows - self._window + 1
        score, contribution = np.empty(shape, np.float32), np.empty((*shape, channels), np.float32)
        probabilities = np.empty((*shape, CLASSES), np.float32)
        if self._helpers is None or score.size < LEAST_SHARED_WINDOWS:
            self._score(core, series, score, probabilities, contribution)
        else:
            first, *others = self._shares(series, score, probabilities, contribution)
            started = [self._helpers.submit(self._score, core, *share) for share in others]
            self._score(core, *first)
            for future in started:
                future.result()
        return Outputs(
            score, (score > self._threshold).astype(np.int32), probabilities, contribution
        )

    def close(self) -> None:
        self.core = None
        if self._helpers:
            self._helpers.shutdown()

    def _shares(self, series: Singles, *outputs: Singles) -> list[list[Singles]]:
        """One for each thread: some of the streams, or some windows of the only one."""
        by_stream = len(series) > 1
        count = outputs[0].shape[0 if by_stream else 1]
        size = -(-count // self.threads)
        return [
            [array[first : first + size] for array in (series, *outputs)]
            if by_stream
            else [
                series[:, first : first + size + self._window - 1],
                *(a[:, first : first + size] for a in outputs),
            ]
            for first in range(0, count, size)
        ]

    def _score(
        self,
        core: Core,
        series: Singles,
        score: Singles,
        probabilities: Singles,
        contribution: Singles,
    ) -> None:
        scratch = _kept(_shared, "scratch", self._scratch_bytes)
        core.library.calad_score(
            core.model, address(series), *score.shape, address(scratch),
            address(score), address(probabilities), address(contribution),
        )  # fmt: skip
