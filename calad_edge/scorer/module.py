"""The module that is exported: a series in the user's units in, one score per window out."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.classes import anomaly_label, anomaly_score
from calad_edge.method.config import Config
from calad_edge.method.contrastive import Network
from calad_edge.scorer.evidence import (
    MOTION_ROWS,
    ChannelEvidence,
    Observed,
    bins_of,
    class_evidence,
    norm,
)
from calad_edge.scorer.patterns import THIN_CHANNELS
from calad_export.c_model import MOST_READ
from calad_runtime.model.onnx_file import FORMAT_VERSION
from calad_runtime.model.spec import ABSENT_WINDOW_MEAN, Channel

LARGEST_SUMMED = 1e35  # keeps a window's sum inside float32
LARGEST_SCALED = 1e4  # keeps fourth powers inside float32
LARGEST_IN_HALF = 30.0  # keeps the network inside float16


class Seen(NamedTuple):
    """What the network makes of a batch of windows."""

    logits: Tensor
    error: Tensor  # each monitored channel's mean squared reconstruction error
    embeddings: Tensor
    restored: Tensor  # the last rows as it expects them, scaled


class Scorer(nn.Module):
    """The `paper` preset: scaling, windows and the network. `ChannelScorer` builds on it."""

    is_wide = is_thin = False  # for pickles from before them
    centre: Tensor
    gain: Tensor
    absent_mean: Tensor
    drifting: Tensor
    monitored: Tensor
    spread: Tensor
    threshold: Tensor
    example: Tensor  # one training window in the graph's units, for checks of the export

    def __init__(
        self, config: Config, channels: Sequence[Channel], format_version: int = FORMAT_VERSION
    ) -> None:
        super().__init__()
        self.is_wide = len(channels) > MOST_READ and format_version > 2
        self.window = config.window
        monitored = [i for i, channel in enumerate(channels) if channel.role == "monitored"]
        self.is_thin = len(monitored) >= THIN_CHANNELS and format_version > 3
        self.has_context = len(monitored) < len(channels)
        self.drifts = any(channel.drifting for channel in channels)
        self.network = Network(config, len(channels))
        self.evidence = (
            self._new_evidence(len(channels), monitored) if config.weighs_evidence else None
        )
        derived = {
            "centre": torch.tensor(
                [0.0 if c.has_no_level else c.centre - c.origin for c in channels]
            ),
            "gain": torch.tensor([1 / c.scale for c in channels]),
            "absent_mean": torch.tensor(
                [min(ABSENT_WINDOW_MEAN / c.scale, 1e31) for c in channels]
            ),
            "drifting": torch.tensor([float(c.drifting) for c in channels]),
            "monitored": torch.tensor(monitored),
            "spread": torch.eye(len(channels))[monitored],
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        self.register_buffer("threshold", torch.tensor(0.5))
        self.register_buffer("example", torch.zeros(config.window, len(channels)))

    def _new_evidence(self, channels: int, monitored: list[int]) -> Any:
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In pickles of format 1, this class also stands for the default preset."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if type(self) is Scorer and self.evidence is not None:
            self.__class__ = import_module("calad_edge.legacy.format1").Format1Scorer

    def forward(self, series: Tensor) -> tuple[Tensor, ...]:
        """(streams, rows, channels) -> the graph's outputs, then the tensors that it only names."""
        parts, contribution, probabilities, seen = self.explain(series)
        score = parts.sum(1)
        label = anomaly_label(probabilities) if self.evidence is None else score > self.threshold
        if self.has_context:
            contribution = contribution @ self.spread
        shape = (series.shape[0], series.shape[1] - self.window + 1)
        return (
            score.reshape(shape),
            label.reshape(shape).int(),
            probabilities.reshape(*shape, probabilities.shape[1]),
            contribution.reshape(*shape, series.shape[2]),
            seen.embeddings,
            seen.restored,
        )

    def explain(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Seen]:
        """For each window: the score's parts by kind, each monitored channel's blame, and more."""
        windows, _, present, _ = self._cut_and_scale(series)
        seen = self._ask_network(windows)
        probabilities, error = seen.logits.softmax(1), (seen.error * self._watched(present))[:, 0]
        parts = anomaly_score(probabilities)[:, None]
        # A floor, since the exporter would drop a tiny addend.
        blame = parts * error / error.sum(1, keepdim=True).clamp(min=1e-12)
        return parts, blame, probabilities, seen

    def _cut_and_scale(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Every window; then, as (windows, 1, channels), its mean, its full channels and last row.

        Scaling comes first, so that overlapping windows share it.
        """
        scaled = ((series - self.centre) * self.gain).clamp(-LARGEST_SUMMED, LARGEST_SUMMED)
        first = torch.arange(series.shape[1] - self.window + 1, device=series.device)
        rows = first[:, None] + torch.arange(self.window, device=series.device)
        windows = scaled.index_select(1, rows.flatten()).reshape(-1, self.window, series.shape[2])
        mean = windows.mean(1, keepdim=True)
        present = (mean < self.absent_mean).float()
        newest = windows[:, -1:].clamp(-LARGEST_SCALED, LARGEST_SCALED)
        if self.drifts:
            level = mean * self.drifting
            windows, mean = windows - level, mean - level
        windows = windows.clamp(-LARGEST_SCALED, LARGEST_SCALED)
        # The evidence masks an absent channel itself, later, where that is cheaper.
        return windows * present if self.evidence is None else windows, mean, present, newest

    def _recent(self, windows: Tensor, rows: int) -> Tensor:
        return self._watched(windows[:, -rows:])

    def _ask_network(self, windows: Tensor) -> Seen:
        network = self.network
        is_half = network.class_head.weight.dtype == torch.float16
        tamed = windows.clamp(-LARGEST_IN_HALF, LARGEST_IN_HALF).half() if is_half else windows
        embeddings = network.embed(tamed)
        restored = network.restore(embeddings).float()
        miss = self._watched(restored) - self._recent(windows, network.restored_rows)
        error = (miss * miss).mean(1, keepdim=True)
        return Seen(network.class_head(embeddings).float(), error, embeddings, restored)

    def _watched(self, values: Tensor) -> Tensor:
        """The monitored channels of (batch, rows, channels). A product is faster than a gather."""
        return values @ self.spread.T if self.has_context else values


class ChannelScorer(Scorer):
    """The default preset. Its score is the 4-norm of the channels' contributions."""

    evidence: ChannelEvidence

    def _new_evidence(self, channels: int, monitored: list[int]) -> ChannelEvidence:
        return ChannelEvidence(
            self.window, channels, len(monitored), monitored * self.is_wide, is_thin=self.is_thin
        )

    def explain(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Seen]:
        windows, mean, present, newest = self._cut_and_scale(series)
        observed, seen = self.observe(windows, mean, newest)
        contribution = self.evidence(observed, present, self._watched(present))
        probabilities = seen.logits.softmax(1) * present.amin(2)
        return norm(contribution)[:, None], contribution, probabilities, seen

    def observe(self, windows: Tensor, mean: Tensor, newest: Tensor) -> tuple[Observed, Seen]:
        evidence, seen = self.evidence, self._ask_network(windows)
        recent = self._recent(windows, evidence.features.recent_rows)
        motion = recent[:, -MOTION_ROWS:] - recent[:, -MOTION_ROWS - 1 : -1]
        observed = Observed(
            patterns=evidence.features.patterns(recent),
            bins=bins_of(windows, mean.clamp(-LARGEST_SCALED, LARGEST_SCALED)),
            error=seen.error[:, 0],
            odds=class_evidence(seen.logits),
            now=torch.cat([self._watched(newest).abs(), motion.abs().mean(1, keepdim=True)], dim=1),
        )
        return observed, seen


class Widened(nn.Module):
    """A scorer behind further input channels, which it does not read. Only the signals do."""

    def __init__(self, scorer: Scorer, unread: int) -> None:
        super().__init__()
        self.scorer, self.unread = scorer, unread

    def forward(self, series: Tensor) -> tuple[Tensor, ...]:
        *first, contribution, embeddings, restored = self.scorer(series[..., : -self.unread])
        contribution, restored = (
            functional.pad(own, (0, self.unread)) for own in (contribution, restored)
        )
        return *first, contribution, embeddings, restored
