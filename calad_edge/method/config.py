"""What decides how the five stages train, and the paper's own setting."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Sizes:
    patch_rows: int
    width: int
    heads: int
    layers: int
    feed_forward: int
    dropout: float


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long a network trains: `epochs` or `most_steps`, whichever ends first."""

    learning_rate: float
    batch_windows: int
    epochs: int | None = None
    most_steps: int | None = None
    one_cycle: bool = False

    def steps_for(self, examples: int) -> int:
        by_epochs = self.epochs and self.epochs * math.ceil(examples / self.batch_windows)
        return min(steps for steps in (by_epochs, self.most_steps) if steps)


@dataclass(frozen=True, kw_only=True)
class Config:
    """Everything that decides how a model is trained. docs/method.md gives the reasons."""

    window: int
    sizes: Sizes
    reads_whole_window: bool  # or only the last patch, so that a score speaks of now
    most_rows: int | None  # longer data is thinned to stretches spread over all of it
    adapts_to_channels: bool  # finds context and drifting channels; scales by range too
    # Stage 1
    autoencoder: Schedule
    lasso_alpha: float = 0.001
    # Stage 2
    passed_over_weight: float  # how often a monitored channel with coefficient 0 is perturbed
    augmentation: Literal["channel-wise", "all-channel"] = "channel-wise"
    noise: Literal["ifft", "ifft-local", "injection"]
    few_channels: bool  # a negative perturbs up to three relevant channels, not all
    positive_gain: float
    # Stage 3
    neighbour_search: bool = True
    resnet: Schedule
    margin: float = 1.0
    most_anchors: int | None
    exclude_overlap: bool
    # Stage 4
    backbone: Literal["transformer-mlp", "transformer", "resnet"] = "transformer-mlp"
    loss: Literal["joint", "contrastive", "reconstruction"] = "joint"
    contrastive: Schedule
    new_negative_share: float
    # Stage 5
    classes: int = 10
    weighs_evidence: bool  # or scores 1 - p(normal) and labels by argmax

    @property
    def tokens(self) -> int:
        return self.window // self.sizes.patch_rows

    @property
    def read_tokens(self) -> int:
        return self.tokens if self.reads_whole_window else 1

    @property
    def reconstructs(self) -> bool:
        return self.backbone == "transformer-mlp" and self.loss != "contrastive"


PAPER = Config(
    window=200,
    sizes=Sizes(patch_rows=10, width=8, heads=2, layers=2, feed_forward=16, dropout=0.1),
    reads_whole_window=True,
    most_rows=None,
    adapts_to_channels=False,
    autoencoder=Schedule(learning_rate=0.001, batch_windows=50, epochs=10),
    passed_over_weight=0.0,
    noise="ifft",
    few_channels=False,
    positive_gain=1.0,
    resnet=Schedule(learning_rate=0.001, batch_windows=50, epochs=30),
    most_anchors=None,
    exclude_overlap=False,
    contrastive=Schedule(learning_rate=0.01, batch_windows=50, epochs=50),
    new_negative_share=0.0,
    weighs_evidence=False,
)
