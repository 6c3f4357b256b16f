"""The module that is exported: a series in the user's units in, one score per window out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from calad_edge.config import Config
from calad_edge.evidence.weighing import USUAL, Evidence
from calad_edge.method.classes import anomaly_label, anomaly_score
from calad_edge.method.contrastive import Network
from calad_edge.method.windows import Windows
from calad_runtime.spec import ABSENT_WINDOW_MEAN, Channel

LARGEST_SCALED = 1e4  # keeps fourth powers inside float32
LARGEST_FOR_NETWORK = 30.0  # keeps the network inside float16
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
        self.network = Network(config, len(channels))
        self.evidence = Evidence(config.window, len(monitored)) if config.weighs_evidence else None
        derived = {
            "centre": torch.tensor([0.0 if c.drifting else c.centre - c.origin for c in channels]),
            "gain": torch.tensor([1 / c.scale for c in channels]),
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
        """For each window: the score's parts by kind and by monitored channel; the classes."""
        first = torch.arange(series.shape[1] - self.window + 1, device=series.device)
        rows = first[:, None] + torch.arange(self.window, device=series.device)
        raw = series.index_select(1, rows.flatten()).reshape(-1, self.window, series.shape[2])
        mean = raw.mean(1, keepdim=True)
        present = (mean < ABSENT_WINDOW_MEAN).float()
        scaled = (raw - (mean * self.drifting + self.centre)) * (present * self.gain)
        windows = scaled.clamp(-LARGEST_SCALED, LARGEST_SCALED)
        seen = self._ask_network(windows)
        logits, error = seen.logits, seen.error
        probabilities, present = logits.softmax(1), self._watched(present)
        if self.evidence is None:
            score, error = anomaly_score(probabilities)[:, None], (error * present)[:, 0]
            return (
                score,
                score * error / error.sum(1, keepdim=True).clamp(min=1e-12),
                probabilities,
                seen,
            )
        parts, contribution = self.evidence(self._watched(windows), present, error, logits)
        return parts, contribution, probabilities, seen

    @torch.no_grad()
    def calibrate(self, windows: Windows, held_out: Windows) -> None:
        """Store the normal patterns, and set the threshold from windows that were held out."""
        first = windows.cut(windows.starts[:1])[0]
        self.example.copy_(first / self.gain + self.centre)
        if (evidence := self.evidence) is None:
            return
        sample = windows.sample(min(8000, max(1000, EVIDENCE_VALUES // len(self.monitored))))
        held = torch.isin(sample.starts, held_out.starts)
        patterns = sample.map(
            lambda batch: evidence.features(self._watched(batch))[0].movedim(2, 0)
        )
        bins = sample.map(lambda batch: evidence.features(self._watched(batch))[1].movedim(1, 0))
        logits = sample[held].map(lambda batch: self._ask_network(batch).logits)
        error = sample[held].map(lambda batch: self._ask_network(batch).error)
        scores = evidence.fit(
            patterns.movedim(0, 2), bins.movedim(0, 1), sample.starts, held, error, logits
        )
        self.threshold.copy_(scores.quantile(USUAL).clamp(min=1))

    def _ask_network(self, windows: Tensor) -> Seen:
        network = self.network
        tamed = windows.clamp(-LARGEST_FOR_NETWORK, LARGEST_FOR_NETWORK)
        embeddings = network.embed(tamed.to(network.class_head.weight.dtype))
        restored = network.restore(embeddings).float()
        miss = restored - windows[:, -network.restored_rows :]
        error = self._watched((miss * miss).mean(1, keepdim=True))
        return Seen(network.class_head(embeddings).float(), error, embeddings, restored)

    def _watched(self, values: Tensor) -> Tensor:
        """The monitored channels of (batch, rows, channels). A product is faster than a gather."""
        return values @ self.spread.T if self.has_context else values
