"""What each kind of evidence adds, from the models that `calad-edge benchmark` has trained.

It takes the score apart in PyTorch, with every row as one tick.
Usage: python benchmarks/evidence.py SET DATA [WORK]
"""

import sys
from pathlib import Path

import numpy as np
import torch

from calad_edge.evaluation.benchmark import run_name, training_jobs
from calad_edge.evaluation.datasets import load_set
from calad_edge.evaluation.metrics import Scored, pooled
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_edge.scorer.weighing import KINDS

CHUNK_WINDOWS = 128
NETWORK = {"reconstruction", "class"}
CHOICES = {
    "all": set(KINDS),
    "network alone": NETWORK,
    "without the network": set(KINDS) - NETWORK,
    **{f"{kind} alone": {kind} for kind in KINDS},
    **{f"without {kind}": set(KINDS) - {kind} for kind in KINDS},
}


@torch.no_grad()
def parts_of_score(model, values):
    spec = model.manifest.spec
    series = torch.tensor(values - [c.origin for c in spec.channels], dtype=torch.float32)[None]
    firsts = range(0, len(values) - spec.window + 1, CHUNK_WINDOWS)
    parts = [
        model.scorer.explain(series[:, i : i + CHUNK_WINDOWS + spec.window - 1])[0] for i in firsts
    ]
    return np.pad(torch.cat(parts).numpy(), ((spec.window - 1, 0), (0, 0)))


def main(name, data, work="benchmark-runs"):
    entities, options = load_set(name, Path(data)), Options()
    jobs, found = training_jobs(entities, options), {choice: [] for choice in CHOICES}
    for entity in (entity for entity in entities if entity.truth.any()):
        model = Model.load(Path(work, name, run_name(options), jobs[entity.name].name))
        parts = parts_of_score(model, entity.test.values)
        for choice, kinds in CHOICES.items():
            score = parts[:, [kind in kinds for kind in KINDS]].sum(axis=1)
            found[choice].append(Scored(entity.truth, score, label=np.zeros_like(entity.truth)))
    print(f"{name:24} window_aupr row_aupr")
    for choice, scored in found.items():
        figures = pooled(scored)
        print(f"{choice:24}{figures['window_aupr']:12.1f}{figures['row_aupr']:9.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
