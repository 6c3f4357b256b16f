"""Scores every window of a series, in calls that fit the backend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from calad_runtime.arrays import Floats
from calad_runtime.errors import BackendError
from calad_runtime.model.graph import Backend, Outputs, Singles
from calad_runtime.model.spec import ABSENT, Spec


class WindowScorer:
    def __init__(self, backend: Backend, spec: Spec, threads: int = 1) -> None:
        self.backend, self._window, self.threads = backend, spec.window, threads
        self.is_closed = False
        self._origin = np.array([channel.origin for channel in spec.channels], np.float64)
        self._shifts = bool(self._origin.any())
        self._drifts = any(channel.has_no_level for channel in spec.channels)
        self._span = np.array([c.precise_span if c.has_no_level else np.inf for c in spec.channels])

    def __call__(self, series: Floats) -> Outputs:
        """`series` is (streams, rows, channels), with ABSENT for a stale value."""
        return self._in_calls(series, self._call)

    def close(self) -> None:
        self.is_closed = True
        self.backend.close()

    def as_given(self, series: Singles) -> Outputs:
        """The same, for a series that is in float32 and less its origins already."""
        return self._in_calls(series, self._run)

    def _in_calls(self, series: NDArray[Any], call: Callable[[Any], Outputs]) -> Outputs:
        backend, lead_rows = self.backend, self._window - 1
        streams, windows = len(series), series.shape[1] - lead_rows
        if windows > (most := backend.profile.windows):
            # Pieces of a long series go side by side, as streams, which fills a GPU.
            pieces = sliding_window_view(series, most + lead_rows, axis=1)[:, ::most].swapaxes(2, 3)
            flat = pieces[0] if streams == 1 else pieces.reshape(-1, *pieces.shape[2:])
            outputs = self._in_calls(flat, call)
            parts = [Outputs._make(a.reshape(streams, -1, *a.shape[2:]) for a in outputs)]
            if windows % most:
                parts.append(self._in_calls(series[:, windows - windows % most :], call))
            return _join(parts, axis=1)
        step = max(1, min(backend.profile.streams, backend.batch_windows // windows))
        return _join([call(series[i : i + step]) for i in range(0, streams, step)], axis=0)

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
        return self._run((series - origin if shifts else series).astype(np.float32, order="C"))

    def _run(self, series: Singles) -> Outputs:
        return self.checked(self.backend.run(np.ascontiguousarray(series)))

    def checked(self, outputs: Outputs) -> Outputs:
        if np.count_nonzero(np.isfinite(outputs.score)) < outputs.score.size:
            raise BackendError(
                f"The {self.backend.name} backend gave a score that is no number. "
                "Run `verify` on the model."
            )
        return outputs


def _join(parts: Sequence[Outputs], *, axis: int) -> Outputs:
    if len(parts) == 1:
        return parts[0]
    return Outputs._make(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True))
