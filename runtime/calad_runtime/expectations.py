"""What a model expects of each channel over minutes to hours. All sizes are in scale units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

STEP_TICKS = 16  # expected values and conditions move on in steps of this many ticks
HORIZON_STEPS = (6, 24, 96, 192)  # a deviation is averaged over each of these
CLIPPED_AT = 2.0  # limits: one step, however wild, cannot carry an average over its limit
ROUGH_STEPS = 4  # a channel is rough once this many steps in a row are
LEAST_ROUGH_SHARE = 0.5  # of `Habit.rough`: its line never falls below this
NO_PARTNER = -1
UNBOUNDED = 1e4


class Term(NamedTuple):
    """weight * lag(clip(channel, low, high) * partner - centre)"""

    channel: int
    low: float
    high: float
    partner: int
    rate: float  # how much of the way the lagged value moves in one step
    weight: float = 1.0
    centre: float = 0.0
    spread: float = 0.0  # how wrong the centre can be, while an input is unknown


@dataclass(frozen=True, kw_only=True)
class Relation:
    """A channel should read `bias` plus its terms."""

    target: int
    bias: float
    terms: tuple[Term, ...]
    limits: tuple[float, ...]  # for the mean deviation over each horizon
    noise: float  # the mean size of one step's deviation, on held-out data
    inputs: tuple[int, ...]
    is_range: bool = False  # it only holds the channel to its range, overall or in a mode


class Habit(NamedTuple):
    """What one channel did in training."""

    low: float
    high: float
    frozen_steps: int  # unchanged for this long, it is frozen. 0: never
    rest: float  # unless at this value, in the user's units, where it is known to rest
    rough: float  # a mean change per tick above rough + rough_slope * level is too much
    rough_slope: float


@dataclass(frozen=True, kw_only=True)
class Expectations:
    relations: tuple[Relation, ...]
    habits: tuple[Habit, ...]

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Expectations:
        def relation(own: dict[str, Any]) -> Relation:
            lists: dict[str, Any] = {name: tuple(own[name]) for name in ("limits", "inputs")}
            lists["terms"] = tuple(map(Term._make, own["terms"]))
            return Relation(**own | lists)

        return cls(
            relations=tuple(map(relation, fields["relations"])),
            habits=tuple(map(Habit._make, fields["habits"])),
        )
