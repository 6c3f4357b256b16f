"""A look inside the model: what it expected, and how it embeds windows."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import onnx

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.interface import INPUT
from calad_runtime.backends.onnx_runtime import import_onnxruntime
from calad_runtime.expectations import STEP_TICKS, UNBOUNDED
from calad_runtime.model_file import ModelFile
from calad_runtime.spec import LARGEST_VALUE
from calad_runtime.stream.clock import Clock
from calad_runtime.stream.deviations import Deviations, Tables

BLOCK_ROWS = 4096
BLOCK_WINDOWS = 128


class Steps(NamedTuple):
    rows: Ints
    measured: Floats
    expected: Floats


class Insight:
    def __init__(self, model: ModelFile, values: Floats, times_s: Floats | None) -> None:
        self._spec = spec = model.spec
        graph = onnx.load_from_string(model.data)
        graph.graph.output.extend(
            onnx.ValueInfoProto(name=name) for name in ("embedding", "restored")
        )
        self._session = import_onnxruntime().InferenceSession(
            graph.SerializeToString(), providers=["CPUExecutionProvider"]
        )
        clock, count = Clock.of(spec), 0
        ticks, of_row, restarts = [], [], []
        for first in range(0, len(values), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            block = clock.advance(values[None, rows], None if times_s is None else times_s[rows])
            ticks.append(block.values[0])
            of_row.append(
                count + (np.arange(len(ticks[-1])) if block.of_row is None else block.of_row)
            )
            if block.restarts is not None:
                restarts += (count + np.flatnonzero(block.restarts)).tolist()
            count += len(ticks[-1])
        self._gap_steps = {tick // STEP_TICKS for tick in restarts}
        self._ticks, self._tick_of_row = np.concatenate(ticks), np.concatenate(of_row)

    @cached_property
    def steps(self) -> Steps:
        """Each step's mean values, and those expected from the other channels, or NaN."""
        count, channels = len(self._ticks) // STEP_TICKS, len(self._spec.channels)
        ticks = self._ticks[: count * STEP_TICKS].reshape(count, STEP_TICKS, channels)
        expected = np.full((count, channels), np.nan)
        if self._spec.expectations and (tables := Tables(self._spec, 1.0)).first.max() >= 0:
            deviations = Deviations(tables)
            for step, values in enumerate(ticks):
                scaled = ((values - tables.centre) / tables.scale).clip(-UNBOUNDED, UNBOUNDED)
                if step in self._gap_steps:
                    deviations.restart()
                deviations.step(scaled, scaled.mean(axis=0))
                known = (tables.first >= 0) & deviations.judged[tables.first]
                expected[step, known] = (
                    tables.centre + tables.scale * deviations.expected[tables.first]
                )[known]
        middles = np.searchsorted(
            self._tick_of_row, STEP_TICKS * np.arange(count) + STEP_TICKS // 2
        )
        return Steps(middles, ticks.mean(axis=1), expected)

    def at(self, rows: Ints) -> tuple[Floats, Floats]:
        """The embeddings of the windows that end at `rows`, and the values expected there."""
        parts = [
            self._block(rows[i : i + BLOCK_WINDOWS]) for i in range(0, len(rows), BLOCK_WINDOWS)
        ]
        embeddings, expected = map(np.concatenate, zip(*parts, strict=True))
        return embeddings, expected

    def _block(self, rows: Ints) -> tuple[Any, Floats]:
        channels, window = self._spec.channels, self._spec.window
        ticks = self._tick_of_row[rows, None] + np.arange(1 - window, 1)
        windows = self._ticks[ticks.clip(0)].clip(-LARGEST_VALUE, LARGEST_VALUE)
        drifting = [c.drifting for c in channels]
        level = np.where(drifting, windows.mean(axis=1), [c.centre for c in channels])
        origin = np.where([c.has_no_level for c in channels], level, [c.origin for c in channels])
        usual = np.nan_to_num(level - origin)[:, None]  # stands in for an absent channel
        series = windows - origin[:, None]
        series = np.where(np.isnan(series), usual, series).astype(np.float32)
        embeddings, restored = self._session.run(["embedding", "restored"], {INPUT: series})
        expected = level + restored[:, -1] * np.array([c.scale for c in channels])
        return embeddings.astype(np.float64), np.where(ticks[:, :1] < 0, np.nan, expected)
