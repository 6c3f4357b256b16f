"""Live scoring: one machine's stream, or a group of like machines, with state that can be saved."""

from __future__ import annotations

import threading
from collections import deque
from typing import Any, Protocol

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.backends.native import Core
from calad_runtime.errors import InputError, ModelError
from calad_runtime.files import Arrays, PathLike, load_arrays, save_arrays
from calad_runtime.inputs import Inputs, seconds
from calad_runtime.spec import Spec
from calad_runtime.stream.alarms import AlarmRule
from calad_runtime.stream.events import Event
from calad_runtime.stream.group import Columns, Group
from calad_runtime.stream.marks import Mark, Marks
from calad_runtime.stream.result import Result
from calad_runtime.stream.windows import WindowScorer

STATE_KIND, STATE_VERSION = "stream state", 2


class Loaded(Protocol):
    """What streams need of their detector."""

    spec: Spec
    source: str
    inputs: Inputs
    scorer: WindowScorer
    rule: AlarmRule
    marks: Marks
    core: Core | None

    def mark_normal(
        self, values: Any, times: Any = None, *, rows: tuple[int, int] | None = None, note: str = ""
    ) -> Mark: ...


class Streams:
    """Like machines that tick together, scored as one batch. From `Detector.streams`."""

    def __init__(self, detector: Loaded, count: int) -> None:
        if count < 1:
            raise InputError(f"There must be at least one stream, not {count}.")
        self._detector, self._count, self._lock = detector, count, threading.Lock()
        self._group = Group(
            count, detector.spec, detector.scorer, detector.rule, detector.marks, detector.core
        )
        self.bookmark: Any = None  # the caller's place in its source, as JSON; saved with the state

    @property
    def rows(self) -> int:
        return self._group.rows

    @property
    def late_rows(self) -> int:
        """Rows older than one before them. Their values are ignored."""
        return self._group.clock.late_rows

    @property
    def repeated_rows(self) -> int:
        """Rows with the time of the one before. Their values count from the next tick."""
        return self._group.clock.repeated_rows

    @property
    def open_events(self) -> tuple[Event, ...]:
        with self._lock:
            return tuple(self._group.open_events())

    def push(self, values: Any, time: Any = None) -> Result:
        """One tick (streams, channels) gives one entry per stream.

        A block (streams, rows, channels) gives (streams, rows) entries.
        """
        block = self._detector.inputs.values(values)
        if block.ndim not in (2, 3) or len(block) != self._count:
            raise InputError(
                f"The values have shape {block.shape}. "
                f"Give a row, or a block of rows, for each of the {self._count} streams."
            )
        is_tick = block.ndim == 2
        times_s = None if time is None else seconds(time, 1 if is_tick else block.shape[1])
        with self._lock:
            columns, closed, opened = self._group.advance(
                block[:, None] if is_tick else block, times_s
            )
        return _result(columns.each(lambda a: a[:, 0]) if is_tick else columns, closed, opened)

    def save(self, path: PathLike) -> None:
        """Write the state, whole or not at all."""
        with self._lock:
            header, arrays = self._state()
            save_arrays(
                path,
                STATE_KIND,
                STATE_VERSION if self._group.slow else 1,
                {"model": self._detector.source, "bookmark": self.bookmark, **header},
                arrays,
            )

    def restore(self, path: PathLike) -> None:
        header, arrays = load_arrays(path, STATE_KIND, STATE_VERSION)
        if header.get("model") != self._detector.source:
            raise ModelError(f"{path} is the state of another model. Delete it to start afresh.")
        try:
            self._restore(header, arrays)
            self.bookmark = header["bookmark"]
        except (KeyError, TypeError, ValueError) as error:
            raise ModelError(
                f"{path} is not the state of {self._count} stream(s) of this model. "
                "Resume as many as were saved."
            ) from error

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        return self._group.state()

    def _restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        self._group.restore(header, arrays)


