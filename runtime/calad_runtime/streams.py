"""Live scoring: one machine's stream, or a group of like machines, with state that can be saved."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, cast

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.engines.events import CLOSED, OPENED, RAISED, Change, Event, row_of
from calad_runtime.engines.history import History
from calad_runtime.engines.interface import Columns, Engine
from calad_runtime.engines.marks import Mark, Marks
from calad_runtime.engines.native import Compiled
from calad_runtime.engines.result import Result
from calad_runtime.errors import InputError, ModelError
from calad_runtime.legacy.states import upgraded
from calad_runtime.model.files import (
    Arrays,
    PathLike,
    pack_arrays,
    read_bytes,
    unpack_arrays,
    write_bytes,
)
from calad_runtime.model.inputs import LATEST_S, Inputs, seconds
from calad_runtime.model.signals import LEVEL, NONE, horizon_steps
from calad_runtime.model.spec import Spec

STATE_KIND, STATE_VERSION = "stream state", 4


class Loaded(Protocol):
    """What streams need of their detector."""

    spec: Spec
    source: str
    inputs: Inputs
    marks: Marks

    def new_engine(self, streams: int, history: History | None) -> Engine: ...

    def mark_normal(
        self, values: Any, times: Any = None, *, rows: tuple[int, int] | None = None, note: str = ""
    ) -> Mark: ...


class Streams:
    """Like machines that tick together, scored as one batch. From `Detector.streams`."""

    def __init__(self, detector: Loaded, count: int, history: History | None = None) -> None:
        if count < 1:
            raise InputError(f"There must be at least one stream, not {count}.")
        self._detector, self._count, self._lock = detector, count, threading.Lock()
        self._engine, self._marks = detector.new_engine(count, history), detector.marks
        self.bookmark: Any = None  # the caller's place in its source, as JSON; saved with the state

    @property
    def rows(self) -> int:
        return int(self._engine.count("stream.rows"))

    @property
    def late_rows(self) -> int:
        """Rows older than one before them. Their values are ignored."""
        return int(self._engine.count("clock.late_rows"))

    @property
    def repeated_rows(self) -> int:
        """Rows with the time of the one before. Their values count from the next tick."""
        return int(self._engine.count("clock.repeated_rows"))

    @property
    def slower_ticks(self) -> int:
        """Ticks for which rows came clearly slower than in training. Only larger anomalies show."""
        return int(self._engine.count("labels.slower_ticks")) if self._detector.spec.watched else 0

    @property
    def is_slower(self) -> bool:
        return bool(self._detector.spec.watched and self._engine.count("labels.is_slower"))

    @property
    def newest_s(self) -> float:
        """The latest time that a row has had; minus infinity before the first."""
        return self._engine.count("clock.newest_s")

    @property
    def open_events(self) -> tuple[Event, ...]:
        with self._lock:
            return tuple(map(self._marks.told, self._engine.open_events()))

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
            columns, news = self._engine.advance(block[:, None] if is_tick else block, times_s)
        return _result(columns.each(lambda a: a[:, 0]) if is_tick else columns, news, self._marks)

    def restart_clock(self) -> None:
        """The source's clock has been set back. The next row follows a gap, whatever its time."""
        with self._lock:
            arrays = self._engine.state()
            arrays["clock.newest_s"][:] = -np.inf
            self._engine.restore(arrays)

    def save(self, path: PathLike) -> None:
        """Write the state, whole or not at all."""
        write_bytes(path, self.to_bytes())

    def restore(self, path: PathLike) -> None:
        self.from_bytes(read_bytes(path, STATE_KIND), path)

    def to_bytes(self) -> bytes:
        """The state, as `save` writes it."""
        with self._lock:
            header = {"model": self._detector.source, "bookmark": self.bookmark}
            return pack_arrays(STATE_KIND, STATE_VERSION, header, self._state())

    def from_bytes(self, data: bytes, path: object = "The state") -> None:
        header, arrays = unpack_arrays(data, STATE_KIND, STATE_VERSION, path)
        if header.get("model") != self._detector.source:
            raise ModelError(f"{path} is the state of another model. Delete it to start afresh.")
        try:
            if header["version"] < STATE_VERSION:
                arrays = upgraded(header, arrays, self._detector.spec, self._fresh_state())
            self._restore(arrays)
            self.bookmark = header["bookmark"]
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise ModelError(
                f"{path} is not the state of {self._count} stream(s) of this model. "
                "Resume as many as were saved."
            ) from error

    def take_over(self, other: Streams) -> None:
        """Go on where another stream of the same trained model stands."""
        self._restore(other._state())

    def _state(self) -> Arrays:
        return self._engine.state()

    def _fresh_state(self) -> Arrays:
        return self._detector.new_engine(self._count, None).state()

    def _restore(self, arrays: Arrays) -> None:
        for name, own in self._engine.state().items():
            if (arrays[name].shape, arrays[name].dtype) != (own.shape, own.dtype):
                raise ValueError(f"{name} does not fit the model")
        self._engine.restore(arrays)


