"""Small summaries of each monitored channel's recent rows."""

from __future__ import annotations

import torch
from torch import Tensor, nn

# Which of a channel's 13 features each kind of pattern compares.
SHAPE, MEAN, EXTREMES, STEPS = list(range(8)), [8], [9, 10], [11, 12]
PATTERN_KINDS = {"summary": MEAN + EXTREMES + STEPS, "shape": SHAPE, "roughness": STEPS}
PATTERN_FEATURES = 13


class PatternFeatures(nn.Module):
    of_patterns: Tensor
    of_steps: Tensor

    def __init__(self, window: int) -> None:
        super().__init__()
        self.recent_rows = rows = max(window // 2, min(window, 20))
        self.half_rows = window // 2
        shape, steps = bins_of(rows, 8, max(2, window // 32)), self.half_rows - 1
        matrices = {
            "of_patterns": [shape - shape.mean(0), bins_of(rows, 1, self.half_rows)],
            "of_steps": [2 * bins_of(steps, 1, steps), bins_of(steps, 1, window // 8)],
        }
        for name, parts in matrices.items():
            self.register_buffer(name, torch.cat(parts), persistent=False)

    def patterns(self, recent: Tensor) -> Tensor:
        """The last `recent_rows` -> (batch, 13, channels)."""
        half = recent[:, -self.half_rows :] if self.half_rows < self.recent_rows else recent
        steps = (half[:, 1:] - half[:, :-1]).abs()
        extremes = half.amin(1, keepdim=True), half.amax(1, keepdim=True)
        return torch.cat([self.of_patterns @ recent, *extremes, self.of_steps @ steps], dim=1)


def bins_of(rows: int, count: int, rows_each: int) -> Tensor:
    """A matrix that averages the last of `rows` rows into `count` bins, oldest first."""
    rows_each = max(1, min(rows_each, rows // count))
    bins = torch.eye(count).repeat_interleave(rows_each, dim=1) / rows_each
    return torch.cat([torch.zeros(count, rows - count * rows_each), bins], dim=1)
