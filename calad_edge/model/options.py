"""The presets, and what a user may choose for training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from calad_edge.data.machine_file import MachineFile
from calad_edge.data.ticks import usual_window
from calad_edge.method.config import PAPER, Config, Schedule, Sizes
from calad_runtime.errors import InputError
from calad_runtime.model.budget import check_budget
from calad_runtime.model.limits import MOST_WINDOW_ROWS

LEAST_WINDOW_ROWS = 8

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
    false_alarms: float | None = None  # per month
    angle: Sequence[str] = ()
    exclude: Sequence[str] = ()  # each START/END
    machine: str | None = None  # the text of a machine.toml
    faults: Sequence[Sequence[str]] = ()  # a maintenance log; see `Logged`

    def __post_init__(self) -> None:
        for name in ("context", "monitor", "ignore", "ablate", "angle", "exclude"):
            given = getattr(self, name) or ()
            object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
        object.__setattr__(self, "faults", tuple(tuple(map(str, own)) for own in self.faults or ()))
        if (self.machine or self.faults) and self.preset == "paper":
            raise InputError("The paper preset takes no --machine or --faults. Leave them out.")
        if self.machine:
            MachineFile(self.machine)
        if self.angle and self.preset == "paper":
            raise InputError("The paper preset knows no angles. Leave out --angle.")
        if self.false_alarms and self.preset == "paper":
            raise InputError("The paper preset has no budget. Leave out --false-alarms.")
        for name, kind in (
            *((n, int) for n in ("window", "seed", "hold_rows", "max_steps")),
            ("period_s", float),
            ("false_alarms", float),
        ):
            given = getattr(self, name)
            is_plain = type(given) in (int, float)  # NumPy's numbers are not, and JSON lacks them
            if isinstance(given, Integral if kind is int else Real):
                object.__setattr__(self, name, given if is_plain else kind(given))
            elif given is not None or name == "seed":
                raise InputError(f"{name} is {given!r}. Give a {'whole ' * (kind is int)}number.")
        check_budget(self.false_alarms)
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

    def of_machine(self, name: str) -> Options:
        """With that machine's part of a fleet's log."""
        return replace(
            self, faults=[own for own in self.faults if not any(own[4:]) or own[4] == name]
        )

    def config(self, *, rows: int) -> Config:
        """The preset, with these options, for training data of `rows` rows."""
        config = PRESETS[self.preset]
        if config is DEFAULT:
            window = self.window or usual_window(rows)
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
