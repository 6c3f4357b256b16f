"""A loaded model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.backends.choice import GPU_BACKENDS, core_for, open_backend, passes_natively
from calad_runtime.backends.windows import WindowScorer
from calad_runtime.engines.history import History
from calad_runtime.engines.interface import Engine
from calad_runtime.engines.marks import Mark, Marks
from calad_runtime.engines.naming import example_of
from calad_runtime.engines.native import Compiled
from calad_runtime.engines.pipeline import CPU_BACKENDS
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.group import Group
from calad_runtime.engines.reference.unwrap import Unwrap
from calad_runtime.engines.result import Result
from calad_runtime.engines.rule import AlarmRule, Threshold
from calad_runtime.errors import InputError
from calad_runtime.model.files import PathLike
from calad_runtime.model.graph import Profile
from calad_runtime.model.inputs import Inputs, seconds
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.model.onnx_file import ModelFile, marks_path, onnx_path, read_model
from calad_runtime.model.siblings import WITH_SIBLINGS
from calad_runtime.model.spec import LARGEST_VALUE, Choices, Spec
from calad_runtime.streams import Member, Stream, Streams, score_together

LIVE_PROFILE = Profile(streams=1, windows=16)
LEAST_GPU_ROWS = 1024  # in one call; "auto" leaves fewer to the C core
MOST_MARK_TICKS = 20_000


class Detector:
    """Safe to share between threads. It prints nothing, and starts no thread unasked."""

    def __init__(
        self,
        model: ModelFile,
        path: Path | None = None,
        *,
        backend: str = "auto",
        threads: int = 1,
        sensitivity: float | None = None,
        threshold: Threshold | None = None,
        false_alarms: float | None = None,
        gpu: int = 0,
        rows: int | None = None,
    ) -> None:
        """`load` explains the options."""
        self.spec, self.source = model.spec, model.source
        self.channels, self.window = model.spec.names, model.spec.window
        self.rule = AlarmRule.of(
            model.spec, _chosen(model.spec, sensitivity, threshold, false_alarms)
        )
        self.inputs = Inputs(model.spec)
        opened, self.passed_over = open_backend(backend, model, path, threads, gpu, rows)
        self.backend, self.scorer = opened.name, WindowScorer(opened, model.spec, threads)
        self.core = core_for(opened, model)
        shares = backend == "auto" and self.backend in GPU_BACKENDS and self.core
        self._own_rows = LEAST_GPU_ROWS if shares and passes_natively(model) else 0
        self.marks = Marks(
            marks_path(path) if path else None,
            model.spec,
            self.scorer,
            float(self.rule.base),
            model.source.removesuffix(WITH_SIBLINGS),
        )

    @classmethod
    def load(
        cls,
        model: PathLike,
        backend: str = "auto",
        threads: int = 1,
        *,
        sensitivity: float | None = None,
        threshold: Threshold | None = None,
        profile: Profile | None = None,
        false_alarms: float | None = None,
        live: bool = False,
        gpu: int = 0,
        rows: int | None = None,
    ) -> Detector:
        """Open `model.onnx`, or a model folder that has one.

        backend: "cpu", "native", "cuda" or "tensorrt", which fail if they cannot run; or "auto",
            the best that works. `detector.backend` says which, and `detector.passed_over` why.
        sensitivity: 2 lowers thresholds and limits by a sixth; 0.5 doubles them.
        threshold: "auto" lets thresholds and limits learn; "fixed" or a number does not.
        profile: the size of one call on a GPU, in place of the one given at export.
        live: it serves one stream. So "auto" takes the CPU, and a GPU reserves little memory.
        rows: about how many there are to score in all. "auto" opens no GPU for few.
        gpu: which GPU, among those that CUDA shows.
        threads: for a CPU backend's scoring. With a GPU, a second thread shares the host's part.
        false_alarms: the budget per month, in place of the one given at training.
        Without a choice, that saved with the model applies: usually 1 and "auto".
        """
        found = read_model(model)
        profile = profile or (LIVE_PROFILE if live else None)
        return cls(
            replace(found, profile=profile or found.profile), onnx_path(model),
            backend=backend, threads=threads, sensitivity=sensitivity, threshold=threshold,
            false_alarms=false_alarms, gpu=gpu, rows=1 if live else rows,
        )  # fmt: skip

    def score(self, values: Any, times: Any = None) -> Result:
        """Score a recording, (rows, channels) or a data frame, as a new stream would."""
        stream = self.stream(history_rows=0)
        result = stream.push(values, times)
        if stream.rows < self.window and np.isnan(result.score).all():
            raise InputError(
                f"Too few rows: there are {stream.rows}, and one window has {self.window}. Give "
                "more, or push them to a `stream()` as they come."
            )
        return replace(result, events=result.events + stream.open_events)

    def score_each(
        self, recordings: Sequence[Any], times: Sequence[Any] | None = None
    ) -> list[Result]:
        """Score the recordings of many machines, each as a new stream would, in shared batches.

        They may differ in length and in their times. An event that is still open is included.
        """
        times = [None] * len(recordings) if times is None else times
        if len(times) != len(recordings):
            raise InputError("Give times for each recording, or None for one without.")
        if self.spec.siblings:
            return list(map(self.score, recordings, times))
        together = len(recordings) if self.core and self.backend not in CPU_BACKENDS else 1
        return [
            result
            for first in range(0, len(recordings), together or 1)
            for own in [slice(first, first + together)]
            for result in score_together(self, recordings[own], times[own])
        ]

    def stream(self, state: PathLike | None = None, *, history_rows: int = 4096) -> Stream:
        """A new stream, or the one that `stream.save(state)` wrote."""
        stream = (Member if self.spec.siblings else Stream)(self, history_rows)
        if state is not None:
            stream.restore(state)
        return stream

    def streams(self, count: int, state: PathLike | None = None) -> Streams:
        """`count` like machines, scored together as one batch."""
        streams = Streams(self, count)
        if state is not None:
            streams.restore(state)
        return streams

    def new_engine(self, streams: int, history: History | None) -> Engine:
        """The compiled core where it is there and runs this model; else the Python reference."""
        given = streams, self.spec, self.scorer, self.rule, self.marks, history
        return Compiled(self.core, *given, self._own_rows) if self.core else Group(*given)

    def mark_normal(
        self, values: Any, times: Any = None, *, rows: tuple[int, int] | None = None, note: str = ""
    ) -> Mark:
        """Mark a recording as normal, or its `rows` (first, last). See also `detector.marks`."""
        block, times_s, first, last = self._recording(values, times, rows)
        clock = Clock.of(self.spec)
        part = slice(max(0, first - 64 * self.window), last + 1)
        ticks = clock.advance(block[None, part], None if times_s is None else times_s[part])
        first_tick = (
            first - part.start if ticks.of_row is None else ticks.of_row[first - part.start]
        )
        unwrapped = Unwrap.of(self.spec)(ticks.values.clip(-LARGEST_VALUE, LARGEST_VALUE))
        series = unwrapped[0, max(0, first_tick - self.window + 1) :]
        if not self.window <= len(series) <= MOST_MARK_TICKS:
            raise InputError(
                f"A mark takes {self.window} to {MOST_MARK_TICKS:,} rows, those of its "
                "first window "
                f"included, and this has {len(series):,}. For a longer stretch, train on it."
            )
        start_s, end_s = (None, None) if times_s is None else times_s[[first, last]].tolist()
        return self.marks.add(series, note=note, start_s=start_s, end_s=end_s)

    def name_fault(
        self,
        values: Any,
        times: Any = None,
        *,
        rows: tuple[int, int] | None = None,
        name: str,
        advice: str = "",
    ) -> NamedFault:
        """Name the fault in a recording, or in its `rows` (first, last). Its like is `known_as` so.

        Naming the same rows again corrects the name. An empty name says that they show no named
        fault. `detector.marks.faults` lists the examples.
        """
        block, times_s, first, last = self._recording(values, times, rows)
        own = slice(first, last + 1)
        times_s = None if times_s is None else times_s[own]
        return self.marks.name(example_of(self.spec, block[own], times_s, name, advice))[0]

    def _recording(
        self, values: Any, times: Any, rows: tuple[int, int] | None
    ) -> tuple[Floats, Floats | None, int, int]:
        block = Codes(self.spec).blank(np.atleast_2d(self.inputs.values(values)))
        times_s = None if times is None else seconds(times, len(block))
        first, last = rows or (0, len(block) - 1)
        if not 0 <= first <= last < len(block):
            raise InputError(
                f"Rows {first} to {last} are not within the {len(block)} rows of the data."
            )
        return block, times_s, first, last

    def close(self) -> None:
        """Free the backend, and with it all GPU memory."""
        self.scorer.close()

    def __enter__(self) -> Detector:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _chosen(spec: Spec, *given: Any) -> Choices:
    pairs = zip(given, spec.saved or Choices(), strict=True)
    return Choices._make(saved if own is None else own for own, saved in pairs)
