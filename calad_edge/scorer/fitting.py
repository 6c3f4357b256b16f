"""Fits a scorer: the paper's method, then what is weighed beside it."""

from __future__ import annotations

import torch
from torch import Tensor

from calad_edge.method.config import Config
from calad_edge.method.optimise import Progress
from calad_edge.method.pipeline import learn
from calad_edge.method.windows import Windows
from calad_edge.scorer.module import Scorer
from calad_runtime.spec import Channel


def fit(
    windows: Windows, channels: tuple[Channel, ...], config: Config, progress: Progress
) -> tuple[Scorer, Tensor, Tensor]:
    """Also returns LASSO's coefficients and the mask of relevant channels."""
    with windows.device:
        scorer = Scorer(config, channels)
        monitored = torch.tensor([channel.role == "monitored" for channel in channels])
    seen, held_out = windows.split(blocks=10, held_out=(2, 7) if config.weighs_evidence else ())
    coefficients, relevant = learn(scorer.network, windows[seen], monitored, config, progress)
    progress("Normal patterns", 0, 1)
    scorer.calibrate(windows, windows[held_out])
    progress("Normal patterns", 1, 1)
    return scorer.eval(), coefficients, relevant
