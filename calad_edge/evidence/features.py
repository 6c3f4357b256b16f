"""Small summaries of each monitored channel's recent rows."""

from __future__ import annotations

import torch
from torch import Tensor, nn

PATTERN_KINDS, PATTERN_SIZE = ("summary", "shape", "roughness"), 8
RELATION_KINDS, RELATION_SIZE = ("next row", "trend", "level"), 5


class Features(nn.Module):
    """Windows -> patterns (kinds, channels, batch, 8), relations (kinds, batch, 5 * channels)."""

    linear: Tensor
    of_steps: Tensor
    arrangement: Tensor

    def __init__(self, window: int) -> None:
        super().__init__()
        self.recent_rows = half = window // 2
        shape = _bins(window, 8, max(2, window // 32))
        level = torch.cat([torch.zeros(4, window), _bins(window, 1, max(8, window // 8))])
        relations = [_bins(window, 5, 1), _bins(window, 5, max(4, window // 16)), level]
        linear = torch.cat([shape - shape.mean(0), _bins(window, 1, half), *relations])
        of_steps = torch.cat([2 * _bins(half - 1, 1, half - 1), _bins(half - 1, 1, window // 8)])
        self.register_buffer("linear", linear, persistent=False)
        self.register_buffer("of_steps", of_steps, persistent=False)
        # Rows of `forward`'s table. Smaller kinds are padded with a row that is always zero.
        mean, zero, low, high, steps = 8, 19, 24, 25, [26, 27]
        rows = [mean, low, high, *steps, *[zero] * 3, *range(8), *steps, *[zero] * 6]
        self.register_buffer("arrangement", torch.tensor(rows), persistent=False)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        channels = windows.shape[2]
        recent = windows[:, -self.recent_rows :]
        steps = (recent[:, 1:] - recent[:, :-1]).abs()
        linear = self.linear @ windows
        extremes = recent.amin(1, keepdim=True), recent.amax(1, keepdim=True)
        table = torch.cat([linear, *extremes, self.of_steps @ steps], dim=1)
        patterns = table.index_select(1, self.arrangement)
        return (
            patterns.reshape(-1, len(PATTERN_KINDS), PATTERN_SIZE, channels).permute(1, 3, 0, 2),
            linear[:, 9:]
            .reshape(-1, len(RELATION_KINDS), RELATION_SIZE * channels)
            .transpose(0, 1),
        )


def _bins(window: int, count: int, rows_each: int) -> Tensor:
    """A matrix that averages a window's last rows into `count` bins, oldest first."""
    rows_each = max(1, min(rows_each, window // count))
    bins = torch.eye(count).repeat_interleave(rows_each, dim=1) / rows_each
    return torch.cat([torch.zeros(count, window - count * rows_each), bins], dim=1)
