"""The slow path in the compiled core. Python keeps the conditions, and sees the core's arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.interface import Singles
from calad_runtime.backends.native import Core, address, memory
from calad_runtime.errors import BackendError
from calad_runtime.expectations import STEP_TICKS
from calad_runtime.stream.alarms import AlarmRule
from calad_runtime.stream.conditions import Accepts, Moment
from calad_runtime.stream.slow import SlowPath, Verdicts


class NativeSlowPath(SlowPath):
    def __init__(
        self, core: Core, streams: int, names: tuple[str, ...], rule: AlarmRule, accepts: Accepts
    ) -> None:
        super().__init__(streams, names, rule, accepts)
        assert rule.tables is not None
        self._core = core
        self._stride = core.library.calad_health_bytes(core.model)
        self._memory = memory(streams * self._stride)
        self._places = [address(self._memory) + stream * self._stride for stream in range(streams)]
        for place in self._places:
            core.library.calad_health_open(
                core.model, place, float(rule.base), rule.tables.strictness, rule.follows
            )
        self._share()
        self._scratch = memory(core.library.calad_ring_scratch_bytes(core.model))
        self._at_scratch = address(self._scratch)

    def advance(
        self,
        values: Floats,
        restarts: Flags | None,
        score: Singles,
        contribution: Singles,
        moment_of: Callable[[int], Moment],
    ) -> Verdicts:
        ticks, channels, filled = score.shape[1], values.shape[2], int(self.filled)
        verdicts = Verdicts(
            np.empty(score.shape, np.float32), *(np.zeros(score.shape, bool) for _ in range(3))
        )
        given = [np.ascontiguousarray(array) for array in (values, score, contribution)]
        at_values, at_score, at_contribution = map(address, given)
        at_threshold, at_drift = address(verdicts.threshold), address(verdicts.drift)
        for stream, conditions in enumerate(self.conditions):
            first, steps = 0, conditions.steps
            while first < ticks:  # the core stops after each step that concerns a condition
                done = stream * ticks + first
                end = first + self._core.library.calad_health_advance(
                    self._places[stream],
                    at_values + 8 * channels * done,
                    None if restarts is None else address(restarts) + first,
                    at_score + 4 * done,
                    at_contribution + 4 * channels * done,
                    ticks - first,
                    bool(conditions.episodes),
                    at_threshold + 4 * done,
                    at_drift + done,
                )
                self._stamp_one(stream, verdicts, slice(first, end))
                if (filled + end) % STEP_TICKS == 0:
                    conditions.steps = steps + (filled + end) // STEP_TICKS - 1
                    self.news += conditions.step(self.health[stream].out, moment_of(end - 1))
                    verdicts.condition[stream, end - 1] = verdicts.accepted[stream, end - 1] = False
                    self._stamp_one(stream, verdicts, slice(end - 1, end))
                first = end
            conditions.steps = steps + (filled + ticks) // STEP_TICKS
        return verdicts

    def push(self, window: Floats, moment: Moment) -> tuple[Singles, Flags]:
        """The only stream's next tick, scored too, in one call of the core.

        Returns its score, threshold and contributions; and its drift, condition and acceptance.
        """
        numbers, flags = np.empty((1, 2 + window.shape[-1]), np.float32), np.zeros((1, 3), bool)
        conditions = self.conditions[0]
        flags[0, 0] = self._core.library.calad_health_push(
            self._places[0], address(window), self._at_scratch, address(numbers)
        )
        if not self.filled:
            self.news += conditions.step(self.health[0].out, moment)
        if conditions.episodes:
            flags[0, 1 if conditions.open else 2] = True
        return numbers, flags

    def resume(self, episodes: list[list[dict[str, Any]]]) -> None:
        super().resume(episodes)
        self._share()

    def _stamp_one(self, stream: int, verdicts: Verdicts, ticks: slice) -> None:
        if (conditions := self.conditions[stream]).episodes:
            (verdicts.condition if conditions.open else verdicts.accepted)[stream, ticks] = True

    def _share(self) -> None:
        """Copy the Python objects' state into the core, and give them views of it instead."""
        for name in self.STATE:
            own = np.asarray(getattr(self, name))
            view = self._view(f"slow.{name}", own[0] if own.ndim else own)
            view[:] = own
            setattr(self, name, view if own.ndim else view[0, ...])
        for prefix, part in (self.health[0].parts() | {"health": self.health[0]}).items():
            for name in (*getattr(part, "STATE", ()), *getattr(part, "SHOWN", ())):
                view = self._view(f"{prefix}.{name}", np.asarray(getattr(part, name)))
                for stream, health in enumerate(self.health):
                    owner = getattr(health, prefix, health)
                    view[stream] = getattr(owner, name)
                    setattr(owner, name, view[stream, ...])

    def _view(self, key: str, like: NDArray[Any]) -> NDArray[Any]:
        """Every stream's array of that name."""
        found = self._core.library.calad_health_array(self._places[0], key.encode())
        if not found:
            raise BackendError(f"The compiled core lacks {key}. Install this package again.")
        strides = (self._stride, *np.empty_like(like, order="C").strides)
        return np.ndarray(
            (len(self._places), *like.shape),
            like.dtype,
            self._memory,
            found - self._places[0],
            strides,
        )
