"""Linear relations: does each channel still follow from the past, the context and the others?"""

from __future__ import annotations

import torch
from torch import Tensor, nn


class Forecast(nn.Module):
    """A ridge forecast of the monitored channels in the last bin, with a whitened residual.

    It reads the bins before, and the context up to now, so a command explains what follows it.
    """

    weights: Tensor
    bias: Tensor
    doubt: Tensor  # the variance that one absent channel adds to each residual

    def __init__(self, bins: int, channels: int, monitored: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(bins * channels, monitored))
        self.register_buffer("bias", torch.zeros(monitored))
        self.register_buffer("doubt", torch.zeros(channels, monitored))

    def forward(self, bins: Tensor, absent: Tensor) -> Tensor:
        """(batch, bins, channels) -> squared residuals in their variances, (batch, monitored)."""
        residual = bins.flatten(1) @ self.weights + self.bias
        return residual * residual / (1 + absent @ self.doubt)

    def fit(self, bins: Tensor, monitored: Tensor) -> None:
        own, rows = bins.double(), bins.flatten(1).double()
        mean = rows.mean(0)
        wanted = monitored + rows.shape[1] - bins.shape[2]
        is_given = torch.ones_like(mean, dtype=torch.bool).index_fill(0, wanted, False)
        given, now = (rows - mean)[:, is_given], (rows - mean)[:, wanted]
        ridge = _identity(given) * (10 + 0.003 * len(given))
        forecast = torch.linalg.solve(given.T @ given + ridge, given.T @ now)
        weights = torch.zeros_like(self.weights, dtype=torch.float64)
        weights[is_given], weights[wanted] = -forecast, _identity(now)
        weights = weights @ _whitening(now - given @ forecast)
        self.weights.copy_(weights)
        self.bias.copy_(-mean @ weights)
        moments = torch.einsum("nac,nbc->cab", own, own) / len(rows)
        each = weights.reshape(*bins.shape[1:], -1)
        self.doubt.copy_(torch.einsum("acj,cab,bcj->cj", each, moments, each).clamp(min=0))


def _whitening(residuals: Tensor) -> Tensor:
    """The symmetric choice, which keeps each whitened residual close to its own channel."""
    covariance = residuals.T @ residuals / len(residuals)
    covariance += _identity(residuals) * (0.01 * covariance.diagonal().mean() + 1e-4)
    variances, axes = torch.linalg.eigh(covariance)
    whitening: Tensor = axes / variances.sqrt() @ axes.T
    return whitening


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
