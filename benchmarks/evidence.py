"""What each kind of evidence adds, from the models that `calad-edge benchmark` has trained.

It takes the score apart in PyTorch, with every row as one tick.
Usage: python benchmarks/evidence.py SET DATA [WORK]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from calad_edge.evaluation.benchmark import run_name, training_jobs
from calad_edge.evaluation.datasets import load_set
from calad_edge.evaluation.metrics import Scored, pooled
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_edge.scorer.evidence import KINDS, WEIGHTS, norm

CHUNK_WINDOWS = 128
NETWORK = {"reconstruction", "class"}
CHOICES = {
    "all": set(KINDS),
    "network alone": NETWORK,
    "without the network": set(KINDS) - NETWORK,
    **{f"without {kind}": set(KINDS) - {kind} for kind in KINDS},
}


@torch.no_grad()
def scores_by_choice(model, values):
    """Each choice keeps its kinds' weights, scaled up to the full sum, under the same ceiling."""
    spec, scorer = model.manifest.spec, model.scorer
    values = pd.DataFrame(values).ffill().bfill().to_numpy()
    series = torch.tensor(values - [c.origin for c in spec.channels], dtype=torch.float32)[None]
    kept = torch.tensor([[kind in kinds for kind in KINDS] for kinds in CHOICES.values()])
    shares = kept * sum(WEIGHTS) / (kept * torch.tensor(WEIGHTS)).sum(1, keepdim=True)
    parts = [torch.zeros(len(CHOICES), spec.window - 1)]
    for first in range(0, len(values) - spec.window + 1, CHUNK_WINDOWS):
        windows, mean, present, newest = scorer._cut_and_scale(
            series[:, first : first + CHUNK_WINDOWS + spec.window - 1]
        )
        seen, _ = scorer.observe(windows, mean, newest)
        sizes = scorer.evidence.sizes(seen, present, scorer._watched(present))
        parts.append(
            torch.stack(
                [norm(scorer.evidence.weigh(sizes * own[:, None], seen.now)) for own in shares]
            )
        )
    return torch.cat(parts, dim=1).numpy()


def main(name, data, work="benchmark-runs"):
    torch.set_num_threads(1)
    entities, options = load_set(name, Path(data)), Options()
    jobs, found = training_jobs(entities, options), {choice: [] for choice in CHOICES}
    for entity in (entity for entity in entities if entity.truth.any()):
        model = Model.load(Path(work, name, run_name(options), jobs[entity.name].name))
        values = entity.test.select(model.manifest.spec.names, {})
        for choice, score in zip(CHOICES, scores_by_choice(model, values), strict=True):
            found[choice].append(Scored(entity.truth, score, label=np.zeros_like(entity.truth)))
    print(f"{name:24} window_aupr row_aupr")
    for choice, scored in found.items():
        figures = pooled(scored)
        print(f"{choice:24}{figures['window_aupr']:12.1f}{figures['row_aupr']:9.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
