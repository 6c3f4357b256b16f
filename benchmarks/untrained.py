"""The control for the paper's table: untrained networks, and the best of them by test F1.

Usage: python benchmarks/untrained.py SET DATA
"""

import sys
from pathlib import Path

import numpy as np
import torch

from calad_edge.evaluation.datasets import load_set
from calad_edge.evaluation.metrics import Scored, pooled
from calad_edge.method.classes import anomaly_score, put_normal_class_first
from calad_edge.method.config import PAPER
from calad_edge.method.contrastive import Network
from calad_edge.method.windows import Windows

CANDIDATES = 50


def windows_of(table):
    """Unscaled, as in the authors' code."""
    series = torch.tensor(table.values, dtype=torch.float32).contiguous()
    return Windows(series, torch.arange(len(series) - PAPER.window + 1), PAPER.window)


def untrained(entity, seed):
    torch.manual_seed(seed)
    network = Network(PAPER, len(entity.train.names)).eval()
    put_normal_class_first(network, windows_of(entity.train).sample(256))
    logits = windows_of(entity.test).map(lambda batch: network.class_head(network.embed(batch)))
    score = np.pad(anomaly_score(logits.softmax(1)).numpy(), (PAPER.window - 1, 0))
    return Scored(entity.truth, score, np.zeros_like(entity.truth))


def figures(scored):
    return pooled(scored, scores_are_windows=True)


def main(name, data):
    torch.set_num_threads(1)
    runs = [
        [untrained(entity, seed) for seed in range(CANDIDATES)]
        for entity in load_set(name, Path(data))
    ]
    best = [max(own, key=lambda run: figures([run])["window_best_f1"]) for own in runs]
    for title, chosen in (("one", [own[0] for own in runs]), (f"best of {CANDIDATES}", best)):
        found = figures(chosen)
        print(
            f"{title}: window_aupr {found['window_aupr']:.1f}, "
            f"window_best_f1 {found['window_best_f1']:.1f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
