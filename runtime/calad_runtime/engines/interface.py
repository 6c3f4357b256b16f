"""What both engines offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from calad_runtime.arrays import Flags, Floats
from calad_runtime.engines.events import Change, Event
from calad_runtime.model.files import Arrays
from calad_runtime.model.graph import Singles


class Columns(NamedTuple):
    """The results of rows. Each starts with (streams, rows); `Result` explains them."""

    score: Singles
    label: Flags
    threshold: Singles
    drift: Flags
    marked: Flags
    contribution: Singles
    stale: Flags
    condition: Flags

    def each(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Columns:
        return Columns._make(map(change, self))


class Engine(Protocol):
    """Streams that share their times. Not for two threads at once."""

    def advance(self, values: Floats, times_s: Floats | None) -> tuple[Columns, list[Change]]:
        """Take (streams, rows, channels). Returns the columns, and what opened, rose or closed."""

    def advance_row(self, row: Floats, time_s: float | None) -> tuple[Columns, list[Change]]:
        """The same for one row of the only stream. The columns lack the streams' axis."""

    def open_events(self) -> list[Event]: ...

    def count(self, name: str) -> float:
        """One of the state's single numbers, of the first stream."""

    def part(self, name: str) -> NDArray[Any]:
        """One of the state's arrays, of the first stream."""

    def state(self) -> Arrays:
        """Each array is (streams, numbers). Both engines give the same names and types."""

    def restore(self, arrays: Arrays) -> None: ...
