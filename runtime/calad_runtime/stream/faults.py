"""Which channels have left their expected values, and when they are back."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.expectations import CLIPPED_AT, HORIZON_STEPS
from calad_runtime.stream.deviations import Deviations, Tables

NONE = -1
DENIED = 0.4  # a second opinion below this share of the first denies it
TIE = 0.8  # of the strongest evidence: a channel with this much could be at fault as well
RETURNED = 0.4  # of the limit
LOAD_SLACK = 0.25  # scale units
LOAD_FALL = 0.1  # of the rate at which the load that shows a fault rises


class Faults:
    """Per channel. A fault spills into every relation that reads its channel, and explains it."""

    STATE = ("relation", "horizon", "rival", "expected", "offset", "clipped", "load")

    def __init__(self, tables: Tables, deviations: Deviations) -> None:
        self._tables = tables
        self._deviations = deviations
        channels = len(tables.centre)
        self.relation = np.full(channels, NONE)  # the one that shows the channel's fault
        self.horizon = np.zeros(channels, np.int64)
        self.rival = np.full(channels, NONE)  # a channel that could be at fault instead
        self.expected = np.zeros(channels)  # lately
        self.offset = np.zeros(channels)  # from that
        self.clipped = np.zeros(channels)  # the same, with a bound on each step
        self.load = np.zeros(channels)  # how far from zero it is expected while the fault shows

    def step(self, frozen: Flags) -> None:
        for channel in np.flatnonzero(self.relation != NONE).tolist():
            self._follow(channel)
        ratios = np.abs(self._deviations.averages) / self._tables.limits
        if ratios.max(initial=0) > 1:
            credible = self._credible(frozen | (self.relation != NONE))
            self._blame(ratios * credible, credible)

    def limit(self, channel: int) -> float:
        return float(self._tables.limits[self.horizon[channel], self.relation[channel]])

    def _credible(self, out: Flags) -> Flags:
        """Not explained by a known fault, nor denied by the channel's other opinion."""
        tables, deviations = self._tables, self._deviations
        size, second = np.abs(deviations.averages), tables.second
        could_tell = deviations.judged[second] & (tables.limits[:, second] < 2 * size)
        denied = could_tell & (size[:, second] < DENIED * size)
        credible: Flags = deviations.judged & ~tables.involves[out].any(axis=0) & ~denied
        return credible

    def _blame(self, ratios: Floats, credible: Flags) -> None:
        """Each broken relation asks which of its channels is at fault, the worst first."""
        worst_first = np.argsort(-ratios, axis=None, kind="stable")[: np.count_nonzero(ratios > 1)]
        for place in worst_first.tolist():
            horizon, broken = divmod(place, ratios.shape[1])
            relation, rival = self._suspect(broken, horizon, credible[horizon])
            if ratios[horizon, relation] > 1:  # else the likeliest fault is still within its limit
                return self._open(relation, horizon, rival)
        return None

    def _suspect(self, broken: int, horizon: int, credible: Flags) -> tuple[int, int]:
        """The relation furthest off in its own noise; between equals, the smaller fault."""
        tables, deviations = self._tables, self._deviations
        if tables.is_range[broken]:
            return broken, NONE
        size = np.abs(deviations.plain[horizon])
        near = credible & ~tables.is_range & tables.involves[tables.target, broken]
        is_denied = (size[tables.second] < DENIED * size) & (size > 2 * tables.noise[tables.second])
        evidence = near * size / tables.noise * np.where(is_denied, DENIED, 1)
        tied = np.flatnonzero(near & (evidence >= TIE * evidence.max()))
        tied = tied[np.argsort(size[tied], kind="stable")]
        rivals = tables.target[tied][tables.target[tied] != tables.target[tied[0]]]
        return int(tied[0]), int(rivals[0]) if len(rivals) else NONE

    def _open(self, relation: int, horizon: int, rival: int) -> None:
        deviations, channel = self._deviations, self._tables.target[relation]
        self.relation[channel] = relation
        self.horizon[channel] = horizon
        self.rival[channel] = rival
        self.expected[channel] = deviations.expected[relation]
        self.clipped[channel] = deviations.averages[horizon, relation]
        self.offset[channel] = self.clipped[channel] if horizon else deviations.deviation[relation]
        self.load[channel] = self._load(channel)

    def _follow(self, channel: int) -> None:
        """A stopped machine shows no fault, so only steps at the fault's own load can end it."""
        deviations, relation, limit = self._deviations, self.relation[channel], self.limit(channel)
        deviation = deviations.deviation[relation]
        if (
            not deviations.judged[relation]
            or RETURNED * limit < deviations.doubt[relation] > abs(deviation) - limit
        ):
            return
        rate = 1 / HORIZON_STEPS[self.horizon[channel]]
        more_load = self._load(channel) - self.load[channel]
        if abs(deviation) > limit:
            self.load[channel] += rate * more_load * (1 if more_load > 0 else LOAD_FALL)
        elif more_load < -LOAD_SLACK and not self._tables.is_range[relation]:
            return
        bound = CLIPPED_AT * limit
        self.expected[channel] += rate * (deviations.expected[relation] - self.expected[channel])
        self.offset[channel] += rate * (deviation - self.offset[channel])
        self.clipped[channel] += rate * (min(max(deviation, -bound), bound) - self.clipped[channel])
        if abs(self.clipped[channel]) < RETURNED * limit:
            self.relation[channel] = NONE
            deviations.forget(channel)

    def _load(self, channel: int) -> float:
        zero = -self._tables.centre[channel] / self._tables.scale[channel]
        return float(abs(self._deviations.expected[self.relation[channel]] - zero))
