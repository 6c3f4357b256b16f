"""What each channel did by itself in training: the ranges that its plain signal is held to.

Sizes are in the channel's scale units. docs/method.md explains the rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

MARGIN = 0.25  # of a channel's span: how far an average may pass the end of its usual range
UNLIMITED = 1e30
STUCK_TICKS = 6  # all channels stand still for at least so long, before that is an event


class Extent(NamedTuple):
    """Of a channel's steps."""

    least: float = -UNLIMITED
    most: float = UNLIMITED
    span: float = 1.0  # without its rarest values. Faults are sized by it.
    is_log: bool = False  # it spans decades, so its ranges are of the logarithms of its values
    calmest: float = 0.0  # of its roughness
    roughest: float = UNLIMITED


class UsualRange(NamedTuple):
    """Of one average. It is out when it passes an end by more than that end's margin."""

    low: float = -UNLIMITED
    high: float = UNLIMITED
    low_margin: float = 1.0
    high_margin: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Ranges:
    extents: tuple[Extent, ...]
    usual: tuple[tuple[UsualRange, ...], ...]  # for each channel and horizon
    stuck_steps: int  # all channels never stood still for so long
    is_steady: bool  # nearly every tick had a row, so a slower feed shows

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Ranges:
        parts: dict[str, Any] = {
            "extents": tuple(map(Extent._make, fields["extents"])),
            "usual": tuple(tuple(map(UsualRange._make, each)) for each in fields["usual"]),
        }
        return cls(**fields | parts)
