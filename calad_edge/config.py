"""The two presets: two configurations of one pipeline."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from calad_runtime.errors import InputError
from calad_runtime.limits import MOST_WINDOW_ROWS

LEAST_WINDOW_ROWS = 8
LEAST_WINDOWS = 40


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

DEFAULT = Config(
    window=64,
    sizes=Sizes(patch_rows=8, width=16, heads=1, layers=1, feed_forward=32, dropout=0.0),
    reads_whole_window=False,
    most_rows=250_000,
    adapts_to_channels=True,
    autoencoder=Schedule(learning_rate=0.005, batch_windows=32, most_steps=60, one_cycle=True),
    passed_over_weight=0.5,
    noise="ifft-local",
    few_channels=True,
    positive_gain=0.3,
    resnet=Schedule(learning_rate=0.01, batch_windows=24, most_steps=40, one_cycle=True),
    most_anchors=2048,
    exclude_overlap=True,
    contrastive=Schedule(learning_rate=0.006, batch_windows=48, most_steps=300, one_cycle=True),
    new_negative_share=0.875,
    weighs_evidence=True,
)

PRESETS = {"default": DEFAULT, "paper": PAPER}

ABLATIONS: dict[str, dict[str, Any]] = {
    "all-channel": {"augmentation": "all-channel"},
    "injection": {"noise": "injection"},
    "resnet": {"backbone": "resnet"},
    "transformer": {"backbone": "transformer"},
    "contrastive-only": {"loss": "contrastive"},
    "reconstruction-only": {"loss": "reconstruction"},
    "no-lasso": {"passed_over_weight": 1.0},
    "no-neighbours": {"neighbour_search": False},
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a user may choose for training."""

    preset: str = "default"
    window: int | None = None
    seed: int = 0
    device: str = "auto"
    context: Sequence[str] = ()
    monitor: Sequence[str] = ()
    ignore: Sequence[str] = ()
    period_s: float | None = None
    hold_rows: int | None = None
    max_steps: int | None = None
    ablate: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("context", "monitor", "ignore", "ablate"):
            given = getattr(self, name) or ()
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        _check_choice("preset", self.preset, list(PRESETS))
        _check_choice("device", self.device, ["auto", "cpu", "cuda"])
        for ablation in self.ablate:
            _check_choice("ablation", ablation, list(ABLATIONS))
        for name, least, most in (
            ("window", LEAST_WINDOW_ROWS, MOST_WINDOW_ROWS),
            ("seed", 0, 2**32),
            ("period_s", 1e-6, 1e9),
            ("hold_rows", 0, 1e9),
            ("max_steps", 1, 1e9),
        ):
            value = getattr(self, name)
            if value is not None and not least <= value <= most:
                raise InputError(f"{name} is {value}. Choose a value from {least:,} to {most:,}.")
        if self.config(rows=1).loss == "reconstruction" and not self.config(rows=1).reconstructs:
            raise InputError("That backbone has no reconstruction head. Drop one of the ablations.")

    def config(self, *, rows: int) -> Config:
        """The preset, with these options, for training data of `rows` rows."""
        config = PRESETS[self.preset]
        if config is DEFAULT:
            window = self.window or (64 if rows >= 1000 else 32 if rows >= 200 else 16)
            patch_rows = window // 8
        else:
            window = self.window or config.window
            patch_rows = min(config.sizes.patch_rows, window // 2)
        changes: dict[str, Any] = {
            "window": window,
            "sizes": replace(config.sizes, patch_rows=patch_rows),
        }
        if self.max_steps:
            for stage in ("autoencoder", "resnet", "contrastive"):
                schedule = getattr(config, stage)
                steps = min(self.max_steps, schedule.most_steps or self.max_steps)
                changes[stage] = replace(schedule, most_steps=steps)
        for ablation in self.ablate:
            changes |= ABLATIONS[ablation]
        return replace(config, **changes)


def _check_choice(what: str, given: str, choices: list[str]) -> None:
    if given not in choices:
        raise InputError(f"There is no {what} {given!r}. Choose from: {', '.join(choices)}.")