class Stream(Streams):
    """One machine. It remembers its last ticks, so that they can be marked as normal."""

    def __init__(self, detector: Loaded, history_rows: int) -> None:
        self._history = History(history_rows, len(detector.spec.channels))
        self._row_shape = (len(detector.spec.channels),)
        super().__init__(detector, 1, self._history if history_rows else None)

    @property
    def is_alarming(self) -> bool:
        return bool(self._engine.count("latest.label"))

    @property
    def is_stopped(self) -> bool:
        """By the `running` of its `machine.toml`; or it is still settling."""
        spec = self._detector.spec
        return bool(spec.knowledge) and self._engine.count("run.ticks") <= spec.known.running[-1]

    def push(self, values: Any, time: Any = None) -> Result:
        """Score a row, a block of rows, or a mapping from channel name to value.

        `time` is seconds since 1970 or a datetime, one per row. Without it, a row is one tick.
        """
        is_array = type(values) is np.ndarray and values.dtype.kind == "f"
        is_row = is_array and values.shape == self._row_shape
        block = values if is_row else self._detector.inputs.values(values)
        if block.shape == self._row_shape:
            is_plain = time is None or (isinstance(time, float) and abs(time) < LATEST_S)
            time_s = time if is_plain else float(seconds(time, 1)[0])
            with self._lock:
                return _result(*self._engine.advance_row(block, time_s), self._marks)
        if block.ndim > 2:
            raise InputError(
                f"The values have shape {block.shape}. For many machines, use `detector.streams`."
            )
        block = block.reshape(-1, block.shape[-1])
        times_s = None if time is None else seconds(time, len(block))
        with self._lock:
            columns, news = self._engine.advance(block[None], times_s)
        return _result(columns.each(lambda a: a[0]), news, self._marks)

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

    def distances(self, steps: float) -> Floats:
        """Each channel's distance from its expected value, averaged over up to so many steps."""
        spec, found = self._detector.spec, np.full(self._row_shape, np.nan)
        if not (watched := spec.watched):
            return found
        with self._lock:
            averages, horizon, before, offset = (
                self._engine.part(f"limits.{name}")
                for name in ("averages", "horizon", "before", "offset")
            )
        slowest = max(sum(own <= steps for own in horizon_steps(watched.horizons)) - 1, 0)
        each = np.where(
            horizon == NONE, averages[slowest * len(horizon) :][: len(horizon)], before + offset
        )
        for signal, distance in reversed(list(zip(watched.each, each.tolist(), strict=True))):
            if signal.kind == LEVEL:
                found[signal.target] = distance * spec.channels[signal.target].scale
        return found

    def remembered(self) -> tuple[Floats, Floats | None]:
        """The last rows that took a tick, and their times if all had one."""
        _, times_s, values = self._history.entries()
        return values, times_s if len(times_s) and np.isfinite(times_s).all() else None

    def remembered_rows(self) -> Ints:
        """The numbers of those rows."""
        return self._history.entries()[0]

    def _state(self) -> Arrays:
        rows, times_s, values = self._history.entries()
        kept: Arrays = {"remembered": values, "remembered_s": times_s, "remembered_rows": rows}
        return super()._state() | kept

    def _restore(self, arrays: Arrays) -> None:
        super()._restore(arrays)
        values = arrays["remembered"]
        rows = arrays.get("remembered_rows", np.arange(self.rows - len(values), self.rows))
        if len(self._history.ring):
            self._history.count[0] = 0
            self._history.add(rows, arrays["remembered_s"], values)


