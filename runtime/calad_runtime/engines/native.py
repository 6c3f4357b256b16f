"""The compiled engine. This only passes rows in and results out; runtime/c does the rest."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from ctypes import addressof, byref, c_int, c_size_t, c_void_p
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Floats
from calad_runtime.backends.native import LEAST_SHARED_WINDOWS, Core, Native, address, memory
from calad_runtime.backends.windows import WindowScorer
from calad_runtime.engines import structs
from calad_runtime.engines.events import RECORD_SIZE, Change, Event, from_record, units_in_events
from calad_runtime.engines.history import History
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.marks import Marks
from calad_runtime.engines.pipeline import Plan, walk
from calad_runtime.engines.rule import AlarmRule
from calad_runtime.errors import BackendError
from calad_runtime.model.files import Arrays
from calad_runtime.model.spec import Spec

OWN_WINDOWS = 768  # at a time, when the core scores; they stay in the processor's cache
MOST_PARTS = 128
TYPES = {b"double": "f8", b"record": "f8", b"float": "f4", b"int64_t": "i8", b"flag": "?"}


# The parts of the state that filling changes. Judging changes all others.
FILLED = ("clock.", "unwrap.", "recent.", "expected.", "run.", "judge.values", "judge.is_new")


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
        own_rows: float = 0,
    ) -> None:
        """Up to `own_rows` in one call, the core scores in its backend's place."""
        self._copy = partial(Compiled, core, streams, spec, scorer, rule, marks, history)
        self._core, self._library, self._marks, self._history = core, core.library, marks, history
        self._channels, self._scorer = len(spec.channels), scorer
        size_bytes = self._library.calad_stream_bytes(core.model) + 63 & -64
        self._memory, self._streams = memory(streams * size_bytes), (c_void_p * streams)()
        own, is_fixed = (0, -1) if rule.follows else (rule.trained, 1)
        options = structs.Options(rule.sensitivity, rule.false_alarms or 0, own, is_fixed)
        for stream in range(streams):
            place, handle = (
                address(self._memory) + stream * size_bytes,
                byref(self._streams, ctypes.sizeof(c_void_p) * stream),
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

        self._names, self._units, self._own_rows = spec.names, units_in_events(spec), own_rows
        self._collection = structs.Collection()
        for stream_handle in self._streams:
            self._library.calad_collect_into(stream_handle, byref(self._collection))
        if isinstance(scorer.backend, Native):
            self._own_rows = math.inf if scorer.backend.threads == 1 else LEAST_SHARED_WINDOWS
        self._helpers = structs.Helpers()
        self._prepare_row()

    def advance(self, values: Floats, times_s: Floats | None) -> tuple[Columns, list[Change]]:
        columns, block = self._rows_of(values, times_s)
        return columns, self._walk([block], [values.shape[1]] * len(values))

    def advance_each(
        self, values: Sequence[Floats], times_s: Sequence[Floats | None]
    ) -> tuple[list[Columns], list[Change]]:
        each = [self._rows_of(*own) for own in zip(values, times_s, strict=True)]
        blocks = [block for _, block in each]
        return [columns for columns, _ in each], self._walk(blocks, list(map(len, values)))

    def advance_row(self, row: Floats, time_s: float | None) -> tuple[Columns, list[Change]]:
        """Through buffers that the core knows, since each `address` costs as much as a copy."""
        self._row[:] = row
        if time_s is not None:
            self._time_s.value = time_s
        if not self._own_rows:
            news = self._walk([self._rows[time_s is not None]], [1])
            return self._row_columns(bytearray(self._row_outputs)), news
        self._get_ready()
        rows = self._at_rows[time_s is not None]
        self._check(self._library.calad_push_rows(self._streams, 1, rows, self._at_helpers))
        return self._row_columns(bytearray(self._row_outputs)), self._take_news()

    def open_events(self) -> list[Event]:
        events, count = c_void_p(), c_int()
        found: list[Event] = []
        for stream, handle in enumerate(self._streams):
            self._check(self._library.calad_open_events(handle, byref(events), byref(count)))
            records = _numbers_at(self._library.calad_listed(handle), count.value, RECORD_SIZE)
            found += (from_record(each, self._names, stream, self._units) for each in records)
        return sorted(found, key=lambda event: event.kind)

    def count(self, name: str) -> float:
        return float(self._part(self._state, name)[0, 0])

    def part(self, name: str) -> NDArray[Any]:
        return np.array(self._part(self._state, name)[0])

    def state(self) -> Arrays:
        return {name: self._part(self._state, name).copy() for name in self._parts}

    def restore(self, arrays: Arrays) -> None:
        states = np.zeros(self._state.shape, np.uint8)
        for name in self._parts:
            self._part(states, name)[:] = arrays[name]
        for handle, state in zip(self._streams, states, strict=True):
            if self._library.calad_state_set(handle, address(state)):
                raise ValueError("the state is not sound")

    def _rows_of(self, values: Floats, times_s: Floats | None) -> tuple[Columns, structs.Rows]:
        """Room for the results of (..., rows, channels), and the core's view of both."""
        columns = Columns._make(
            np.empty((*values.shape[:-1], *own.shape[1:]), own.dtype)
            for own in self._row_columns(self._row_outputs)
        )
        if not values.size:
            return columns, structs.Rows()
        given = [np.ascontiguousarray(own) for own in (values, times_s) if own is not None]
        places = {name: address(getattr(columns, name)) for name in structs.OUTPUTS}
        block = structs.Rows(values.shape[-2], *map(address, given), **places)
        block.keeps_alive = given
        return columns, block

    def _walk(self, blocks: list[structs.Rows], lengths: list[int]) -> list[Change]:
        """One block for all streams, or one for each."""
        self._get_ready()
        if sum(lengths) and len(blocks) == 1 and sum(lengths) <= self._own_rows:
            self._score_itself(blocks[0])
        elif sum(lengths):
            plan, rows = Plan.of(self._scorer, lengths), (structs.Rows * len(blocks))(*blocks)
            filler = self._copy() if plan.overlaps and self._scorer.threads > 1 else self
            if filler is not self:
                filler.restore(self.state())
            for own in {self, filler}:
                is_each = len(blocks) > 1
                self._library.calad_begin(
                    own._streams, len(lengths), rows, is_each, self._at_helpers
                )
            walk(self._core, self._scorer, plan, filler._streams, self._streams)
            if filler is not self:
                filled = {k: v for k, v in filler.state().items() if k.startswith(FILLED)}
                self.restore(self.state() | filled)
        return self._take_news()

    def _score_itself(self, block: structs.Rows) -> None:
        helpers = structs.Helpers()
        helpers.windows = min(block.count, OWN_WINDOWS)
        work = self._core.work(self._library.calad_work_bytes(self._core.model, 1, helpers.windows))
        helpers.work, helpers.work_bytes = address(work), work.nbytes
        streams = self._streams
        self._check(
            self._library.calad_push_rows(streams, len(streams), byref(block), byref(helpers))
        )

    def _get_ready(self) -> None:
        if self._marks.revision != self._marks_revision:
            self._take_marks()
        if self._scorer.is_closed:
            raise BackendError("The detector is closed. Load the model again.")

    def _take_news(self) -> list[Change]:
        """If Ctrl-C cuts a push short, its events wait in the core for the next."""
        if (collection := self._collection).lost:
            raise BackendError("Memory ran out, and events were lost. Push fewer rows at a time.")
        if not collection.count:
            return []
        news = [
            (int(what), from_record(record, self._names, int(stream), self._units))
            for stream, what, *record in _numbers_at(
                collection.items, collection.count, 2 + RECORD_SIZE
            )
        ]
        self._library.calad_empty(byref(collection))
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


def _numbers_at(place: int, rows: int, columns: int) -> list[list[float]]:
    data = ctypes.string_at(place, 8 * rows * columns)
    return list(np.frombuffer(data).reshape(rows, columns).tolist())
