"""What the CPU and both GPU backends have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from calad_runtime.errors import InputError

Singles = NDArray[np.float32]
INPUT = "series"


class Outputs(NamedTuple):
    """The graph's outputs, by their names in it. Each starts with (streams, windows)."""

    score: Singles
    label: NDArray[np.int32]
    probabilities: Singles
    contribution: Singles


@dataclass(frozen=True)
class Profile:
    """The most streams, and windows of each, in one call. Larger inputs are split to fit."""

    streams: int = 256
    windows: int = 64

    def __post_init__(self) -> None:
        if not (1 <= self.streams <= 65536 and 1 <= self.windows <= 65536):
            raise InputError(f"{self} is out of range. Choose 1 to 65,536 streams and windows.")


class Backend(Protocol):
    name: str
    profile: Profile
    batch_windows: int  # the most windows in one call, over all its streams

    def run(self, series: Singles) -> Outputs:
        """Score (streams, rows, channels). Safe from any thread; the caller owns the result."""

    def close(self) -> None: ...
