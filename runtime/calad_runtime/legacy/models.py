"""What models of formats 2 and 3 stored, as today's signals and ranges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from calad_runtime.model.ranges import MARGIN, UNLIMITED, Extent, Ranges, UsualRange
from calad_runtime.model.signals import (
    LEVEL,
    ROUGHNESS,
    SLEW,
    STILLNESS,
    Manner,
    Signal,
    Signals,
    Term,
    horizon_steps,
    still_steps,
)

OLD_STEP_TICKS, OLD_HORIZONS, OLD_JOIN_STEPS = 16, 4, 32
OLD_TRUSTED_BEYOND = 0.5  # of a channel's range in training
USUAL_SHARE = 0.5  # of a limit
ROUGH_BIAS, ROUGH_NOISE, ROUGH_LIMIT = 0.2, 0.25, 0.5  # together, about `Habit.rough` in logs


@dataclass(frozen=True, kw_only=True)
class Relation:
    target: int
    bias: float
    terms: tuple[Term, ...]
    limits: tuple[float, ...]
    noise: float
    inputs: tuple[int, ...]
    is_range: bool = False  # it only holds the channel to its range, overall or in a mode


class Habit(NamedTuple):
    low: float
    high: float
    frozen_steps: int  # unchanged for this long, it is frozen. 0: never
    rest: float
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

    def as_signals(self, month_ticks: float) -> Signals:
        """Each relation is a level. After them, a channel that can freeze has the other two."""
        each = [
            _signal(own.target, LEVEL, own.bias, own.noise, own.limits, own.terms)
            for own in self.relations
        ]
        for channel, habit in enumerate(self.habits):
            if habit.frozen_steps:
                rough = (ROUGH_LIMIT,) * OLD_HORIZONS
                still = tuple(
                    1 - (1 - 1 / h) ** habit.frozen_steps for h in horizon_steps(OLD_HORIZONS)
                )
                each.append(_signal(channel, ROUGHNESS, ROUGH_BIAS, ROUGH_NOISE, rough))
                each.append(_signal(channel, STILLNESS, 0.0, 1.0, still))
        return Signals(
            step_ticks=OLD_STEP_TICKS,
            horizons=OLD_HORIZONS,
            month_steps=month_ticks / OLD_STEP_TICKS,
            join_steps=OLD_JOIN_STEPS,
            pauses_often=False,
            manners=tuple(map(_manner, self.habits)),
            each=tuple(each),
        )


def _signal(
    target: int,
    kind: int,
    bias: float,
    noise: float,
    limits: tuple[float, ...],
    terms: tuple[Term, ...] = (),
) -> Signal:
    usual = tuple(USUAL_SHARE * limit for limit in limits)
    return Signal(
        target=target,
        kind=kind,
        bias=bias,
        noise=noise,
        slew=max(SLEW * noise, limits[0]),
        tails=limits,
        usual=usual,
        terms=terms,
    )


def _manner(habit: Habit) -> Manner:
    low, high, _, rest, rough, slope = habit
    slack = OLD_TRUSTED_BEYOND * (high - low) + 1e-6
    return Manner(low - slack, high + slack, rough + max(slope * low, slope * high, 0), rest)


def ranges_of(signals: Signals, has_range: list[bool], trusted_beyond: float) -> Ranges:
    """These formats stored only each channel's extremes, with a slack. They serve all horizons."""
    extents, usual = [], []
    for manner, is_held in zip(signals.manners, has_range, strict=True):
        span = (manner.high - manner.low) / (1 + 2 * trusted_beyond)
        least, most = manner.low + trusted_beyond * span, manner.high - trusted_beyond * span
        span, is_known = max(span, 1.0), manner.high < UNLIMITED
        extents.append(Extent(least, most, span) if is_known else Extent())
        each = UsualRange(least, most, MARGIN * span, MARGIN * span)
        usual.append((each if is_held and is_known else UsualRange(),) * signals.horizons)
    return Ranges(
        extents=tuple(extents),
        usual=tuple(usual),
        stuck_steps=still_steps(signals.step_ticks),
        is_steady=not signals.pauses_often,
    )
