"""Gathers a group's ticks into steps, and gives each tick its threshold and its conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.backends.interface import Singles
from calad_runtime.expectations import STEP_TICKS
from calad_runtime.stream.alarms import AlarmRule
from calad_runtime.stream.conditions import Accepts, Conditions, Episode, Moment
from calad_runtime.stream.events import Event, event_from
from calad_runtime.stream.health import Health
from calad_runtime.stream.regime import norm


class Verdicts(NamedTuple):
    """Each is (streams, ticks)."""

    threshold: Singles
    drift: Flags
    condition: Flags
    accepted: Flags


class SlowPath:
    STATE = ("values", "peaks", "filled", "follows_gap")

    def __init__(
        self, streams: int, names: tuple[str, ...], rule: AlarmRule, accepts: Accepts
    ) -> None:
        assert rule.tables is not None
        self._base = rule.base
        self.health = [
            Health(rule.tables, float(rule.base), follows=rule.follows) for _ in range(streams)
        ]
        self.conditions = [Conditions(i, names, own, accepts) for i, own in enumerate(self.health)]
        self.values = np.zeros((streams, STEP_TICKS, len(names)))
        self.peaks = np.full((streams, len(names)), np.nan, np.float32)  # NaN: no score yet
        self.filled = 0
        self.follows_gap = False
        self.news: list[Event] = []  # for the caller to take
        self._look_again()

    def advance(
        self,
        values: Floats,
        restarts: Flags | None,
        score: Singles,
        contribution: Singles,
        moment_of: Callable[[int], Moment],
    ) -> Verdicts:
        """A step's conditions count from its last tick, and its thresholds from the next."""
        verdicts = Verdicts(np.full(score.shape, self._base), *np.zeros((3, *score.shape), bool))
        alarming = np.where(np.isnan(score)[..., None], np.float32(np.nan), contribution)
        first = 0
        while first < score.shape[1]:
            end = min(first + STEP_TICKS - self.filled, score.shape[1])
            self.values[:, self.filled : self.filled + end - first] = values[:, first:end]
            self.filled += end - first
            np.fmax(self.peaks, np.fmax.reduce(alarming[:, first:end], axis=1), out=self.peaks)
            self.follows_gap |= restarts is not None and bool(restarts[first:end].any())
            for stream, each in self._raised.items():
                height = norm(contribution[stream, first:end] / each)
                np.divide(
                    score[stream, first:end],
                    height,
                    out=verdicts.threshold[stream, first:end],
                    where=height > 0,
                )
                verdicts.drift[stream, first:end] = True
            self._stamp(verdicts, slice(first, end))
            if self.filled == STEP_TICKS:
                self._step(moment_of(end - 1), verdicts, end - 1)
            first = end
        return verdicts

    @property
    def ticks(self) -> int:
        return self.conditions[0].steps * STEP_TICKS + int(self.filled)

    def parts(self) -> Iterator[tuple[str, Any]]:
        yield "slow", self
        for stream, (health, conditions) in enumerate(
            zip(self.health, self.conditions, strict=True)
        ):
            yield f"{stream}.conditions", conditions
            yield from ((f"{stream}.{name}", part) for name, part in health.parts().items())

    def episodes(self) -> list[list[dict[str, Any]]]:
        return [list(map(asdict, own.episodes)) for own in self.conditions]

    def resume(self, episodes: list[list[dict[str, Any]]]) -> None:
        for own, stored in zip(self.conditions, episodes, strict=True):
            own.episodes = [Episode(**fields) for fields in stored]
            for episode, fields in zip(own.episodes, stored, strict=True):
                episode.event = fields["event"] and event_from(fields["event"])
        self._look_again()

    def _step(self, moment: Moment, verdicts: Verdicts, tick: int) -> None:
        is_calm = not self._troubled and not self._raised
        for health, conditions, values, peaks in zip(
            self.health, self.conditions, self.values, self.peaks, strict=True
        ):
            known = None if np.isnan(peaks[0]) else peaks.astype(np.float64)
            self.news += conditions.step(
                health.step(values, known, follows_gap=self.follows_gap), moment
            )
            is_calm = is_calm and not conditions.episodes and not health.regime.age_steps
        self.peaks[:] = np.nan
        self.filled = 0
        self.follows_gap = False
        if not is_calm:
            self._look_again()
            verdicts.condition[:, tick] = verdicts.accepted[:, tick] = False
            self._stamp(verdicts, slice(tick, tick + 1))

    def _look_again(self) -> None:
        regimes = enumerate(health.regime for health in self.health)
        self._raised = {i: regime.thresholds() for i, regime in regimes if regime.age_steps}
        self._troubled = {
            i: bool(own.open) for i, own in enumerate(self.conditions) if own.episodes
        }

    def _stamp(self, verdicts: Verdicts, ticks: slice) -> None:
        for stream, is_reported in self._troubled.items():
            (verdicts.condition if is_reported else verdicts.accepted)[stream, ticks] = True
