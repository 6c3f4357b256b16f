"""Linear relations: does each channel still follow from the past, the context and the others?"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from calad_export.c_model import MOST_READ, PANEL

LASSO_STEPS, LASSO_ALPHA = 8, 0.02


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

    def pull(self) -> Tensor:
        """Of one bin: how strongly each channel moves the whitened residuals, squared."""
        return self.weights.square().sum(1)


class WideForecast(nn.Module):
    """For many channels: each panel of them reads only those that matter to it.

    So the cost grows with the channels, and not with their square.
    """

    reads: Tensor  # (panels, MOST_READ): channels
    weights: Tensor  # (panels, bins * MOST_READ, PANEL)
    bias: Tensor
    doubt: Tensor  # (panels, MOST_READ, PANEL)
    monitored: Tensor

    def __init__(self, bins: int, channels: int, monitored: Sequence[int]) -> None:
        super().__init__()
        panels = -(-channels // PANEL)
        self.register_buffer("reads", torch.zeros(panels, MOST_READ, dtype=torch.int64))
        self.register_buffer("weights", torch.zeros(panels, bins * MOST_READ, PANEL))
        self.register_buffer("bias", torch.zeros(panels, 1, PANEL))
        self.register_buffer("doubt", torch.zeros(panels, MOST_READ, PANEL))
        self.register_buffer("monitored", torch.tensor(monitored), persistent=False)

    def forward(self, bins: Tensor, absent: Tensor) -> Tensor:
        residual = self._by_panel(bins) @ self.weights + self.bias
        squares = residual * residual / (1 + self._by_panel(absent[:, None]) @ self.doubt)
        return squares.transpose(0, 1).flatten(1).index_select(1, self.monitored)

    def _by_panel(self, bins: Tensor) -> Tensor:
        read = torch.unflatten(bins.index_select(2, self.reads.flatten()), 2, self.reads.shape)
        return read.permute(2, 0, 1, 3).flatten(2)

    def fit(self, bins: Tensor, monitored: Tensor) -> None:
        """Each panel takes its own columns of a `Forecast` of the channels that it reads."""
        for panel, reads in enumerate(self.reads):
            watched = torch.isin(reads, monitored).nonzero()[:, 0]
            own = (reads[watched] // PANEL == panel).nonzero()[:, 0]
            if len(own):
                whole = Forecast(bins.shape[1], MOST_READ, len(watched)).to(bins.device)
                whole.fit(bins[:, :, reads], watched)
                for name in ("weights", "bias", "doubt"):
                    part = self.get_buffer(name)[panel]
                    part[:, reads[watched[own]] % PANEL] = whole.get_buffer(name)[..., own]

    def pull(self) -> Tensor:
        """Of one bin: how strongly each channel moves the whitened residuals, squared."""
        pulls = self.weights.square().sum(2).flatten()
        total = torch.zeros(len(self.reads) * PANEL, device=pulls.device)
        return total.index_add(0, self.reads.flatten(), pulls)


def channels_to_read(levels: Tensor) -> Tensor:
    """For each panel: its own channels, then those that LASSO chooses for them, by their turn."""
    from sklearn.linear_model import lars_path_gram  # here, so that `export` starts without it

    values = levels.double().cpu().numpy()
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)
    gram, channels = values.T @ values, values.shape[1]
    turn = np.empty((channels, channels))  # at which each channel enters each one's LASSO
    for channel, likeness in enumerate(np.abs(gram) / len(values)):
        turn[channel] = MOST_READ + 1 - likeness  # those that never do, by their correlation
        near = np.argsort(-likeness)[:MOST_READ]
        near = near[near != channel]
        with warnings.catch_warnings(action="ignore"):  # of channels that are copies
            active = lars_path_gram(
                gram[near, channel], gram[np.ix_(near, near)], n_samples=len(values),
                max_iter=LASSO_STEPS, alpha_min=LASSO_ALPHA, method="lasso", return_path=False,
            )[1]  # fmt: skip
        turn[channel, near[active]] = 1 + np.arange(len(active)) - likeness[near[active]]
        turn[channel, channel] = -1
    panels = [turn[first : first + PANEL].min(axis=0) for first in range(0, channels, PANEL)]
    return torch.as_tensor(np.sort(np.argsort(panels, axis=1, kind="stable")[:, :MOST_READ]))


def _whitening(residuals: Tensor) -> Tensor:
    """The symmetric choice, which keeps each whitened residual close to its own channel."""
    covariance = residuals.T @ residuals / len(residuals)
    covariance += _identity(residuals) * (0.01 * covariance.diagonal().mean() + 1e-4)
    variances, axes = torch.linalg.eigh(covariance)
    whitening: Tensor = axes / variances.sqrt() @ axes.T
    return whitening


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
