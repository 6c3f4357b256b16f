"""Windows as views of one scaled series, addressed by the row at which they start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

BLOCK_WINDOWS = 256  # windows that are cut out at one time


@dataclass(frozen=True)
class Windows:
    """A set of windows. Subsets share `series`, so a window is copied only inside a batch."""

    series: Tensor  # (rows, channels)
    starts: Tensor  # (windows,), ascending
    rows: int
    drifting: Tensor | None = None  # (channels,): 1 where a window's own mean is taken off

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Tensor) -> Windows:
        return replace(self, starts=self.starts[which])

    @property
    def device(self) -> torch.device:
        return self.series.device

    @property
    def channels(self) -> int:
        return self.series.shape[1]

    def cut(self, starts: Tensor) -> Tensor:
        """The windows at `starts`: (windows, rows, channels)."""
        flat = self.series.view(-1).unfold(0, self.rows * self.channels, self.channels)
        batch = flat.index_select(0, starts).view(-1, self.rows, self.channels)
        if self.drifting is not None:
            batch -= batch.mean(1, keepdim=True) * self.drifting
        return batch

    def sample(self, most: int) -> Windows:
        """At most `most` windows, still in order. Random, so no cycle in the data is missed."""
        if len(self) <= most:
            return self
        return self[torch.randperm(len(self), device=self.device)[:most].sort().values]

    @torch.no_grad()
    def map(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function` of every window, computed in blocks."""
        return torch.cat([function(self.cut(s)) for s in torch.split(self.starts, BLOCK_WINDOWS)])

    def split(self, *, blocks: int, held_out: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Masks of the windows to fit on and of those held out, with a margin between them.

        Neighbouring windows are near copies, so a random split would hold nothing out.
        """
        place = torch.arange(len(self), device=self.device)
        held = torch.zeros_like(place, dtype=torch.bool)
        near = held.clone()
        margin_rows = min(self.rows // 2, len(self) // (4 * blocks))
        for block in held_out:
            first, end = len(self) * block // blocks, len(self) * (block + 1) // blocks
            held |= (place >= first) & (place < end)
            near |= (self.starts >= self.starts[first] - margin_rows) & (
                self.starts <= self.starts[end - 1] + margin_rows
            )
        return ~near, held
