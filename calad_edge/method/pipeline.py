"""The whole method."""

from __future__ import annotations

from functools import partial

from torch import Tensor

from calad_edge.method.classes import put_normal_class_first
from calad_edge.method.config import Config
from calad_edge.method.contrastive import Network, train_network
from calad_edge.method.neighbours import find_neighbours
from calad_edge.method.optimise import Progress
from calad_edge.method.pairs import Pairs
from calad_edge.method.relevance import estimate_relevance, relevant_channels
from calad_edge.method.windows import Windows
from calad_edge.moved import ALIASES


def learn(
    network: Network, windows: Windows, monitored: Tensor, config: Config, progress: Progress
) -> tuple[Tensor, Tensor]:
    """Train `network`. Returns LASSO's coefficients and the mask of relevant channels."""
    coefficients = estimate_relevance(windows, config, progress)  # 1
    relevant = relevant_channels(coefficients, monitored)
    pairs = Pairs(windows, relevant, monitored, config)  # 2
    triplets = find_neighbours(windows, pairs, config, progress)  # 3
    train_network(network, triplets, pairs, config, progress)  # 4
    put_normal_class_first(network, windows.sample(config.most_anchors or len(windows)))  # 5
    return coefficients, relevant


__getattr__ = partial(ALIASES.find, __name__)
