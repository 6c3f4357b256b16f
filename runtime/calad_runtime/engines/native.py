"""The compiled engine. This only passes rows in and results out; runtime/c does the rest."""

from __future__ import annotations

import ctypes
import math
from ctypes import addressof, byref, c_int, c_size_t, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Floats
from calad_runtime.backends.native import Core, Native, address, memory
from calad_runtime.backends.windows import WindowScorer
from calad_runtime.engines import structs
from calad_runtime.engines.events import NUMBERS, Event, from_record
from calad_runtime.engines.history import History
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.errors import BackendError
from calad_runtime.model.files import Arrays
from calad_runtime.model.spec import Spec

OWN_WINDOWS = 768  # at a time, when the core scores; they stay in the processor's cache
LEAST_BACKEND_WINDOWS = 1536
MOST_PARTS = 128
TYPES = {b"double": "f8", b"record": "f8", b"float": "f4", b"int64_t": "i8", b"flag": "?"}


class Calls:
    """What the core calls back: it tells of events, and has another backend score."""

    def __init__(self, spec: Spec, scorer: WindowScorer) -> None:
        self._spec, self._scorer = spec, scorer
        self.news: list[Event] = []
        self.error: BaseException | None = None

    def on_event(self, _: None, stream: int, event: Any, details: Any) -> None:
        self.news.append(self.event(stream, event.contents, details.contents))

    def event(self, stream: int, event: structs.CoreEvent, details: structs.Details) -> Event:
        numbers = {
            name: getattr(details if hasattr(details, name) else event, name) for name in NUMBERS
        }
        numbers |= {} if event.cause else {"measured": math.nan, "expected": math.nan}
        record = [*numbers.values(), *event.channels[: event.channel_count]]
        return from_record(record, self._spec.names, stream)

    def score(self, _: None, series: int, streams: int, windows: int, score: int, each: int) -> int:
        channels, rows = len(self._spec.channels), windows + self._spec.window - 1
        try:
            outputs = self._scorer.as_given(_at(series, "f4", streams, rows, channels))
            _at(score, "f4", streams, windows)[:] = outputs.score
            _at(each, "f4", streams, windows, channels)[:] = outputs.contribution
        except BaseException as error:  # it cannot pass through C, and is raised afterwards
            self.error = error
        return self.error is not None


