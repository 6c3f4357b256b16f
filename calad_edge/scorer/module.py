"""The module that is exported: a series in the user's units in, one score per window out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from calad_edge.method.classes import anomaly_label, anomaly_score
from calad_edge.method.config import Config
from calad_edge.method.contrastive import Network
from calad_edge.method.windows import Windows
from calad_edge.scorer.weighing import USUAL, Evidence
from calad_runtime.spec import ABSENT_WINDOW_MEAN, Channel

LARGEST_SUMMED = 1e35  # keeps a window's sum inside float32
LARGEST_SCALED = 1e4  # keeps fourth powers inside float32
LARGEST_IN_HALF = 30.0  # keeps the network inside float16
EVIDENCE_VALUES = 400_000  # windows times channels that the evidence is fitted on


class Seen(NamedTuple):
    """What the network makes of a batch of windows."""

    logits: Tensor
    error: Tensor  # each monitored channel's mean squared reconstruction error
    embeddings: Tensor
    restored: Tensor  # the last rows as it expects them, scaled


class Scorer(nn.Module):
    centre: Tensor
    gain: Tensor
    absent_mean: Tensor
    drifting: Tensor
    monitored: Tensor
    spread: Tensor
    threshold: Tensor
    example: Tensor  # one training window in the graph's units, for checks of the export

    def __init__(self, config: Config, channels: Sequence[Channel]) -> None:
        super().__init__()
        self.window = config.window
        monitored = [i for i, channel in enumerate(channels) if channel.role == "monitored"]
        self.has_context = len(monitored) < len(channels)
        self.drifts = any(channel.drifting for channel in channels)
        self.network = Network(config, len(channels))
        self.evidence = Evidence(config.window, len(monitored)) if config.weighs_evidence else None
        derived = {
            "centre": torch.tensor([0.0 if c.drifting else c.centre - c.origin for c in channels]),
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
        windows, mean, present = self._cut_and_scale(series)
        seen = self._ask_network(windows)
        probabilities, watched = seen.logits.softmax(1), self._watched(present)
        if self.evidence is None:
            parts, error = anomaly_score(probabilities)[:, None], (seen.error * watched)[:, 0]
            # A floor, since the exporter would drop a tiny addend.
            blame = parts * error / error.sum(1, keepdim=True).clamp(min=1e-12)
        else:
            recent = self._recent(windows, self.evidence.features.recent_rows)
            jump = (recent[:, -1:] - self._watched(mean)).abs() * watched
            whole = present.amin(2, keepdim=True)
            parts, blame = self.evidence(recent, jump, watched, seen.error, seen.logits, whole)
            probabilities = probabilities * whole[:, 0]
        return parts, blame, probabilities, seen

    @torch.no_grad()
    def calibrate(self, windows: Windows, held_out: Windows) -> None:
        """Store the normal patterns, and set the threshold from windows that were held out."""
        first = windows.cut(windows.starts[:1])[0]
        self.example.copy_(first / self.gain + self.centre)
        if (evidence := self.evidence) is None:
            return
        sample = windows.sample(min(8000, max(1000, EVIDENCE_VALUES // len(self.monitored))))
        held = torch.isin(sample.starts, held_out.starts)
        recent_rows = evidence.features.recent_rows
        patterns = sample.map(lambda batch: evidence.features(self._recent(batch, recent_rows))[0])
        bins = sample.map(lambda batch: evidence.features(self._recent(batch, recent_rows))[1])
        logits = sample[held].map(lambda batch: self._ask_network(batch).logits)
        error = sample[held].map(lambda batch: self._ask_network(batch).error)
        scores = evidence.fit(patterns, bins, sample.starts, held, error, logits)
        self.threshold.copy_(scores.quantile(USUAL).clamp(min=1))

    def _cut_and_scale(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Every window; its mean; and which channels it holds in full, as (windows, 1, channels).

        Scaling comes first, so that overlapping windows share it.
        """
        scaled = ((series - self.centre) * self.gain).clamp(-LARGEST_SUMMED, LARGEST_SUMMED)
        first = torch.arange(series.shape[1] - self.window + 1, device=series.device)
        rows = first[:, None] + torch.arange(self.window, device=series.device)
        windows = scaled.index_select(1, rows.flatten()).reshape(-1, self.window, series.shape[2])
        mean = windows.mean(1, keepdim=True)
        present = (mean < self.absent_mean).float()
        if self.drifts:
            level = mean * self.drifting
            windows, mean = windows - level, mean - level
        windows = windows.clamp(-LARGEST_SCALED, LARGEST_SCALED)
        # The evidence masks an absent channel itself, later, where that is cheaper.
        return windows * present if self.evidence is None else windows, mean, present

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
