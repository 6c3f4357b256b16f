"""Small summaries of each monitored channel's recent rows."""

from __future__ import annotations

import torch
from torch import Tensor, nn

# Which of a channel's 13 features each kind of pattern compares.
SHAPE, MEAN, EXTREMES, STEPS = list(range(8)), [8], [9, 10], [11, 12]
PATTERN_KINDS = {"summary": MEAN + EXTREMES + STEPS, "shape": SHAPE, "roughness": STEPS}
PATTERN_FEATURES = 13
RELATION_KINDS, RELATION_SIZE = ("next row", "trend", "level"), 5


class Features(nn.Module):
    """The last `recent_rows` -> patterns (batch, 13, channels), bins (batch, 15, channels)."""

    of_patterns: Tensor
    of_steps: Tensor
    of_bins: Tensor

    def __init__(self, window: int) -> None:
        super().__init__()
        self.recent_rows = rows = max(window // 2, min(window, 20))
        shape = _bins(rows, 8, max(2, window // 32))
        level = torch.cat([torch.zeros(4, rows), _bins(rows, 1, max(8, window // 8))])
        steps = window // 2 - 1
        matrices = {
            "of_patterns": [shape - shape.mean(0), _bins(rows, 1, window // 2)],
            "of_steps": [2 * _bins(steps, 1, steps), _bins(steps, 1, window // 8)],
            "of_bins": [_bins(rows, 5, 1), _bins(rows, 5, max(4, window // 16)), level],
        }
        for name, parts in matrices.items():
            self.register_buffer(name, torch.cat(parts), persistent=False)
        self.half_rows = window // 2

    def forward(self, recent: Tensor) -> tuple[Tensor, Tensor]:
        half = recent[:, -self.half_rows :] if self.half_rows < self.recent_rows else recent
        steps = (half[:, 1:] - half[:, :-1]).abs()
        extremes = half.amin(1, keepdim=True), half.amax(1, keepdim=True)
        patterns = torch.cat([self.of_patterns @ recent, *extremes, self.of_steps @ steps], dim=1)
        return patterns, self.of_bins @ recent


def _bins(rows: int, count: int, rows_each: int) -> Tensor:
    """A matrix that averages the last of `rows` rows into `count` bins, oldest first."""
    rows_each = max(1, min(rows_each, rows // count))
    bins = torch.eye(count).repeat_interleave(rows_each, dim=1) / rows_each
    return torch.cat([torch.zeros(count, rows - count * rows_each), bins], dim=1)
