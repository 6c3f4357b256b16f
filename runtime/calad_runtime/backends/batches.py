"""Batches that are filled in place, and scored while the host works on others."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol, runtime_checkable

from calad_runtime.model.graph import Outputs, Profile, Singles

FIXED_SHARES = ((16, 4, 1), (8, 1))  # of the most streams, and of the most windows


class Batch(Protocol):
    series: Singles  # (streams, rows, channels), for the caller to fill

    def start(self, streams: int) -> None:
        """Score the first so many."""

    def finish(self) -> Outputs:
        """Waits for them. The outputs hold until the next `start`."""


@runtime_checkable
class Lender(Protocol):
    """A backend whose own memory can be filled and read, which spares a copy each way."""

    def lend(self, windows: int) -> AbstractContextManager[Sequence[Batch]]: ...


def fixed_sizes(profile: Profile) -> tuple[list[int], list[int]]:
    """The only streams and windows that a GPU runs, since it may compile anew for each shape."""
    streams, windows = (
        sorted({1, *(max(most // own, 1) for own in shares)})
        for most, shares in zip((profile.streams, profile.windows), FIXED_SHARES, strict=True)
    )
    return streams, windows


def padded(sizes: Sequence[int], size: int) -> int:
    return next((own for own in sizes if own >= size), size)


class Plain:
    """For any backend. Without a helper, it is scored when it is finished."""

    def __init__(
        self,
        series: Singles,
        score: Callable[[Singles], Outputs],
        helper: ThreadPoolExecutor | None,
    ) -> None:
        self.series, self._score, self._helper = series, score, helper
        self._streams = 0
        self._started: Future[Outputs] | None = None

    def start(self, streams: int) -> None:
        self._streams = streams
        if self._helper:
            self._started = self._helper.submit(self._score, self.series[:streams])

    def finish(self) -> Outputs:
        return (
            self._started.result() if self._started else self._score(self.series[: self._streams])
        )


@contextmanager
def with_helper(each: Singles, score: Callable[[Singles], Outputs]) -> Iterator[list[Plain]]:
    """One thread waits for the device."""
    with ThreadPoolExecutor(1) as helper:
        yield [Plain(series, score, helper) for series in each]
