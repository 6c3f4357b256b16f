"""How a machine of a fleet stands to its siblings. docs/fleets.md explains the consensus."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

FLEET_FILE = "with-siblings.onnx"  # beside model.onnx
WITH_SIBLINGS = "+siblings"  # ends that model's source
OF_SIBLINGS, COUNT_OF_SIBLINGS = "{} of its siblings", "siblings present"


class Shared(NamedTuple):
    """A channel that its siblings have too. (value - centre) / scale is on the fleet's scale."""

    name: str
    centre: float
    scale: float
    quick_limit: float  # while its averages stand further from the fleet, it has no say in it
    slow_limit: float


@dataclass(frozen=True, kw_only=True)
class Siblings:
    """The model's last channels are the consensus on `read`, and then how many siblings gave it."""

    period_s: float  # rows within one are of the same moment
    shared: tuple[Shared, ...]
    read: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Siblings:
        parts: dict[str, Any] = {"shared": tuple(map(Shared._make, fields["shared"]))}
        parts["read"] = tuple(fields["read"])
        return cls(**fields | parts)

    @property
    def names(self) -> tuple[str, ...]:
        return (*map(OF_SIBLINGS.format, self.read), COUNT_OF_SIBLINGS)
