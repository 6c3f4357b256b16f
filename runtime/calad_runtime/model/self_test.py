"""A short series and its expected outputs, stored in the model, that every GPU must reproduce."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from calad_runtime.errors import WrongResultsError
from calad_runtime.model.graph import Backend, Outputs, Singles
from calad_runtime.model.spec import Spec

# Of a score plus the threshold. Honest rounding stays below 0.1%; TF32 does not, where it harms.
TOLERANCE = {"fp32": 0.003, "fp16": 0.05}
# TF32 errs a little in every window, so the mean tells it apart more surely than the worst.
MEAN_TOLERANCE = {"fp32": 0.0001, "fp16": 0.05}

ADVICE = {
    "fp32": "If it computes in TF32, set NVIDIA_TF32_OVERRIDE=0. Else use another backend, or "
    "another version of it.",
    "fp16": "Use another backend, or a model exported without --fp16.",
}


@dataclass(frozen=True)
class SelfTest:
    """The series is a loop, so it gives expected outputs for an input of any shape."""

    series: Singles  # (rows, channels)
    expected: Singles  # (rows, 4): `summary` of the window that starts at each row

    def tile(
        self, streams: int, windows: int, window: int, first: int | None = None
    ) -> tuple[Singles, Singles]:
        """An input of that shape, and its expected summary. Every stream starts elsewhere."""
        first = len(self.series) // 2 if first is None else first
        starts = first + 37 * np.arange(streams)[:, None]
        rows = (starts + np.arange(windows + window - 1)) % len(self.series)
        return self.series[rows], self.expected[rows[:, :windows]]

    def check(self, backend: Backend, spec: Spec, precision: str) -> float:
        """The backend's largest deviation. Raises if that is too large."""
        found = [self._try(backend, spec, precision, *own) for own in _shapes(backend)]
        windows = min(backend.profile.windows, len(self.series))
        firsts = range(0, len(self.series), windows)
        loop = [self._try(backend, spec, precision, 1, windows, first) for first in firsts]
        # The C core has no TF32.
        if backend.name != "native" and (mean := np.mean(loop)) > MEAN_TOLERANCE[precision]:
            raise _wrong(backend, precision, f"on average it misses the self-test by {mean:.3%}")
        return max(float(own.max()) for own in found + loop)

    def _try(
        self,
        backend: Backend,
        spec: Spec,
        precision: str,
        streams: int,
        windows: int,
        first: int | None = None,
    ) -> Singles:
        series, expected = self.tile(streams, windows, spec.window, first)
        found = deviations(summary(backend.run(series)), expected, spec, TOLERANCE[precision])
        if not found.max() <= TOLERANCE[precision]:
            how = f"at shape {series.shape} it misses the model's self-test by {found.max():.2%}"
            raise _wrong(backend, precision, how)
        return found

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


def _shapes(backend: Backend) -> list[tuple[int, int]]:
    """The corners of its profile, and every shape of a backend that runs only a few."""
    most, shapes = backend.profile, []
    corners = [(1, 1), (3, 5), (1, most.windows), (most.streams, 1), (most.streams, most.windows)]
    for streams, windows in [*corners, *product(*getattr(backend, "fixed_sizes", ([], [])))]:
        windows = min(windows, most.windows)
        shapes.append(
            (min(streams, most.streams, max(1, backend.batch_windows // windows)), windows)
        )
    return list(dict.fromkeys(shapes))


def _wrong(backend: Backend, precision: str, how: str) -> WrongResultsError:
    return WrongResultsError(
        f"The {backend.name} backend computes wrong results: {how}. {ADVICE[precision]}"
    )


def summary(outputs: Outputs) -> Singles:
    """Per window: the score, the largest contribution, p(normal) and the label."""
    score, label, probabilities, contribution = outputs
    return np.stack(
        [score, contribution.max(-1), probabilities[..., 0], label], -1, dtype=np.float32
    )


def deviation(found: Singles, expected: Singles, spec: Spec, tolerance: float) -> float:
    """The largest difference of two summaries, relative to score plus threshold."""
    return float(deviations(found, expected, spec, tolerance).max())


def deviations(found: Singles, expected: Singles, spec: Spec, tolerance: float) -> Singles:
    """That of each window."""
    if found.shape != expected.shape or not np.isfinite([found, expected]).all():
        return np.full(1, np.inf, np.float32)
    score = expected[..., :1]
    differences = np.abs(found - expected) / (score + spec.threshold)
    # Near the threshold a label may flip. By argmax, that is anywhere between 0.5 and 0.9.
    highest = 0.9 if spec.label_rule == "argmax" else spec.threshold
    unsure: NDArray[np.bool_] = (score > spec.threshold * (1 - 2 * tolerance)) & (
        score < highest * (1 + 2 * tolerance)
    )
    differences[..., 3:] *= ~unsure
    return np.asarray(differences.max(axis=-1), np.float32)
