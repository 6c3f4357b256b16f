"""The compiled core's path when a backend scores: fill a batch, score it, judge it.

On a GPU these overlap. With a second thread, copies of the streams fill while the streams judge.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from ctypes import byref, c_size_t
from typing import Any, NamedTuple

import numpy as np

from calad_runtime.backends.batches import Batch, Lender, Plain, fixed_sizes, padded, with_helper
from calad_runtime.backends.native import Core, address
from calad_runtime.backends.overlap import ahead
from calad_runtime.backends.windows import WindowScorer

CPU_BACKENDS = ("native", "cpu")
MOST_CPU_WINDOWS = 256  # in one block, of which a stop can waste the rest
LEAST_BATCH_WINDOWS = 1536
BATCHES = 3  # one for each stage


class Plan(NamedTuple):
    blocks: int  # in one batch
    windows: int  # in one block
    overlaps: bool

    @classmethod
    def of(cls, scorer: WindowScorer, lengths: Sequence[int]) -> Plan:
        """For streams with so many rows."""
        backend, longest = scorer.backend, max(lengths)
        if is_cpu := backend.name in CPU_BACKENDS:
            windows = min(longest, backend.profile.windows, MOST_CPU_WINDOWS)
        else:
            windows = min(padded(fixed_sizes(backend.profile)[1], longest), backend.profile.windows)
        most = max(backend.batch_windows, LEAST_BATCH_WINDOWS) // windows
        most = getattr(backend, "lane_streams", most if is_cpu else backend.profile.streams)
        needed = sum(-(-rows // windows) for rows in lengths)
        return cls(min(needed, most), windows, needed > most and not is_cpu)


def walk(core: Core, scorer: WindowScorer, plan: Plan, filling: Any, judging: Any) -> None:
    """Both are arrays of streams that have begun with their rows: the same, or copies."""
    library, windows = core.library, plan.windows
    with _batches(core, scorer, plan) as batches:
        most = len(batches[0].series)
        size_bytes = library.calad_blocks_bytes(core.model, most, windows) + 63 & -64
        first = address(core.work(len(batches) * size_bytes))

        def filled() -> Iterator[tuple[Batch, int, int]]:
            stream = c_size_t()
            for place, batch in itertools.cycle(enumerate(batches)):
                blocks, series = first + place * size_bytes, address(batch.series)
                arguments = byref(stream), blocks, most, windows, series
                if not (used := library.calad_fill_blocks(filling, len(filling), *arguments)):
                    return
                batch.start(used)
                yield batch, blocks, used

        with closing(ahead(filled(), len(batches), in_thread=filling is not judging)) as started:
            for batch, blocks, used in started:
                outputs = scorer.checked(batch.finish())
                score = np.ascontiguousarray(outputs.score, np.float32)
                each = np.ascontiguousarray(outputs.contribution, np.float32)
                library.calad_judge_blocks(judging, blocks, used, address(score), address(each))


def _batches(
    core: Core, scorer: WindowScorer, plan: Plan
) -> AbstractContextManager[Sequence[Batch]]:
    if plan.overlaps and isinstance(scorer.backend, Lender):
        return scorer.backend.lend(plan.windows)
    rows, channels = plan.windows + core.window - 1, core.channels
    shape = BATCHES if plan.overlaps else 1, plan.blocks, rows, channels
    cells = core.work(4 * math.prod(shape), "series").view(np.float32)
    each = cells[: math.prod(shape)].reshape(shape)
    if plan.overlaps:
        return with_helper(each, scorer.as_given)
    return nullcontext([Plain(each[0], scorer.as_given, None)])
