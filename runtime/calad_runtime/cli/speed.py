"""`verify --speed`: each backend on the user's own model, through all that `score` does."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.backends.choice import GPU_BACKENDS
from calad_runtime.detector import Detector
from calad_runtime.model.onnx_file import ModelFile
from calad_runtime.model.self_test import TOLERANCE
from calad_runtime.model.spec import ABSENT

COMPARED_ROWS, MOST_CELLS = 4096, 20_000_000
TIMING_S, PUSHES, MOST_THREADS = 1.0, 200, 4


def time_backends(
    path: Path, model: ModelFile, names: Sequence[str], gpu: int
) -> list[dict[str, Any]]:
    """The last of `names` is the reference for the scores."""
    lines: list[dict[str, Any]] = []
    expected = None
    for name in reversed(names):
        for threads in sorted({1, min(os.cpu_count() or 1, MOST_THREADS)}):
            start_s = time.perf_counter()
            with Detector.load(path, name, threads, gpu=gpu) as detector:
                line: dict[str, Any] = {
                    "backend": name,
                    "threads": threads,
                    "load_s": time.perf_counter() - start_s,
                }
                score = detector.score(_rows(model, COMPARED_ROWS)).score
                expected = score if expected is None else expected
                gaps = np.abs(score - expected) / (expected + model.spec.threshold)
                line["deviation"] = float(np.nanmax(gaps))
                line["agrees"] = line["deviation"] <= TOLERANCE[model.precision]
                lines.append(line | _times(detector, model))
    one_core = [
        o["rows_per_s"] for o in lines if o["threads"] == 1 and o["backend"] not in GPU_BACKENDS
    ]
    return [
        own | {"times_one_cpu_core": own["rows_per_s"] / max(one_core, default=np.inf)}
        for own in lines
    ]


def as_table(lines: Sequence[dict[str, Any]]) -> Iterator[str]:
    cells = [
        ("backend", "threads", "load, s", "rows a second", "x one core", "a push, us", "scores")
    ]
    cells += [
        (
            own["backend"],
            str(own["threads"]),
            f"{own['load_s']:.1f}",
            f"{own['rows_per_s']:,.0f}",
            f"{own['times_one_cpu_core']:.2f}" if own["times_one_cpu_core"] else "",
            f"{own['push_us']:,.0f}",
            f"{'agree' if own['agrees'] else 'DIFFER'}, by {own['deviation']:.3%}",
        )
        for own in lines
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ("  ".join(map(str.rjust, line, widths)) for line in cells)


def _rows(model: ModelFile, count: int) -> Floats:
    """The self-test's normal window, forth and back."""
    normal = model.self_test.series[: model.spec.window].astype(np.float64)
    normal = np.where(normal < ABSENT / 2, normal + [c.origin for c in model.spec.channels], np.nan)
    return np.resize(np.r_[normal, normal[::-1]], (count, normal.shape[1]))


def _times(detector: Detector, model: ModelFile) -> dict[str, float]:
    """The recording grows until scoring it takes long enough to time."""
    values, most_rows = _rows(model, COMPARED_ROWS), MOST_CELLS // len(detector.channels)
    while _taken_s(detector.score, values) < TIMING_S / 8 and 2 * len(values) <= most_rows:
        values = _rows(model, 2 * len(values))
    batch_s = min(_taken_s(detector.score, values) for _ in range(3))
    stream = detector.stream()
    stream.push(values[:-PUSHES])
    push_s = np.median([_taken_s(stream.push, row) for row in values[-PUSHES:]])
    return {"rows_per_s": len(values) / batch_s, "push_us": float(push_s) * 1e6}


def _taken_s(call: Callable[[Floats], object], values: Floats) -> float:
    start_s = time.perf_counter()
    call(values)
    return time.perf_counter() - start_s
