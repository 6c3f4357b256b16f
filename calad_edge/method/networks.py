"""The encoders. Each maps windows (batch, rows, channels) to tokens (batch, tokens, width)."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.config import Sizes

RESNET_FILTERS = 8


def patches(windows: Tensor, patch_rows: int) -> Tensor:
    """(batch, patches, values). Where patches do not fill the window, its oldest rows are left."""
    _, rows, channels = windows.shape
    if rows % patch_rows:
        windows = windows[:, rows % patch_rows :]
    return windows.reshape(-1, rows // patch_rows, patch_rows * channels)


class EncoderLayer(nn.Module):
    """A pre-norm transformer layer that computes only its last `outputs` tokens.

    `nn.TransformerEncoderLayer` computes every token and exports to three times the nodes,
    and nodes are what a single-row push costs.
    """

    def __init__(self, sizes: Sizes, *, tokens: int, outputs: int) -> None:
        super().__init__()
        width = sizes.width
        self.heads, self.tokens, self.outputs = sizes.heads, tokens, outputs
        self.attention_norm, self.feed_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.mix = (
            nn.Linear(width, width, bias=False) for _ in range(4)
        )
        self.feed = nn.Sequential(
            nn.Linear(width, sizes.feed_forward), nn.ReLU(), nn.Linear(sizes.feed_forward, width)
        )
        self.drop = nn.Dropout(sizes.dropout) if sizes.dropout else nn.Identity()

    def forward(self, tokens: Tensor) -> Tensor:
        seen = asking = self.attention_norm(tokens)
        if self.outputs < self.tokens:
            tokens, asking = tokens[:, -self.outputs :], seen[:, -self.outputs :]
        query, key, value = map(
            self._by_head, (self.query(asking), self.key(seen), self.value(seen))
        )
        attended = (query @ key.transpose(-1, -2) * key.shape[-1] ** -0.5).softmax(-1) @ value
        if self.heads > 1:
            attended = attended.transpose(1, 2).flatten(2)
        tokens = tokens + self.drop(self.mix(attended))
        result: Tensor = tokens + self.drop(self.feed(self.feed_norm(tokens)))
        return result

    def _by_head(self, tokens: Tensor) -> Tensor:
        if self.heads == 1:
            return tokens
        return tokens.reshape(
            -1, tokens.shape[1], self.heads, tokens.shape[2] // self.heads
        ).transpose(1, 2)


class Transformer(nn.Module):
    """One token per patch of rows, with learned positions."""

    def __init__(self, sizes: Sizes, *, rows: int, channels: int, outputs: int) -> None:
        super().__init__()
        self.patch_rows, tokens = sizes.patch_rows, rows // sizes.patch_rows
        self.embed = nn.Linear(sizes.patch_rows * channels, sizes.width, bias=False)
        self.positions = nn.Parameter(0.1 * torch.randn(tokens, sizes.width))
        kept = [tokens] * (sizes.layers - 1) + [outputs]
        self.layers = nn.Sequential(*(EncoderLayer(sizes, tokens=tokens, outputs=k) for k in kept))
        self.norm = nn.LayerNorm(sizes.width)

    def forward(self, windows: Tensor) -> Tensor:
        embedded = self.embed(patches(windows, self.patch_rows)) + self.positions
        tokens: Tensor = self.norm(self.layers(embedded))
        return tokens


class ResidualBlock(nn.Module):
    """Three convolutions over time, with kernels 8, 5 and 3, and a shortcut around them."""

    def __init__(self, filters: int) -> None:
        super().__init__()
        self.path = nn.Sequential(
            nn.Conv1d(filters, filters, 8, padding=4), nn.BatchNorm1d(filters), nn.ReLU(),
            nn.Conv1d(filters, filters, 5, padding=2), nn.BatchNorm1d(filters), nn.ReLU(),
            nn.Conv1d(filters, filters, 3, padding=1), nn.BatchNorm1d(filters),
        )  # fmt: skip

    def forward(self, signal: Tensor) -> Tensor:
        return functional.relu(self.path(signal)[..., 1:] + signal)  # the even kernel adds a step


class ResNet(nn.Module):
    """Three residual blocks over the same patches that the transformer reads."""

    def __init__(self, sizes: Sizes, *, channels: int, outputs: int) -> None:
        super().__init__()
        self.patch_rows, self.outputs = sizes.patch_rows, outputs
        self.embed = nn.Linear(sizes.patch_rows * channels, RESNET_FILTERS)
        self.blocks = nn.Sequential(*(ResidualBlock(RESNET_FILTERS) for _ in range(3)))
        self.project = nn.Linear(RESNET_FILTERS, sizes.width)

    def forward(self, windows: Tensor) -> Tensor:
        embedded = self.embed(patches(windows, self.patch_rows))
        features = self.blocks(embedded.transpose(1, 2)).transpose(1, 2)
        tokens: Tensor = self.project(features[:, -self.outputs :])
        return tokens
