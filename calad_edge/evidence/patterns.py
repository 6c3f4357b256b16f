"""The index of normal patterns: how far is each channel from anything that it did in training?"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.evidence.features import PATTERN_KINDS, PATTERN_SIZE

CANDIDATES = 3000
ROUNDING = 2e-6  # of a squared distance; below it, backends disagree on whether it is zero
RESOLUTION = 3e-5  # the least squared distance: nearer to zero, its root would magnify rounding


class PatternIndex(nn.Module):
    # Each column is (-2 p, |p|^2) for a stored pattern p, so one product finds the nearest.
    bank: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        # Scoring time grows with the index, so more channels get fewer patterns each.
        self.size = min(1024, max(64, 4096 // channels // 16 * 16))
        self.register_buffer(
            "bank", torch.zeros(len(PATTERN_KINDS), channels, PATTERN_SIZE + 1, self.size)
        )

    def forward(self, patterns: Tensor) -> Tensor:
        """Mean squared distance to the nearest stored pattern: (batch, kinds, channels)."""
        nearest = (functional.pad(patterns, (0, 1), value=1.0) @ self.bank).amin(3)
        return (nearest + (patterns * patterns).sum(3)).clamp(min=RESOLUTION).permute(
            2, 0, 1
        ) / PATTERN_SIZE

    def fit(self, patterns: Tensor) -> None:
        """Half the index covers the rare patterns, and half is random, so dense where data is."""
        order = torch.randperm(patterns.shape[2], device=patterns.device)[:CANDIDATES]
        pool = patterns[:, :, order].flatten(0, 1).contiguous()
        if len(order) <= self.size:
            chosen = pool[:, torch.arange(self.size, device=pool.device) % len(order)]
        else:
            chosen = torch.cat(
                [_spread_out(pool, self.size // 2), pool[:, 1 : 1 + self.size // 2]], 1
            )
        lengths = chosen.square().sum(2, keepdim=True)
        columns = torch.cat([-2 * chosen, lengths - ROUNDING * (1 + lengths)], dim=2)
        self.bank.copy_(columns.transpose(1, 2).reshape(self.bank.shape))


def _spread_out(pool: Tensor, count: int) -> Tensor:
    """In each group, keep choosing the pattern that is furthest from all chosen so far."""
    groups = torch.arange(len(pool), device=pool.device)
    lengths, columns = pool.square().sum(2), pool.transpose(1, 2).contiguous()
    chosen, gap = [pool[:, 0]], torch.full_like(lengths, torch.inf)
    while len(chosen) < count:
        last = chosen[-1][:, None]
        distance = torch.baddbmm(lengths[:, None], last, columns, alpha=-2)[
            :, 0
        ] + last.square().sum(2)
        gap = torch.minimum(gap, distance)
        chosen.append(pool[groups, gap.max(1).indices])
    return torch.stack(chosen, dim=1)