class Member(Stream):
    """A machine of a fleet. Its rows end in what its siblings do, and its results do not."""

    def __init__(self, detector: Loaded, history_rows: int) -> None:
        super().__init__(detector, history_rows)
        spec = detector.spec
        assert spec.siblings
        self._own, self._read = spec.own_count, spec.siblings.read

    @property
    def siblings_present(self) -> int:
        """At its last step. With none, it is judged by its own relations alone."""
        return int(np.nan_to_num(self._engine.part("expected.last")[-1]))

    @property
    def open_events(self) -> tuple[Event, ...]:
        events = super().open_events
        last = self._engine.part("expected.last") if events else np.zeros(0)
        return tuple(self._among_siblings(event, last) for event in events)

    def push(self, values: Any, time: Any = None) -> Result:
        """Rows of its own channels alone count as rows without siblings."""
        if isinstance(values, np.ndarray) and values.shape[-1:] == (self._own,):
            absent = np.full((*values.shape[:-1], len(self._read) + 1), np.nan)
            values = np.concatenate([values, absent], axis=-1)
        first_row, result = self.rows, super().push(values, time)
        news: dict[str, Any] = {}
        for name in ("opened", "raised"):
            if events := getattr(result, name):
                rows = np.atleast_2d(self._detector.inputs.values(values))
                news[name] = tuple(
                    self._among_siblings(e, rows[e.end_row - first_row]) for e in events
                )
        own = slice(self._own)
        return replace(
            result, contribution=result.contribution[..., own], stale=result.stale[..., own], **news
        )

    def _among_siblings(self, event: Event, row: Floats) -> Event:
        """Only where the siblings say the same as the sentence does."""
        if event.cause not in ("deviation", "range") or event.channels[0] not in self._read:
            return event
        reads = float(row[self._detector.spec.names.index(event.channels[0])])
        suggested = float(row[self._own + self._read.index(event.channels[0])])
        agrees = (reads - suggested) * ((event.measured or 0) - (event.expected or 0)) > 0
        return (
            replace(event, siblings=(reads, suggested, int(row[-1])))
            if agrees and row[-1] > 0
            else event
        )


def score_together(
    detector: Loaded, recordings: Sequence[Any], times: Sequence[Any]
) -> list[Result]:
    """Each from its start. Only the compiled engine takes more than one."""
    values = [np.atleast_2d(detector.inputs.values(own)) for own in recordings]
    if any(own.ndim > 2 for own in values):
        raise InputError("A recording has too many axes. Give each as (rows, channels).")
    times_s = [
        t if t is None else seconds(t, len(own)) for own, t in zip(values, times, strict=True)
    ]
    engine = detector.new_engine(len(values), None)
    if isinstance(engine, Compiled):
        each, news = engine.advance_each(values, times_s)
    else:
        columns, news = engine.advance(values[0][None], times_s[0])
        each = [columns.each(lambda own: own[0])]
    told: list[list[Change]] = [[] for _ in each]
    still_open: list[list[Event]] = [[] for _ in each]
    for what, event in news:
        told[event.stream].append((what, replace(event, stream=0)))
    for event in engine.open_events():
        still_open[event.stream].append(detector.marks.told(replace(event, stream=0)))
    results = zip(map(_result, each, told, [detector.marks] * len(each)), still_open, strict=True)
    return [replace(result, events=(*result.events, *still)) for result, still in results]


def _result(columns: Columns, news: list[Change], marks: Marks) -> Result:
    score, label, threshold, drift, marked, contribution, stale, condition = columns
    closed = opened = raised = cast("tuple[Event, ...]", ())
    if news:
        news = sorted(news, key=lambda each: (row_of(*each), each[1].stream, each[1].kind))
        closed, opened, raised = (
            tuple(marks.told(event) for what, event in news if what == wanted)
            for wanted in (CLOSED, OPENED, RAISED)
        )
    return Result(
        score, label.view(np.int8), threshold, drift, marked, contribution, stale,
        closed, opened, condition.view(np.int8), raised,
    )  # fmt: skip
