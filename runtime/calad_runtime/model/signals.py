"""What a model expects of each channel, as the signals that the rule for conditions watches.

Sizes are in the channels' scale units. docs/method.md explains the rule.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

LEVEL, ROUGHNESS, STILLNESS = KINDS = range(3)
HORIZON_RATIO = 4  # each average is this much slower than the one before, from 4 steps on
SLEW = 5.5  # noises
STILL_TICKS, STILL_STEPS = 20, 3  # a standstill lasts at least both
TRUSTED_BEYOND = 0.35  # of its range in training: further out, an input counts as unknown
NO_PARTNER = NONE = -1
UNBOUNDED = 1e4


class Term(NamedTuple):
    """weight * lag(clip(channel, low, high) * partner - centre)

    Past the model's channels, `channel` counts on through their roughnesses.
    """

    channel: int
    low: float
    high: float
    partner: int
    rate: float  # how much of the way the lagged value moves in one step
    weight: float = 1.0
    centre: float = 0.0
    spread: float = 0.0  # how wrong the lagged value can be, after a time without its input


class Manner(NamedTuple):
    """What one channel did in training."""

    low: float  # outside these two, the relations that read it abstain
    high: float
    least_motion: float  # its roughness is log(1 + mean change per tick / this)
    rest: float  # in the user's units: standing still at this value is no fault


@dataclass(frozen=True, kw_only=True)
class Signal:
    """A channel's level, roughness or stillness, which should be `bias` plus the terms."""

    target: int
    kind: int
    bias: float
    noise: float  # the usual size of one step's deviation
    slew: float  # the most that one step can pull an average
    tails: tuple[float, ...]  # for each horizon: a limit from the rare changes in training
    usual: tuple[float, ...]  # and one from the usual changes, which goes on learning
    terms: tuple[Term, ...] = ()

    def inputs(self, channels: int) -> list[int]:
        """The other channels that it reads."""
        read = (i % channels for t in self.terms for i in (t.channel, t.partner) if i >= 0)
        return [i for i in dict.fromkeys(read) if i != self.target]

    def weight_of(self, channel: int, channels: int) -> float:
        """About the most that a change in that channel can move it by."""
        return sum(
            abs(t.weight) for t in self.terms if channel in (t.channel % channels, t.partner)
        )

    @property
    def is_range(self) -> bool:
        """It only holds its channel to a value in one mode, or in format 2 to its range."""
        return self.kind == LEVEL and any(term.channel == self.target for term in self.terms)

    @property
    def settle_steps(self) -> int:
        """Until a lagged value that began wrong no longer shows."""
        errors = ((abs(t.weight) * t.spread / self.noise, t.rate) for t in self.terms)
        return max((int(math.log(e) / rate) for e, rate in errors if e > 1 > rate), default=0)


@dataclass(frozen=True, kw_only=True)
class Signals:
    step_ticks: int  # signals move on in steps of this many ticks
    horizons: int
    month_steps: float
    join_steps: int  # channels that go out this soon after one another are one condition
    pauses_often: bool  # so the limits allow for pauses, and nothing waits after one
    manners: tuple[Manner, ...]
    each: tuple[Signal, ...]

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Signals:
        def signal(own: dict[str, Any]) -> Signal:
            lists: dict[str, Any] = {name: tuple(own[name]) for name in ("tails", "usual")}
            lists["terms"] = tuple(map(Term._make, own["terms"]))
            return Signal(**own | lists)

        parts: dict[str, Any] = {"manners": tuple(map(Manner._make, fields["manners"]))}
        parts["each"] = tuple(map(signal, fields["each"]))
        return cls(**fields | parts)


def horizon_steps(count: int) -> list[int]:
    return [HORIZON_RATIO ** (place + 1) for place in range(count)]


def still_steps(step_ticks: int) -> int:
    return max(STILL_STEPS, STILL_TICKS // step_ticks)
