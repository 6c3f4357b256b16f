"""Weighs all kinds of evidence into one score, on a scale set by held-out training data."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.classes import log_odds
from calad_edge.method.windows import BLOCK_WINDOWS
from calad_edge.scorer.features import PATTERN_KINDS, RELATION_KINDS, RELATION_SIZE, Features
from calad_edge.scorer.patterns import PatternIndex
from calad_edge.scorer.relations import Relations

KINDS = (*PATTERN_KINDS, *RELATION_KINDS, "reconstruction", "class")
WEIGHTS = (1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 1.0, 0.5)
USUAL = 0.99  # the quantile of held-out evidence that counts as 1
FLOOR = 0.02  # keeps a channel that never varied from dividing by zero
FOLDS = 3
JUMP_WEIGHT = 0.1  # of a jump by one standard deviation, in blame only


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
        margin_rows = min(self.features.half_rows, len(starts) // 12)
        unseen = []
        for fold in torch.arange(len(starts), device=starts.device).tensor_split(FOLDS):
            before, after = starts[fold[0]] - margin_rows, starts[fold[-1]] + margin_rows
            rest = (starts < before) | (starts > after)
            self.patterns.fit(patterns[rest])
            self.relations.fit(bins[rest])
            for block in torch.split(fold, BLOCK_WINDOWS):
                present = torch.ones_like(patterns[block, :1])
                related = self.relations(bins[block], 1 - present[:, 0])
                unseen.append(torch.cat([self.patterns(patterns[block], present), related], dim=1))
        self.patterns.fit(patterns)
        self.relations.fit(bins)
        squares, odds = torch.cat(unseen), class_evidence(logits)
        self._calibrate(squares, error, odds)
        deviation = bins[:, RELATION_SIZE - 1].std(0)  # of the windows' last rows
        self.jump_gain.copy_(
            JUMP_WEIGHT / torch.where(deviation > 1e-6, deviation.clamp(FLOOR, 1), 1)
        )
        weighed = torch.cat([squares[held], error], dim=1) * self.channel_gain
        return self._parts(weighed, odds).sum(1)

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
    return functional.softplus(log_odds(logits))


def _usual(values: Tensor) -> Tensor:
    return values.quantile(USUAL, dim=0)
