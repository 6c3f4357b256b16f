"""What an operator has said: patterns that are normal and raise no alarm, and names of faults."""

from __future__ import annotations

import math
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.backends.windows import WindowScorer
from calad_runtime.engines.events import SIGNALS, Event, blamed
from calad_runtime.engines.rule import RELEASE
from calad_runtime.engines.signatures import Examples, examples_of
from calad_runtime.engines.tables import Tables
from calad_runtime.errors import InputError, ModelError
from calad_runtime.legacy.marks import deviation_in, deviation_of_size, signal_of
from calad_runtime.model.files import load_arrays, save_arrays
from calad_runtime.model.graph import Singles
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.model.spec import ABSENT, Spec

MARKS_KIND, MARKS_VERSION = "file of marks", 4
MOST_WINDOWS = 512  # of one mark; a longer one is thinned
BINS = 8
SHAPE_SLACK = 0.5  # how far a shape may be from a marked one, relative to that one's size
STRENGTH_SLACK = 1.6  # how much more a channel may contribute than it did when marked
NORMAL_MOTION = 6.0  # added to a squared size: a recurrence meets other normal values
ACCEPTED_GROWTH = 1.5  # an accepted condition comes back when it has grown by this
BLOCK = 32  # suspect windows that are compared at one time


class NothingToMark(InputError):
    """The model is quiet on those rows anyway."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Mark:
    id: int
    note: str
    start_s: float | None
    end_s: float | None
    rows: int
    channels: tuple[str, ...]  # those that stood out
    # For an accepted condition, on the first channel:
    cause: str | None = None
    size: float | None = None  # signed, in limits
    model: str | None = None  # a retrained model expects other values, and ignores it
    deviation: float | None = None  # of its signal. Version 2 has only the size.
    signal: str | None = None  # from version 4. Before, the cause tells it.


class Patterns(NamedTuple):
    """The marked windows that stand out. Each has its own weights for comparing shapes."""

    shapes: Floats  # (windows, bins * channels)
    weights: Floats  # the same shape; each row sums to 1
    contribution: Singles  # (windows, channels)


class Marks:
    """Kept beside the model as plain rows, so that they outlast a retraining."""

    def __init__(
        self,
        path: Path | None,
        spec: Spec,
        scorer: WindowScorer,
        threshold: float,
        source: str = "",
    ) -> None:
        self.path, self._spec, self._scorer = path, spec, scorer
        self._source = source
        self._calm = RELEASE * threshold
        self._lock, self._stamp, self._next_id = threading.RLock(), (0, 0), 1
        self._stored: dict[Mark, tuple[list[str], Floats]] = {}
        self._named: list[NamedFault] = []  # here; the model may hold more
        self.examples: Examples | None = None
        self.patterns: Patterns | None = None
        # For each channel and kind of signal, the lowest and highest deviation that is accepted.
        self.bands = np.zeros((len(spec.channels), len(SIGNALS), 2))
        self.shared_with: Marks | None = None  # of the same file, in this process
        self.revision = 0  # counts the changes
        self._use_faults([])
        self.refresh()

    def __len__(self) -> int:
        return len(self._stored)

    def __iter__(self) -> Iterator[Mark]:
        return iter(list(self._stored))

    def add(self, series: Floats, *, note: str, start_s: float | None, end_s: float | None) -> Mark:
        """Mark every window of `series`: (ticks, channels), NaN where stale."""
        names = self._spec.names
        if not len((patterns := self._patterns_of(list(names), series)).shapes):
            raise NothingToMark(
                "Nothing in that range comes near an alarm, so there is nothing to mark. "
                "Check the range."
            )
        with self._lock:
            self.refresh()
            rows = len(series) - self._spec.window + 1
            channels = blamed(names, patterns.contribution.max(axis=0))
            mark = Mark(
                id=self._next_id,
                note=note,
                start_s=start_s,
                end_s=end_s,
                rows=rows,
                channels=channels,
            )
            self._save({**self._stored, mark: (list(names), series)}, mark.id + 1)
        return mark

    def accept(self, event: Event, *, note: str = "") -> Mark:
        """Take a condition for the new normal, at its size so far."""
        if event.cause is None:
            raise InputError("That event is no condition. Mark its rows instead.")
        if event.cause == "limit":
            raise InputError(
                "A hard limit is never accepted. Change it in machine.toml, and train."
            )
        with self._lock:
            self.refresh()
            mark = Mark(
                id=self._next_id,
                note=note,
                start_s=event.start_s,
                end_s=event.end_s,
                rows=event.end_row - event.start_row + 1,
                channels=event.channels,
                cause=event.cause,
                size=math.copysign(event.peak_score, deviation := self._deviation_of(event)),
                model=self._source,
                deviation=deviation,
                signal=event.signal,
            )
            nothing = np.zeros((0, len(self._spec.names)))
            self._save({**self._stored, mark: (list(self._spec.names), nothing)}, mark.id + 1)
        return mark

    @property
    def faults(self) -> list[NamedFault]:
        """The examples of named faults, oldest first."""
        return [*self._spec.faults, *self._named]

    def name(self, *faults: NamedFault) -> list[NamedFault]:
        """Each replaces an example from the same origin. Returns them with their ids."""
        with self._lock:
            self.refresh()
            named, next_id = {own.origin: own for own in self._named}, self._next_id
            for fault in {own.origin: own for own in faults}.values():
                if replace(named.get(fault.origin, fault), id=-1) != replace(fault, id=-1):
                    del named[fault.origin]
                if fault.origin not in named:
                    named[fault.origin], next_id = replace(fault, id=next_id), next_id + 1
            if next_id != self._next_id:
                self._save(self._stored, next_id, list(named.values()))
        return [named[own.origin] for own in faults]

    def told(self, event: Event) -> Event:
        """With the words that people gave, for the numbers that an engine has."""
        if self._spec.knowledge:
            places = map(self._spec.names.index, event.channels)
            event = replace(event, titles=tuple(map(self._spec.title_of, places)))
        if not event.fault:
            return event
        name, advice = self._words.get(event.fault, ("", ""))
        likeness = event.likeness * bool(name)
        return replace(event, known_as=name or None, advice=advice, likeness=likeness)

    def remove(self, id: int) -> None:
        """A mark, or an example of a named fault."""
        with self._lock:
            self.refresh()
            if id not in (ids := sorted(own.id for own in (*self, *self._named))):
                raise InputError(f"There is no mark {id}. The marks are: {ids or 'none'}.")
            stored = {mark: kept for mark, kept in self._stored.items() if mark.id != id}
            self._save(stored, self._next_id, [own for own in self._named if own.id != id])

    def refresh(self) -> None:
        """Take up what another process has marked or undone."""
        with self._lock:
            status = self.path.stat() if self.path and self.path.exists() else None
            stamp = (status.st_mtime_ns, status.st_ino) if status else (0, 0)
            if self.path is None or stamp == self._stamp:
                return
            header, arrays = (
                load_arrays(self.path, MARKS_KIND, MARKS_VERSION)
                if status
                else ({"marks": [], "next_id": 1}, {})
            )
            try:
                stored = {}
                for fields in header["marks"]:
                    names, channels = fields.pop("columns"), tuple(fields.pop("channels"))
                    stored[Mark(**fields, channels=channels)] = names, arrays[str(fields["id"])]
                self._use_faults(list(map(NamedFault.from_dict, header.get("faults", ()))))
                self._use(stored, header["next_id"])
            except (KeyError, TypeError, ValueError, IndexError) as error:
                raise ModelError(
                    f"{self.path} is damaged. Restore it from a copy, or delete it."
                ) from error
            self._stamp = stamp

    def packed(self, model_checksum: int) -> bytes:
        """As the compiled core reads them; see `marks_head` in runtime/c/core.h."""
        with self._lock:
            patterns = np.hstack(self.patterns or [np.zeros((0, 0))]).astype("<f4")
            head = struct.pack("<2I", model_checksum, len(patterns))
            body = head + self.bands.astype("<f8").tobytes() + patterns.tobytes()
            ids, signatures = self.examples or (np.zeros(0), np.zeros((0, 0, 0)))
            texts = b"".join(own.encode() + b"\0" for id in ids for own in self._words[int(id)])
        body += bytes(-len(body) % 8) + struct.pack("<2I", len(ids), len(texts))
        body += b"".join(own.astype("<f8").tobytes() for own in (ids, signatures)) + texts
        return b"CALADMRK" + struct.pack("<2I", 2, zlib.crc32(body)) + body + bytes(-len(body) % 8)

    def excuse(self, series: Floats, score: Singles, contribution: Singles) -> Flags:
        """Which of (streams, windows) have a marked shape, and nothing else that would alarm."""
        excused = np.zeros(score.shape, bool)
        if (patterns := self.patterns) is None:
            return excused
        suspects = np.argwhere(score >= self._calm)
        for first in range(0, len(suspects), BLOCK):
            stream, start = suspects[first : first + BLOCK].T
            shapes = self._shapes(series, stream, start)
            weighted = patterns.weights * patterns.shapes
            size = (weighted * patterns.shapes).sum(axis=1)
            distance = (shapes**2 @ patterns.weights.T - 2 * shapes @ weighted.T + size) / (
                size + NORMAL_MOTION
            )
            own, like = np.nonzero(distance <= SHAPE_SLACK**2)
            allowed = STRENGTH_SLACK * patterns.contribution[like] + self._calm
            own = own[(contribution[stream[own], start[own]] < allowed).all(axis=1)]
            excused[stream[own], start[own]] = True
        return excused

    def _save(
        self,
        stored: dict[Mark, tuple[list[str], Floats]],
        next_id: int,
        named: list[NamedFault] | None = None,
    ) -> None:
        named = self._named if named is None else named
        if self.path:
            marks = [_fields(mark) | {"columns": names} for mark, (names, _) in stored.items()]
            header = {"marks": marks, "next_id": next_id}
            header |= {"faults": list(map(asdict, named))} if named else {}
            version = MARKS_VERSION if named or any(mark.cause for mark in stored) else 1
            arrays = {str(mark.id): series for mark, (_, series) in stored.items()}
            save_arrays(self.path, MARKS_KIND, version, header, arrays)
        self._use_faults(named)
        self._use(stored, next_id)
        if self.shared_with is not None:
            self.shared_with.refresh()

    def _use_faults(self, named: list[NamedFault]) -> None:
        """A name has the latest advice that came with it."""
        self._named, spec, faults = named, self._spec, [*self._spec.faults, *named]
        advice = {own.name: own.advice for own in faults if own.advice and own.name}
        self._words = {own.id: (own.name, advice.get(own.name, "")) for own in faults}
        is_possible = faults and spec.watched
        self.examples = examples_of(Tables(spec), spec.names, faults) if is_possible else None

    def _use(self, stored: dict[Mark, tuple[list[str], Floats]], next_id: int) -> None:
        each = [
            self._patterns_of(*kept)
            for kept in stored.values()
            if len(kept[1]) >= self._spec.window
        ]
        self.patterns = (
            Patterns._make(map(np.concatenate, zip(*each, strict=True))) if each else None
        )
        self._stored, self._next_id, self.bands = stored, next_id, self._bands_of(stored)
        self.revision += 1

    def _deviation_of(self, event: Event) -> float:
        if event.cause in ("frozen", "dead", "stuck"):
            return 1.0
        if event.deviation is None:  # it comes from text, which has only the user's units
            return deviation_in(self._spec, event)
        return event.deviation

    def _bands_of(self, marks: Iterable[Mark]) -> Floats:
        bands = np.zeros_like(self.bands)
        for mark in marks:
            if mark.size is None or mark.model != self._source or self._spec.watched is None:
                continue
            kind = SIGNALS.index(mark.signal or signal_of(mark.cause))
            place = 0 if mark.cause == "stuck" else self._spec.names.index(mark.channels[0])
            deviation = mark.deviation
            if deviation is None:
                deviation = deviation_of_size(self._spec, place, mark.cause, mark.size)
            low, high = bands[place, kind]
            edge = ACCEPTED_GROWTH * deviation
            bands[place, kind] = min(low, edge), max(high, edge)
        return bands

    def _patterns_of(self, names: list[str], rows: Floats) -> Patterns:
        columns = [
            rows[:, names.index(n)] if n in names else np.full(len(rows), np.nan)
            for n in self._spec.names
        ]
        series = np.nan_to_num(np.stack(columns, axis=1), nan=ABSENT)[None]
        outputs = self._scorer(series)
        start = np.flatnonzero(outputs.score[0] >= self._calm)
        start = start[:: 1 + len(start) // MOST_WINDOWS]
        contribution = outputs.contribution[0, start]
        shapes = self._shapes(series, 0 * start, start)
        # What stands out should decide, and not the normal motion around it.
        weights = np.tile(contribution.astype(np.float64) ** 2 + 1e-12, BINS + 1) * (1 + shapes**2)
        return Patterns(shapes, weights / weights.sum(axis=1, keepdims=True), contribution)

    def _shapes(self, series: Floats, stream: Ints, start: Ints) -> Floats:
        """Each window in the channels' own scales, averaged into bins, and its last row."""
        channels, window = self._spec.channels, self._spec.window
        windows = series[stream[:, None], start[:, None] + np.arange(window)]
        level = np.where(
            [c.drifting for c in channels],
            windows.mean(axis=1, keepdims=True),
            [c.centre for c in channels],
        )
        scaled = (
            (windows - level)
            / [c.scale for c in channels]
            * (windows < ABSENT).all(axis=1, keepdims=True)
        )
        parts = [*np.array_split(scaled, BINS, axis=1), scaled[:, -1:]]
        return np.hstack([part.mean(axis=1) for part in parts]).clip(-1e4, 1e4)


def _fields(mark: Mark) -> dict[str, Any]:
    """A pattern's mark is stored as in version 1."""
    later = ("cause", "size", "model", "deviation", "signal")
    return {k: v for k, v in asdict(mark).items() if mark.cause or k not in later}
