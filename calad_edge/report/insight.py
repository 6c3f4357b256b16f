"""A look inside the model: what it expected, and how it embeds windows."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import onnx

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.onnx_runtime import import_onnxruntime
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.engines.reference.expected import Expected, Tables
from calad_runtime.engines.reference.unwrap import Unwrap
from calad_runtime.model.graph import INPUT
from calad_runtime.model.onnx_file import ModelFile
from calad_runtime.model.signals import LEVEL
from calad_runtime.model.spec import LARGEST_VALUE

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
        clock, unwrap, count = Clock.of(spec), Unwrap.of(spec), 0
        ticks, of_row, is_new, restarts = [], [], [], []
        for first in range(0, len(values), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            block = clock.advance(values[None, rows], None if times_s is None else times_s[rows])
            ticks.append(own := unwrap(block.values.clip(-LARGEST_VALUE, LARGEST_VALUE))[0])
            is_new.append(np.ones(own.shape, bool) if block.is_new is None else block.is_new[0])
            of_row.append(count + (np.arange(len(own)) if block.of_row is None else block.of_row))
            if block.restarts is not None:
                restarts += (count + np.flatnonzero(block.restarts)).tolist()
            count += len(own)
        self._restarts, self._is_new = restarts, np.concatenate(is_new)
        self._ticks, self._tick_of_row = np.concatenate(ticks), np.concatenate(of_row)

    @cached_property
    def steps(self) -> Steps:
        """Each step's mean values, and those expected from the other channels, or NaN."""
        tables = Tables(self._spec)
        size, channels = tables.watched.step_ticks, len(self._spec.channels)
        count = len(self._ticks) // size
        ticks, is_new = (
            own[: count * size].reshape(count, size, channels)
            for own in (self._ticks, self._is_new)
        )
        levels = {
            own.target: place
            for place, own in reversed(list(enumerate(tables.watched.each)))
            if own.kind == LEVEL and not own.is_range
        }
        measured, gaps = ticks.mean(axis=1), np.full((count, channels), np.nan)
        follower, restarts = Expected(tables), {tick // size for tick in self._restarts}
        for step in range(count):
            if step in restarts:
                follower.restart()
            gaps[step, list(levels)] = follower.step(ticks[step], is_new[step]).deviation[
                list(levels.values())
            ]
        np.mod(measured, tables.turn, out=measured, where=tables.turn > 0)
        middles = np.searchsorted(self._tick_of_row, size * np.arange(count) + size // 2)
        return Steps(middles, measured, measured - tables.scale * gaps)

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
        windows = self._ticks[ticks.clip(0)]
        drifting = [c.drifting for c in channels]
        level = np.where(drifting, windows.mean(axis=1), [c.centre for c in channels])
        origin = np.where([c.has_no_level for c in channels], level, [c.origin for c in channels])
        usual = np.nan_to_num(level - origin)[:, None]  # stands in for an absent channel
        series = windows - origin[:, None]
        series = np.where(np.isnan(series), usual, series).astype(np.float32)
        embeddings, restored = self._session.run(["embedding", "restored"], {INPUT: series})
        expected = level + restored[:, -1] * np.array([c.scale for c in channels])
        for channel, turn in self._spec.angles:
            expected[:, channel] %= turn
        expected[:, list(self._spec.counters)] = np.nan  # the model sees them without their resets
        return embeddings.astype(np.float64), np.where(ticks[:, :1] < 0, np.nan, expected)
