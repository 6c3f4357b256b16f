"""Weighs all kinds of evidence into one score, on a scale set by held-out training data."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.evidence.features import PATTERN_KINDS, RELATION_KINDS, Features
from calad_edge.evidence.patterns import PatternIndex
from calad_edge.evidence.relations import Relations
from calad_edge.method.classes import log_odds
from calad_edge.method.windows import BLOCK_WINDOWS

KINDS = (*PATTERN_KINDS, *RELATION_KINDS, "reconstruction", "class")
WEIGHTS = (1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 1.0, 0.5)
USUAL = 0.99  # the quantile of held-out evidence that counts as 1
FLOOR = 0.02  # keeps a channel that never varied from dividing by zero
FOLDS = 3


class Evidence(nn.Module):
    channel_gain: Tensor  # (kinds but the class, channels), for squared evidence
    kind_gain: Tensor  # (kinds,)

    def __init__(self, window: int, channels: int) -> None:
        super().__init__()
        self.features = Features(window)
        self.patterns, self.relations = PatternIndex(channels), Relations(channels)
        self.register_buffer("channel_gain", torch.ones(len(KINDS) - 1, channels))
        self.register_buffer("kind_gain", torch.ones(len(KINDS)))

    def forward(
        self, windows: Tensor, present: Tensor, error: Tensor, logits: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each kind's part of the score (batch, kinds), and each channel's (batch, channels).

        `present` and `error`, the network's squared error, are (batch, 1, channels).
        """
        patterns, bins = self.features(windows)
        squares = [self.patterns(patterns), self.relations(bins, 1 - present[:, 0]), error]
        # The network cannot tell an absent channel from a fault, so its class then abstains.
        odds = class_evidence(logits) * present.amin(2)
        return self._weigh(torch.cat(squares, dim=1) * present, odds)

    def _weigh(self, squares: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
        # A 4-norm lets one faulty channel among hundreds stand out, and needs no sorting.
        squares = squares * self.channel_gain
        fourths = squares * squares
        totals = fourths.sum(2).clamp(min=1e-20)  # the exporter would drop a tiny addend
        parts = torch.cat([totals.sqrt().sqrt(), odds], dim=1) * self.kind_gain
        return parts, ((parts[:, :-1] / totals)[:, None] @ fourths)[:, 0]

    @torch.no_grad()
    def fit(
        self,
        patterns: Tensor,
        bins: Tensor,
        starts: Tensor,
        held: Tensor,
        error: Tensor,
        logits: Tensor,
    ) -> Tensor:
        """Learn what is normal, and return the scores of the windows in `held`.

        `error` and `logits` belong to those windows, which the network never saw.
        """
        margin_rows = min(self.features.recent_rows, len(starts) // 12)
        unseen = []
        for fold in torch.arange(len(starts), device=starts.device).tensor_split(FOLDS):
            rest = (starts < starts[fold[0]] - margin_rows) | (
                starts > starts[fold[-1]] + margin_rows
            )
            self.patterns.fit(patterns[:, :, rest])
            self.relations.fit(bins[:, rest])
            for block in torch.split(fold, BLOCK_WINDOWS):
                absent = torch.zeros_like(error[:1, 0])
                both = self.patterns(patterns[:, :, block]), self.relations(bins[:, block], absent)
                unseen.append(torch.cat(both, dim=1))
        self.patterns.fit(patterns)
        self.relations.fit(bins)
        squares, odds = torch.cat(unseen), class_evidence(logits)
        self._calibrate(squares, error, odds)
        return self._weigh(torch.cat([squares[held], error], dim=1), odds)[0].sum(1)

    def _calibrate(self, squares: Tensor, error: Tensor, odds: Tensor) -> None:
        sizes = []
        for kind, values in enumerate([*squares.unbind(1), error[:, 0]]):
            if KINDS[kind] in RELATION_KINDS:  # whitened already
                self.channel_gain[kind] = values.shape[1] ** -0.5
            else:
                usual = _usual(values.sqrt())
                self.channel_gain[kind] = (usual + usual.mean() / 4 + FLOOR) ** -2
            sizes.append(_usual((values * self.channel_gain[kind]).square().sum(1) ** 0.25) + FLOOR)
        weights = torch.tensor(WEIGHTS, device=odds.device) / sum(WEIGHTS)
        self.kind_gain.copy_(weights / torch.stack([*sizes, _usual(odds[:, 0]) + 1]))


def class_evidence(logits: Tensor) -> Tensor:
    return functional.softplus(log_odds(logits))[:, None]


def _usual(values: Tensor) -> Tensor:
    return values.quantile(USUAL, dim=0)