class Compiled:
    def __init__(
        self,
        core: Core,
        streams: int,
        spec: Spec,
        scorer: WindowScorer,
        rule: AlarmRule,
        marks: Marks,
        history: History | None = None,
    ) -> None:
        self._core, self._library, self._marks, self._history = core, core.library, marks, history
        self._channels, self._backend = len(spec.channels), scorer.backend
        size_bytes = self._library.calad_stream_bytes(core.model) + 63 & -64
        self._memory, self._streams = memory(streams * size_bytes), (c_void_p * streams)()
        own, is_fixed = (0, -1) if rule.follows else (rule.trained, 1)
        options = structs.Options(rule.sensitivity, rule.false_alarms or 0, own, is_fixed)
        for stream in range(streams):
            place, handle = (
                address(self._memory) + stream * size_bytes,
                byref(self._streams, 8 * stream),
            )
            self._check(
                self._library.calad_stream_open(
                    core.model, byref(options), place, size_bytes, handle
                )
            )
        if history:
            ring = history.ring
            self._library.calad_remember(
                self._streams[0], address(ring), len(ring), address(history.count)
            )
        self._find_state(size_bytes)
        self._marks_revision, self._marks_data = -1, memory(0)

        self._calls = Calls(spec, scorer)
        self._scores_itself = isinstance(self._backend, Native) and self._backend.threads == 1
        self._helpers = structs.Helpers(on_event=structs.OnEvent(self._calls.on_event))
        self._backend_scores = structs.Score(self._calls.score)
        self._prepare_row()

    def advance(self, values: Floats, times_s: Floats | None) -> tuple[Columns, list[Event]]:
        streams, rows = values.shape[:2]
        columns = Columns._make(
            np.empty((streams, rows, *own.shape[1:]), own.dtype)
            for own in self._row_columns(self._row_outputs)
        )
        if not rows:
            return columns, []
        given = [np.ascontiguousarray(own) for own in (values, times_s) if own is not None]
        places = {name: address(getattr(columns, name)) for name in structs.OUTPUTS}
        block = structs.Rows(rows, *map(address, given), **places)
        helpers, together = structs.Helpers(on_event=self._helpers.on_event), 1
        helpers.windows = min(rows, OWN_WINDOWS)
        if not self._scores_itself:
            most = max(self._backend.batch_windows, LEAST_BACKEND_WINDOWS)
            helpers.score, together = self._backend_scores, streams
            helpers.windows = min(rows, max(1, most // streams))
        work = self._core.work(
            self._library.calad_work_bytes(self._core.model, together, helpers.windows)
        )
        helpers.work, helpers.work_bytes = address(work), work.nbytes
        return columns, self._push(addressof(block), addressof(helpers))

    def advance_row(self, row: Floats, time_s: float | None) -> tuple[Columns, list[Event]]:
        """Through buffers that the core knows, since each `address` costs as much as a copy."""
        if not isinstance(self._backend, Native):
            columns, news = self.advance(
                row[None, None].astype(float), None if time_s is None else np.r_[time_s]
            )
            return columns.each(lambda own: own[0]), news
        self._row[:] = row
        if time_s is not None:
            self._time_s.value = time_s
        news = self._push(self._at_rows[time_s is not None], self._at_helpers)
        return self._row_columns(bytearray(self._row_outputs)), news

    def open_events(self) -> list[Event]:
        events, count, details = ctypes.POINTER(structs.CoreEvent)(), c_int(), structs.Details()
        found = []
        for stream, handle in enumerate(self._streams):
            self._check(self._library.calad_open_events(handle, byref(events), byref(count)))
            for event in events[: count.value]:
                self._check(self._library.calad_event_details(handle, byref(event), byref(details)))
                found.append(self._calls.event(stream, event, details))
        return sorted(found, key=lambda event: event.kind)

    def count(self, name: str) -> float:
        return float(self._part(self._state, name)[0, 0])

    def state(self) -> Arrays:
        return {name: self._part(self._state, name).copy() for name in self._parts}

    def restore(self, arrays: Arrays) -> None:
        states = np.zeros(self._state.shape, np.uint8)
        for name in self._parts:
            self._part(states, name)[:] = arrays[name]
        for handle, state in zip(self._streams, states, strict=True):
            if self._library.calad_state_set(handle, address(state)):
                raise ValueError("the state is not sound")

    def _push(self, rows: int, helpers: int) -> list[Event]:
        if self._marks.revision != self._marks_revision:
            self._take_marks()
        if isinstance(self._backend, Native) and self._backend.core is None:
            raise BackendError("The detector is closed. Load the model again.")
        calls = self._calls
        if status := self._library.calad_push_rows(
            self._streams, len(self._streams), rows, helpers
        ):
            error, calls.error = calls.error, None
            if error:
                raise error
            self._check(status)
        news, calls.news = calls.news, []
        return news

    def _take_marks(self) -> None:
        self._marks_revision, packed = self._marks.revision, self._marks.packed(self._core.checksum)
        data = memory(len(packed))
        data.view(np.uint8)[: len(packed)] = np.frombuffer(packed, np.uint8)
        for handle in self._streams:
            self._check(self._library.calad_use_marks(handle, address(data), len(packed)))
        self._marks_data = data

    def _find_state(self, stream_bytes: int) -> None:
        parts, size = (structs.Part * MOST_PARTS)(), c_size_t()
        first = self._library.calad_state_parts(self._streams[0], byref(size), parts)
        shape, offset = (len(self._streams), size.value), first - address(self._memory)
        self._state = np.ndarray(shape, np.uint8, self._memory, offset, (stream_bytes, 1))
        self._parts = self._core.state_parts = self._core.state_parts or {
            own.name.decode(): (own.offset, own.bytes, TYPES[own.type]) for own in parts if own.name
        }

    def _part(self, states: NDArray[np.uint8], name: str) -> NDArray[Any]:
        first, size_bytes, kind = self._parts[name]
        return states[:, first : first + size_bytes].view(kind)

    def _prepare_row(self) -> None:
        self._row, self._time_s = np.zeros(self._channels), ctypes.c_double()
        self._row_outputs = bytearray(12 + 5 * self._channels)
        columns = self._row_columns(self._row_outputs)
        places = {name: address(getattr(columns, name)) for name in structs.OUTPUTS}
        times = None, addressof(self._time_s)
        self._rows = [structs.Rows(1, address(self._row), own, **places) for own in times]
        self._at_rows, self._at_helpers = list(map(addressof, self._rows)), addressof(self._helpers)

    def _row_columns(self, outputs: bytearray) -> Columns:
        count = 2 + self._channels
        numbers = np.frombuffer(outputs, np.float32, count)
        flags = np.frombuffer(outputs, np.bool_, offset=4 * count)
        return Columns(
            numbers[:1], flags[:1], numbers[1:2], flags[1:2], flags[2:3],
            numbers[None, 2:], flags[None, 4:], flags[3:4],
        )  # fmt: skip

    def _check(self, status: int) -> None:
        if status:
            cause = self._library.calad_status_text(status).decode()
            raise BackendError(f"The compiled core refuses: {cause}.")


def _at(place: int, kind: str, *shape: int) -> NDArray[Any]:
    size_bytes = math.prod(shape) * np.dtype(kind).itemsize
    cells: Any = (ctypes.c_byte * size_bytes).from_address(place)
    return np.ndarray(shape, kind, cells)
