"""One machine's slow path: which channels are under a condition, why, and by how much."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.expectations import STEP_TICKS, UNBOUNDED
from calad_runtime.stream.deviations import Deviations, Tables
from calad_runtime.stream.faults import NONE, Faults
from calad_runtime.stream.regime import Regime
from calad_runtime.stream.texture import Texture

CAUSES = ("frozen", "deviation", "range", "rough", "shift")  # the first that applies is given


class Finding(NamedTuple):
    """What is wrong with one channel, in the user's units."""

    cause: str
    measured: float
    expected: float
    size: float  # 1 at the limit


class Health:
    SHOWN = ("means", "out")  # of the latest step

    def __init__(self, tables: Tables, threshold: float, *, follows: bool) -> None:
        self.tables = tables
        self._threshold = threshold
        self._follows = follows
        self.deviations = Deviations(tables)
        self.faults = Faults(tables, self.deviations)
        self.texture = Texture(tables)
        self.regime = Regime(len(tables.centre), threshold, tables.usual)
        self.means = np.zeros(len(tables.centre))
        self.out = np.zeros(len(tables.centre), bool)

    def parts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("deviations", "faults", "texture", "regime")}

    def step(self, values: Floats, peaks: Floats | None, *, follows_gap: bool) -> Flags:
        """Take a step's (ticks, channels) and highest contributions. Returns who is out."""
        tables = self.tables
        scaled = np.minimum(
            np.maximum((values - tables.centre) / tables.scale, -UNBOUNDED), UNBOUNDED
        )
        self.means = scaled.sum(axis=0) / STEP_TICKS
        if follows_gap:
            self.deviations.restart()
        self.deviations.step(scaled, self.means)
        self.texture.step(values, scaled, self.means)
        self.faults.step(self.texture.frozen)
        out: Flags = self.texture.frozen | self.texture.rough | (self.faults.relation != NONE)
        if self._follows and peaks is not None:
            suspects, rivals = out.copy(), self.faults.rival[self.faults.relation != NONE]
            suspects[rivals[rivals != NONE]] = True
            self.regime.step(peaks, suspects)
        self.out = out | self.regime.shifted
        return self.out

    def expected(self, channel: int) -> float:
        """In the latest step, in scale units: from the others if they can tell, else its mean."""
        relation = self.tables.first[channel]
        can_tell = relation != NONE and self.deviations.judged[relation]
        return float(self.deviations.expected[relation]) if can_tell else 0.0

    def finding(self, channel: int) -> Finding | None:
        """For a channel that is out. None while it has no values."""
        tables, faults, texture = self.tables, self.faults, self.texture
        centre, scale = float(tables.centre[channel]), float(tables.scale[channel])
        measured, expected = float(self.means[channel]), self.expected(channel)
        if texture.frozen[channel]:
            return Finding("frozen", float(texture.last[channel]), centre + scale * expected, 1.0)
        if faults.relation[channel] != NONE:
            cause = "range" if tables.is_range[faults.relation[channel]] else "deviation"
            expected, offset = float(faults.expected[channel]), float(faults.offset[channel])
            measured, size = expected + offset, abs(offset) / faults.limit(channel)
        elif texture.rough[channel]:
            found, allowed = float(texture.roughness[channel]), float(texture.allowed[channel])
            return Finding("rough", scale * found, scale * allowed, found / allowed)
        elif np.isnan(measured):
            return None
        else:
            cause, size = "shift", max(1.0, float(self.regime.floor[channel]) / self._threshold)
        return Finding(cause, centre + scale * measured, centre + scale * expected, size)
