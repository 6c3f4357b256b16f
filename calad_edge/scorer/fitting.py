"""Fits a scorer: the paper's method, then what is weighed beside it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from calad_edge.method.config import Config
from calad_edge.method.optimise import Progress
from calad_edge.method.pipeline import learn
from calad_edge.method.windows import Windows
from calad_edge.scorer.calibration import calibrate, largest_pattern
from calad_edge.scorer.module import ChannelScorer, Scorer
from calad_runtime.model.spec import Channel


class Fitted(NamedTuple):
    scorer: Scorer
    coefficients: Tensor  # LASSO's
    relevant: Tensor
    later_scores: Tensor | None  # held out, in time order; the paper preset has none


def fit_scorer(
    windows: Windows, channels: tuple[Channel, ...], config: Config, progress: Progress
) -> Fitted:
    with windows.device:
        scorer = (ChannelScorer if config.weighs_evidence else Scorer)(config, channels)
        monitored = torch.tensor([channel.role == "monitored" for channel in channels])
        has_level = torch.tensor([not channel.has_no_level for channel in channels])
    seen, held_out = windows.split(blocks=10, held_out=(2, 7) if config.weighs_evidence else ())
    coefficients, relevant = learn(scorer.network, windows[seen], monitored, config, progress)
    later_scores, example = None, windows.starts[:1]
    if isinstance(scorer, ChannelScorer):
        progress("Normal patterns", 0, 1)
        later_scores = calibrate(scorer, windows, windows[held_out], has_level)
        example = largest_pattern(scorer, windows)
        progress("Normal patterns", 1, 1)
    scorer.example.copy_(windows.cut(example)[0] / scorer.gain + scorer.centre)
    return Fitted(scorer.eval(), coefficients, relevant, later_scores)


def fit(
    windows: Windows, channels: tuple[Channel, ...], config: Config, progress: Progress
) -> tuple[Scorer, Tensor, Tensor]:
    """`fit_scorer`, in its released form."""
    return fit_scorer(windows, channels, config, progress)[:3]
