"""What the engineer knows of a machine, and the faults that people have named.

docs/diagnosis.md describes `machine.toml`, from which the knowledge comes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from calad_runtime.model.ranges import UNLIMITED
from calad_runtime.model.signals import NONE


class Known(NamedTuple):
    """Of one channel, in the user's units."""

    title: str = ""  # its name in sentences
    lowest: float = -UNLIMITED  # its hard limits
    highest: float = UNLIMITED
    least_below: float = 0.0  # a smaller deviation on that side does not matter
    least_above: float = 0.0
    is_cause: bool = False

    @property
    def has_limit(self) -> bool:
        return self.lowest > -UNLIMITED or self.highest < UNLIMITED


class Running(NamedTuple):
    """The machine runs while a channel lies between these ends, or has no value."""

    low: float = -UNLIMITED
    high: float = UNLIMITED
    channel: int = NONE
    settle_ticks: int = 0  # after a start


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    channels: tuple[Known, ...]
    running: Running
    priority_shift: int = 0  # 1 for a critical machine, -1 for a minor one

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Knowledge:
        parts: dict[str, Any] = {"channels": tuple(map(Known._make, fields["channels"]))}
        parts["running"] = Running._make(fields["running"])
        return cls(**fields | parts)


class Symptom(NamedTuple):
    """How far a fault moved one channel from its training. So it fits other models too."""

    channel: str
    level: float  # in the channel's scale
    roughness: float  # a difference of logarithms


@dataclass(frozen=True, kw_only=True)
class NamedFault:
    """One example of a fault. One with an empty name says that its like is no named fault."""

    id: int = 0
    name: str
    advice: str = ""
    origin: str  # where and when it was; naming that again replaces this example
    symptoms: tuple[Symptom, ...]

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> NamedFault:
        parts: dict[str, Any] = {"symptoms": tuple(map(Symptom._make, fields["symptoms"]))}
        return cls(**fields | parts)
