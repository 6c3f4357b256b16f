"""A look inside the model: what it expected, and how it embeds windows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import onnx

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.onnx_runtime import import_onnxruntime
from calad_runtime.engines.reference.replay import Steps, on_ticks, steps_of
from calad_runtime.model.graph import INPUT
from calad_runtime.model.onnx_file import ModelFile

BLOCK_WINDOWS = 128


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
        self._replayed = on_ticks(spec, values, times_s)

    @cached_property
    def steps(self) -> Steps:
        return steps_of(self._spec, self._replayed)

    def at(self, rows: Ints) -> tuple[Floats, Floats]:
        """The embeddings of the windows that end at `rows`, and the values expected there."""
        parts = [
            self._block(rows[i : i + BLOCK_WINDOWS]) for i in range(0, len(rows), BLOCK_WINDOWS)
        ]
        embeddings, expected = map(np.concatenate, zip(*parts, strict=True))
        return embeddings, expected

    def _block(self, rows: Ints) -> tuple[Any, Floats]:
        channels, window = self._spec.channels, self._spec.window
        ticks = self._replayed.tick_of_row[rows, None] + np.arange(1 - window, 1)
        windows = self._replayed.ticks[ticks.clip(0)]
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
