"""The index of normal patterns: how far is each channel from anything that it did in training?"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from calad_edge.scorer.features import PATTERN_FEATURES, PATTERN_KINDS

CANDIDATES = 3000
ROUNDING = 2e-6  # of a squared distance; below it, backends disagree on whether it is zero
RESOLUTION = 3e-5  # the least squared distance: nearer to zero, its root would magnify rounding
UNIT = 8  # distances are per this many features
# Among so many channels, the network and the forecasts find what more patterns would.
THIN_CHANNELS, THIN_SIZE = 48, 8


class PatternIndex(nn.Module):
    # Each column is (-2 p, |p|^2) for a stored pattern p, so one product finds the nearest.
    # The kinds lie side by side, with zeros for the features that they do not compare.
    bank: Tensor  # (channels, features + 1, kinds * size)
    members: Tensor  # (kinds, features + 1)

    def __init__(self, channels: int, *, is_thin: bool = False) -> None:
        super().__init__()
        # Scoring time grows with the index, so more channels get fewer patterns each.
        self.size = THIN_SIZE if is_thin else min(1024, max(32, 2048 // channels // 16 * 16))
        rows, kinds = PATTERN_FEATURES + 1, PATTERN_KINDS.values()
        self.register_buffer("bank", torch.zeros(channels, rows, len(kinds) * self.size))
        members = torch.tensor([[float(row in kind) for row in range(rows)] for kind in kinds])
        self.register_buffer("members", members / UNIT, persistent=False)

    def forward(self, patterns: Tensor, ones: Tensor) -> Tensor:
        """Mean squared distance to the nearest stored pattern: (batch, kinds, channels).

        Both transposes are of plain matrices, which runs several times faster than a permute.
        """
        (channels, rows, _), kinds = self.bank.shape, len(PATTERN_KINDS)
        table = torch.cat([patterns, ones], dim=1)
        products = table.reshape(-1, channels).T.reshape(channels, -1, rows) @ self.bank
        nearest = products.reshape(channels, -1, self.size).amin(2).T.reshape(-1, kinds, channels)
        return (nearest + self.members @ (table * table)).clamp(min=RESOLUTION / UNIT)

    def fit(self, patterns: Tensor) -> None:
        """Half the index covers the rare patterns, and half is random, so dense where data is."""
        order = torch.randperm(len(patterns), device=patterns.device)[:CANDIDATES]
        candidates = patterns[order].permute(2, 0, 1)
        for kind, features in enumerate(PATTERN_KINDS.values()):
            pool, half = candidates[..., features].contiguous(), self.size // 2
            if len(order) <= self.size:
                chosen = pool[:, torch.arange(self.size, device=pool.device) % len(order)]
            else:
                chosen = torch.cat([_spread_out(pool, half), pool[:, 1 : 1 + half]], dim=1)
            lengths = chosen.square().sum(2)
            columns = slice(kind * self.size, (kind + 1) * self.size)
            self.bank[:, features, columns] = -2 * chosen.transpose(1, 2) / UNIT
            self.bank[:, -1, columns] = (lengths - ROUNDING * (1 + lengths)) / UNIT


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
