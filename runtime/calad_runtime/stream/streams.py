"""Live scoring: one machine's stream, or a group of like machines, with state that can be saved."""

from __future__ import annotations

import threading
from typing import Any, Protocol

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.native import Core
from calad_runtime.errors import InputError, ModelError
from calad_runtime.files import Arrays, PathLike, load_arrays, save_arrays
from calad_runtime.inputs import Inputs, seconds
from calad_runtime.spec import Spec
from calad_runtime.stream.alarms import AlarmRule
from calad_runtime.stream.events import Event
from calad_runtime.stream.group import Columns, Group
from calad_runtime.stream.history import History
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

    def take_over(self, other: Streams) -> None:
        """Go on where another stream of the same trained model stands."""
        header, arrays = other._state()
        self._restore(header, {name: array.copy() for name, array in arrays.items()})

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        return self._group.state()

    def _restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        self._group.restore(header, arrays)


class Stream(Streams):
    """One machine. It remembers its last ticks, so that they can be marked as normal."""

    def __init__(self, detector: Loaded, history_rows: int) -> None:
        super().__init__(detector, 1)
        self._history = History(history_rows, len(detector.spec.channels))
        self._group.history = self._history if history_rows else None

    @property
    def is_alarming(self) -> bool:
        return bool(self._group.latest.label[0, 0])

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
        return _result(columns.each(lambda a: a[0]), closed, opened)

    def mark_normal(self, start: Event | Any, end: Any = None, *, note: str = "") -> Mark:
        """Mark an event, or the rows from one time to another, as normal for this model."""
        if isinstance(start, Event) and start.kind == "condition":
            return self._detector.marks.accept(start, note=note)
        with self._lock:
            values, times_s = self.remembered()
            rows = self.remembered_rows()
        if isinstance(start, Event):
            wanted = np.flatnonzero((rows >= start.start_row) & (rows <= start.end_row))
        elif times_s is None:
            raise InputError("This stream has rows without times. Mark an event instead.")
        else:
            start_s, end_s = seconds([start, start if end is None else end], 2)
            wanted = np.flatnonzero((times_s >= start_s) & (times_s <= end_s))
        if not len(wanted) or wanted[0] < (self._detector.spec.window - 1 if rows[0] else 0):
            raise InputError(
                f"That is not within the last {len(values)} rows, which are all that this stream "
                "remembers. Mark it from recorded data, or raise `history_rows`."
            )
        return self._detector.mark_normal(
            values, times_s, rows=(int(wanted[0]), int(wanted[-1])), note=note
        )

    def remembered(self) -> tuple[Floats, Floats | None]:
        """The last rows that took a tick, and their times if all had one."""
        _, times_s, values = self._history.entries()
        return values, times_s if len(times_s) and np.isfinite(times_s).all() else None

    def remembered_rows(self) -> Ints:
        """The numbers of those rows."""
        return self._history.entries()[0]

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        header, arrays = super()._state()
        rows, times_s, values = self._history.entries()
        return header, arrays | {
            "remembered": values,
            "remembered_s": times_s,
            "remembered_rows": rows,
        }

    def _restore(self, header: dict[str, Any], arrays: Arrays) -> None:
        super()._restore(header, arrays)
        values = arrays["remembered"]
        rows = arrays.get("remembered_rows", np.arange(self.rows - len(values), self.rows))
        if self._group.history:
            self._history.add(rows, arrays["remembered_s"], values)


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
