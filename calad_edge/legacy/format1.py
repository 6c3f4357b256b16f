"""The evidence of format 1. It is never trained, and lets those models load and export."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from calad_edge.scorer.evidence import class_evidence
from calad_edge.scorer.features import PatternFeatures, bins_of
from calad_edge.scorer.module import Scorer, Seen
from calad_edge.scorer.patterns import PatternIndex

KINDS = ("summary", "shape", "roughness", "next row", "trend", "level", "reconstruction", "class")
RELATION_KINDS, RELATION_SIZE = KINDS[3:6], 5


class Features(PatternFeatures):
    of_bins: Tensor

    def __init__(self, window: int) -> None:
        super().__init__(window)
        rows = self.recent_rows
        level = torch.cat([torch.zeros(4, rows), bins_of(rows, 1, max(8, window // 8))])
        parts = [bins_of(rows, 5, 1), bins_of(rows, 5, max(4, window // 16)), level]
        self.register_buffer("of_bins", torch.cat(parts), persistent=False)

    def forward(self, recent: Tensor) -> tuple[Tensor, Tensor]:
        return self.patterns(recent), self.of_bins @ recent


class Relations(nn.Module):
    """A ridge forecast of the last bin from the four before it, with a whitened residual."""

    weights: Tensor
    bias: Tensor
    doubt: Tensor  # the variance that one absent channel adds to each residual

    def __init__(self, channels: int) -> None:
        super().__init__()
        kinds = len(RELATION_KINDS)
        self.register_buffer("weights", torch.zeros(kinds, RELATION_SIZE * channels, channels))
        self.register_buffer("bias", torch.zeros(kinds, 1, channels))
        self.register_buffer("doubt", torch.zeros(kinds, channels, channels))

    def forward(self, bins: Tensor, absent: Tensor) -> Tensor:
        """Squared residuals, in units of their variance: (batch, kinds, channels)."""
        residual = self._by_kind(bins) @ self.weights + self.bias
        return (residual * residual / (1 + absent @ self.doubt)).transpose(0, 1)

    def _by_kind(self, bins: Tensor) -> Tensor:
        return bins.reshape(-1, *self.weights.shape[:2]).transpose(0, 1)


class Evidence(nn.Module):
    channel_gain: Tensor  # (kinds but the class, channels), for squared evidence
    kind_gain: Tensor  # (kinds,)
    jump_gain: Tensor  # (channels,)

    def __init__(self, window: int, channels: int) -> None:
        super().__init__()
        self.features = Features(window)
        self.patterns, self.relations = PatternIndex(channels), Relations(channels)
        self.register_buffer("channel_gain", torch.ones(len(KINDS) - 1, channels))
        self.register_buffer("kind_gain", torch.ones(len(KINDS)))
        self.register_buffer("jump_gain", torch.ones(channels))

    def forward(
        self,
        recent: Tensor,
        jump: Tensor,
        present: Tensor,
        error: Tensor,
        logits: Tensor,
        whole: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Each kind's part of the score (batch, kinds), and each channel's blame (batch, channels).

        `jump` (the last row from the window's mean), `present` and `error` (the network's, squared)
        are (batch, 1, channels). The network takes an absent channel for a fault, so it abstains
        where `whole` (batch, 1, 1) is 0.
        """
        patterns, bins = self.features(recent)
        related = self.relations(bins * present, 1 - present[:, 0])
        squares = [self.patterns(patterns, present), related, error * whole]
        weighed = torch.cat(squares, dim=1) * present * self.channel_gain
        # What each channel would score alone, and how far its newest value has jumped.
        alone = self.kind_gain[None, :-1] @ weighed.sqrt()
        blame = alone + jump * self.jump_gain
        return self._parts(weighed, class_evidence(logits) * whole[:, 0]), blame[:, 0]

    def _parts(self, weighed: Tensor, odds: Tensor) -> Tensor:
        # A 4-norm lets one faulty channel among hundreds stand out, and needs no sorting.
        return torch.cat([(weighed * weighed).sum(2).sqrt().sqrt(), odds], dim=1) * self.kind_gain


class Format1Scorer(Scorer):
    evidence: Evidence

    def _new_evidence(self, channels: int, monitored: list[int]) -> Evidence:
        return Evidence(self.window, len(monitored))

    def explain(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Seen]:
        windows, mean, present, _ = self._cut_and_scale(series)
        seen, watched = self._ask_network(windows), self._watched(present)
        recent = self._recent(windows, self.evidence.features.recent_rows)
        jump = (recent[:, -1:] - self._watched(mean)).abs() * watched
        whole = present.amin(2, keepdim=True)
        parts, blame = self.evidence(recent, jump, watched, seen.error, seen.logits, whole)
        return parts, blame, seen.logits.softmax(1) * whole[:, 0], seen
