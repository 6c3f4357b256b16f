"""The whole method."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from calad_edge.config import Config
from calad_edge.method.classes import put_normal_class_first
from calad_edge.method.contrastive import train_network
from calad_edge.method.neighbours import find_neighbours
from calad_edge.method.optimise import Progress
from calad_edge.method.pairs import Pairs
from calad_edge.method.relevance import estimate_relevance, relevant_channels
from calad_edge.method.scorer import Scorer
from calad_edge.method.windows import Windows
from calad_runtime.errors import InputError
from calad_runtime.spec import Channel


def fit(
    windows: Windows, channels: tuple[Channel, ...], config: Config, progress: Progress
) -> tuple[Scorer, Tensor, Tensor]:
    """Train a scorer. Also returns LASSO's coefficients and the mask of relevant channels."""
    with windows.device:
        scorer = Scorer(config, channels)
        monitored = torch.tensor([channel.role == "monitored" for channel in channels])
    seen, held_out = windows.split(blocks=10, held_out=(2, 7) if config.weighs_evidence else ())
    training = windows[seen]

    coefficients = estimate_relevance(training, config, progress)  # 1
    relevant = relevant_channels(coefficients, monitored)
    pairs = Pairs(training, relevant, monitored, config)  # 2
    triplets = find_neighbours(training, pairs, config, progress)  # 3
    train_network(scorer.network, triplets, pairs, config, progress)  # 4
    put_normal_class_first(
        scorer.network, training.sample(config.most_anchors or len(training))
    )  # 5

    progress("Normal patterns", 0, 1)
    scorer.calibrate(windows, windows[held_out])
    progress("Normal patterns", 1, 1)
    return scorer.eval(), coefficients, relevant


def choose_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"Cannot train on CUDA: this PyTorch {cause}. Use --device cpu or auto.")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


@contextmanager
def reproducibly(seed: int, device: torch.device) -> Iterator[None]:
    """Seeded, and on one thread, since the order of sums depends on their number.

    The caller's random state and thread count come back afterwards.
    """
    threads = torch.get_num_threads()
    with (
        torch.random.fork_rng(devices=[device] if device.type == "cuda" else []),
        torch.backends.cudnn.flags(enabled=True, deterministic=True, benchmark=False),
        threadpool_limits(1),
    ):
        torch.manual_seed(seed)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
