"""Scores every window of a series, in calls that fit the backend."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calad_runtime.arrays import Floats
from calad_runtime.backends.interface import Backend, Outputs
from calad_runtime.errors import BackendError
from calad_runtime.spec import ABSENT, Spec


class WindowScorer:
    def __init__(self, backend: Backend, spec: Spec) -> None:
        self.backend, self._window = backend, spec.window
        self._origin = np.array([channel.origin for channel in spec.channels])
        self._shifts = bool(self._origin.any())
        self._drifts = any(channel.has_no_level for channel in spec.channels)
        self._span = np.array([c.precise_span if c.has_no_level else np.inf for c in spec.channels])

    def __call__(self, series: Floats) -> Outputs:
        """`series` is (streams, rows, channels), with ABSENT for a stale value."""
        backend, lead_rows = self.backend, self._window - 1
        streams, windows = len(series), series.shape[1] - lead_rows
        if windows > (most := backend.profile.windows):
            # Pieces of a long series go side by side, as streams, which fills a GPU.
            pieces = sliding_window_view(series, most + lead_rows, axis=1)[:, ::most].swapaxes(2, 3)
            outputs = self(pieces.reshape(-1, *pieces.shape[2:]))
            parts = [Outputs._make(a.reshape(streams, -1, *a.shape[2:]) for a in outputs)]
            if windows % most:
                parts.append(self(series[:, windows - windows % most :]))
            return _join(parts, axis=1)
        if streams == 1:
            return self._call(series)
        step = min(backend.profile.streams, backend.batch_windows // windows)
        if streams > step:
            return _join(
                [self._call(series[i : i + step]) for i in range(0, streams, step)], axis=0
            )
        return self._call(series)

    def _call(self, series: Floats) -> Outputs:
        origin, shifts = self._origin, self._shifts
        ends = series[:, self._window - 1 :]
        if self._drifts and np.count_nonzero(np.abs(ends - origin) > self._span):
            # A drifting channel's level does not count, so its origin may follow it: a counter
            # keeps its precision in float32 however far it runs.
            present = ends < ABSENT
            level = ends.max(axis=1, keepdims=True, where=present, initial=-np.inf)
            if (present & (level - ends > self._span)).any():
                half = ends.shape[1] // 2
                return _join(
                    [
                        self._call(series[:, : half + self._window - 1]),
                        self._call(series[:, half:]),
                    ],
                    axis=1,
                )
            origin = np.where(np.isfinite(level) & np.isfinite(self._span), level, origin)
            shifts = True
        outputs = self.backend.run(
            (series - origin if shifts else series).astype(np.float32, order="C")
        )
        if np.count_nonzero(np.isfinite(outputs.score)) < outputs.score.size:
            raise BackendError(
                f"The {self.backend.name} backend gave a score that is no number. "
                "Run `verify` on the model."
            )
        return outputs


def _join(parts: Sequence[Outputs], *, axis: int) -> Outputs:
    return Outputs._make(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True))