class Stream(Streams):
    """One machine. It remembers its last rows, so that they can be marked as normal."""

    def __init__(self, detector: Loaded, history_rows: int) -> None:
        super().__init__(detector, 1)
        self._history_rows = history_rows
        self._history: deque[tuple[Floats, Floats | None]] = deque()
        self._kept_rows = 0

    def push(self, values: Any, time: Any = None) -> Result:
        """Score a row, a block of rows, or a mapping from channel name to value.

        `time` is seconds since 1970 or a datetime, one per row. Without it, a row is one tick.
        """
        block = self._detector.inputs.values(values)
        if block.ndim > 2:
            raise InputError(
                f"The values have shape {block.shape}. For many machines, use `detector.streams`."
            )
        block = block.reshape(-1, block.shape[-1])
        times_s = None if time is None else seconds(time, len(block))
        with self._lock:
            columns, closed, opened = self._group.advance(block[None], times_s)
            self._remember(block, times_s)
        return _result(columns.each(lambda a: a[0]), closed, opened)

    def mark_normal(self, start: Event | Any, end: Any = None, *, note: str = "") -> Mark:
        """Mark an event, or the rows from one time to another, as normal for this model."""
        if isinstance(start, Event) and start.kind == "condition":
            return self._detector.marks.accept(start, note=note)
        with self._lock:
            values, times_s = self.remembered()
            first_row = self.rows - len(values)
        if isinstance(start, Event):
            wanted = np.arange(start.start_row, start.end_row + 1) - first_row
        elif times_s is None:
            raise InputError("This stream has rows without times. Mark an event instead.")
        else:
            start_s, end_s = seconds([start, start if end is None else end], 2)
            wanted = np.flatnonzero((times_s >= start_s) & (times_s <= end_s))
        if not len(wanted) or wanted[0] < (self._detector.spec.window - 1 if first_row else 0):
            raise InputError(
                f"That is not within the last {len(values)} rows, which are all that this stream "
                "remembers. Mark it from recorded data, or raise `history_rows`."
            )
        return self._detector.mark_normal(
            values, times_s, rows=(int(wanted[0]), int(wanted[-1])), note=note
        )

    def remembered(self) -> tuple[Floats, Floats | None]:
        """The last rows that were pushed, and their times if all had one."""
        values, times_s = self._history_arrays()
        return values, times_s if len(times_s) and np.isfinite(times_s).all() else None

    def _remember(self, block: Floats, times_s: Floats | None) -> None:
        if kept := min(len(block), self._history_rows):
            self._history.append(
                (block[-kept:].copy(), None if times_s is None else times_s[-kept:].copy())
            )
            self._kept_rows += kept
            while self._kept_rows - len(self._history[0][0]) >= self._history_rows:
                self._kept_rows -= len(self._history.popleft()[0])

    def _history_arrays(self) -> tuple[Floats, Floats]:
        values = [
            np.empty((0, len(self._detector.spec.channels))),
            *(block for block, _ in self._history),
        ]
        times_s = [
            np.empty(0),
            *(np.full(len(b), np.nan) if t is None else t for b, t in self._history),
        ]
        return np.concatenate(values), np.concatenate(times_s)

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = super()._state()
        values, times_s = self._history_arrays()
        return header, arrays | {"remembered": values, "remembered_s": times_s}

    def _restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        super()._restore(header, arrays)
        self._remember(arrays["remembered"], arrays["remembered_s"])


def _result(columns: Columns, closed: list[Event], opened: list[Event]) -> Result:
    return Result(
        score=columns.score,
        label=columns.label.view(np.int8),
        threshold=columns.threshold,
        drift=columns.drift,
        marked=columns.marked,
        contribution=columns.contribution,
        stale=columns.stale,
        events=tuple(closed),
        opened=tuple(opened),
        condition=columns.condition.view(np.int8),
    )
