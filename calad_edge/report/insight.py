"""A look inside the graph: what the network expected, and how it embeds windows."""

from __future__ import annotations

from typing import Any

import numpy as np
import onnx

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.interface import INPUT
from calad_runtime.backends.onnx_runtime import import_onnxruntime
from calad_runtime.model_file import ModelFile
from calad_runtime.spec import LARGEST_VALUE
from calad_runtime.stream.clock import Clock

BLOCK_ROWS = 4096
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
        clock = Clock(1, [c.hold_rows for c in spec.channels], spec.period_s, spec.window)
        ticks = []
        of_row = []
        count = 0
        for first in range(0, len(values), BLOCK_ROWS):
            rows = slice(first, first + BLOCK_ROWS)
            block = clock.advance(values[None, rows], None if times_s is None else times_s[rows])
            ticks.append(block.values[0])
            of_row.append(
                count + (np.arange(len(ticks[-1])) if block.of_row is None else block.of_row)
            )
            count += len(ticks[-1])
        self._ticks, self._tick_of_row = np.concatenate(ticks), np.concatenate(of_row)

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
        origin = np.where(drifting, level, [c.origin for c in channels])
        usual = np.nan_to_num(level - origin)[:, None]  # stands in for an absent channel
        series = windows - origin[:, None]
        series = np.where(np.isnan(series), usual, series).astype(np.float32)
        embeddings, restored = self._session.run(["embedding", "restored"], {INPUT: series})
        expected = level + restored[:, -1] * np.array([c.scale for c in channels])
        return embeddings.astype(np.float64), np.where(ticks[:, :1] < 0, np.nan, expected)
