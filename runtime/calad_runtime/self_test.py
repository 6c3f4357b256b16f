"""A short series and its expected outputs, stored in the model, that every GPU must reproduce."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calad_runtime.backends.interface import Backend, Outputs, Singles
from calad_runtime.errors import BackendError
from calad_runtime.spec import Spec

TOLERANCE = {"fp32": 0.02, "fp16": 0.05}  # of a score plus the threshold


@dataclass(frozen=True)
class SelfTest:
    """The series is a loop, so it gives expected outputs for an input of any shape."""

    series: Singles  # (rows, channels)
    expected: Singles  # (rows, 4): `summary` of the window that starts at each row

    def tile(self, streams: int, windows: int, window: int) -> tuple[Singles, Singles]:
        """An input of that shape, and its expected summary. Every stream starts elsewhere."""
        starts = len(self.series) // 2 + 37 * np.arange(streams)[:, None]
        rows = (starts + np.arange(windows + window - 1)) % len(self.series)
        return self.series[rows], self.expected[rows[:, :windows]]

    def check(self, backend: Backend, spec: Spec, precision: str) -> float:
        """The backend's largest deviation, at several shapes. Raises if that is too large."""
        most, worst = backend.profile, 0.0
        for streams, windows in dict.fromkeys(
            [(1, 1), (3, 5), (1, most.windows), (most.streams, 1), (most.streams, most.windows)]
        ):
            windows = min(windows, most.windows)
            streams = min(streams, most.streams, max(1, backend.batch_windows // windows))
            series, expected = self.tile(streams, windows, spec.window)
            found = deviation(summary(backend.run(series)), expected, spec, TOLERANCE[precision])
            if not found <= TOLERANCE[precision]:
                raise BackendError(
                    f"The {backend.name} backend computes wrong results: "
                    f"at shape {series.shape} it "
                    f"misses the model's self-test by {found:.1%}. Use another backend, another "
                    "version of it, or a model exported without --fp16."
                )
            worst = max(worst, found)
        return worst

    def to_json(self) -> str:
        arrays = {"series": self.series, "expected": self.expected}
        return json.dumps(
            {k: base64.b64encode(a.astype("<f4").tobytes()).decode() for k, a in arrays.items()}
        )

    @classmethod
    def from_json(cls, text: str, channels: int) -> SelfTest:
        arrays = {k: np.frombuffer(base64.b64decode(v), "<f4") for k, v in json.loads(text).items()}
        series = arrays["series"].reshape(-1, channels)
        return cls(series, arrays["expected"].reshape(len(series), 4))


def summary(outputs: Outputs) -> Singles:
    """Per window: the score, the largest contribution, p(normal) and the label."""
    score, label, probabilities, contribution = outputs
    return np.stack(
        [score, contribution.max(-1), probabilities[..., 0], label], -1, dtype=np.float32
    )


def deviation(found: Singles, expected: Singles, spec: Spec, tolerance: float) -> float:
    """The largest difference of two summaries, relative to score plus threshold."""
    if found.shape != expected.shape or not np.isfinite([found, expected]).all():
        return np.inf
    score = expected[..., :1]
    differences = np.abs(found - expected) / (score + spec.threshold)
    # Near the threshold a label may flip. By argmax, that is anywhere between 0.5 and 0.9.
    highest = 0.9 if spec.label_rule == "argmax" else spec.threshold
    unsure: NDArray[np.bool_] = (score > spec.threshold * (1 - 2 * tolerance)) & (
        score < highest * (1 + 2 * tolerance)
    )
    differences[..., 3:] *= ~unsure
    return float(differences.max())
