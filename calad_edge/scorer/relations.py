"""Linear relations: does each channel still follow from its past and from the other channels?"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from calad_edge.scorer.features import RELATION_KINDS, RELATION_SIZE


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

    def fit(self, bins: Tensor) -> None:
        channels = self.bias.shape[2]
        for kind, rows in enumerate(self._by_kind(bins)):
            mean = rows.double().mean(0)
            centred = rows.double() - mean
            past, now = centred[:, :-channels], centred[:, -channels:]
            ridge = _identity(past) * (10 + 0.003 * len(past))
            forecast = torch.linalg.solve(past.T @ past + ridge, past.T @ now)
            weights = torch.cat([-forecast, _identity(now)]) @ _whitening(now - past @ forecast)
            self.weights[kind], self.bias[kind, 0] = weights, -mean @ weights
            own = rows.double().reshape(len(rows), RELATION_SIZE, channels)
            moments = torch.einsum("nac,nbc->cab", own, own) / len(rows)
            each = weights.reshape(RELATION_SIZE, channels, channels)
            self.doubt[kind] = torch.einsum("acj,cab,bcj->cj", each, moments, each).clamp(min=0)


def _whitening(residuals: Tensor) -> Tensor:
    """The symmetric choice, which keeps each whitened residual close to its own channel."""
    covariance = residuals.T @ residuals / len(residuals)
    covariance += _identity(residuals) * (0.01 * covariance.diagonal().mean() + 1e-4)
    variances, axes = torch.linalg.eigh(covariance)
    whitening: Tensor = axes / variances.sqrt() @ axes.T
    return whitening


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
