"""Weighs all kinds of evidence into each channel's contribution to the score."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.classes import log_odds
from calad_edge.scorer.features import PATTERN_KINDS, PatternFeatures
from calad_edge.scorer.patterns import PatternIndex
from calad_edge.scorer.relations import Forecast, WideForecast

FORECAST_BINS = {"next row": 5, "level": 1, "swing": 1}
KINDS = (*PATTERN_KINDS, *FORECAST_BINS, "reconstruction", "class")
WEIGHTS = (1.0, 0.5, 1.0, 1.25, 0.25, 0.5, 1.25, 0.5)
BREAK_WEIGHT = 0.4
LEVEL_ROWS, SWING_ROWS, MOTION_ROWS = 8, 4, 4


class Observed(NamedTuple):
    """All that the evidence reads of a batch of windows. Channels come last."""

    patterns: Tensor  # of the monitored channels
    bins: Tensor  # of all channels
    error: Tensor  # the network's, squared: (batch, monitored)
    odds: Tensor  # against the normal class: (batch, 1)
    now: Tensor  # the newest value, with its level, and the latest motion: (batch, 2, monitored)


class ChannelEvidence(nn.Module):
    gain: Tensor  # (kinds, monitored)
    ceiling_gain: Tensor  # (2, monitored), for `Observed.now`
    ceiling_base: Tensor  # (monitored,)
    break_gain: Tensor  # (monitored,): for `level`, of channels that others explain closely

    def __init__(
        self,
        window: int,
        channels: int,
        monitored: int,
        wide: Sequence[int] = (),
        *,
        is_thin: bool = False,
    ) -> None:
        """`wide` lists the monitored channels, if they are too many for each to read all."""
        super().__init__()
        self.features, self.patterns = (
            PatternFeatures(window),
            PatternIndex(monitored, is_thin=is_thin),
        )
        self.forecasts = nn.ModuleList(
            WideForecast(bins, channels, wide) if wide else Forecast(bins, channels, monitored)
            for bins in FORECAST_BINS.values()
        )
        self.register_buffer("gain", torch.ones(len(KINDS), monitored))
        self.register_buffer("ceiling_gain", torch.ones(2, monitored))
        self.register_buffer("ceiling_base", torch.ones(monitored))
        self.register_buffer("break_gain", torch.zeros(monitored))

    def forward(self, seen: Observed, present: Tensor, watched: Tensor) -> Tensor:
        """(batch, monitored). `present` marks all channels, and `watched` the monitored ones."""
        return self.weigh(self.sizes(seen, present, watched), seen.now) * watched[:, 0]

    def sizes(self, seen: Observed, present: Tensor, watched: Tensor) -> Tensor:
        """(batch, kinds, monitored). The network abstains while a channel is absent."""
        absent, whole = 1 - present[:, 0], present.amin(2)
        bins = torch.split(seen.bins * present, list(FORECAST_BINS.values()), dim=1)
        related = [
            forecast(own, absent) for forecast, own in zip(self.forecasts, bins, strict=True)
        ]
        others = [*related, seen.error * whole, seen.odds * seen.odds * whole * watched[:, 0]]
        return torch.cat(
            [self.patterns(seen.patterns, watched), torch.stack(others, dim=1)], 1
        ).sqrt()

    def weigh(self, sizes: Tensor, now: Tensor) -> Tensor:
        """A window remembers a fault that is over. So how unusual a channel is now caps its sum.

        A close relation that breaks is news at any level, and counts beside that.
        """
        total = (sizes * self.gain).sum(1)
        ceiling = self.ceiling_base + (now * self.ceiling_gain).sum(1)
        broken = (sizes[:, KINDS.index("level")] * self.break_gain - BREAK_WEIGHT).relu()
        return total * ceiling / (total + ceiling) + broken


def bins_of(windows: Tensor, mean: Tensor) -> Tensor:
    """Those of FORECAST_BINS, in that order."""
    level, latest = (windows[:, -rows:].mean(1, keepdim=True) for rows in (LEVEL_ROWS, SWING_ROWS))
    return torch.cat([windows[:, -FORECAST_BINS["next row"] :], level, latest - mean], dim=1)


def class_evidence(logits: Tensor) -> Tensor:
    return functional.softplus(log_odds(logits))


def norm(each: Tensor) -> Tensor:
    """A 4-norm lets one faulty channel among hundreds stand out, and needs no sorting."""
    squares = each * each
    return (squares * squares).sum(-1).sqrt().sqrt()
