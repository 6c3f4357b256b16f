"""On smd: faults in the training data, blanked cells, and whether blame finds the right channels.

Usage: python benchmarks/robustness.py SMD_ZIP [WORK]
"""

import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from calad_edge.evaluation.benchmark import benchmark, run_name
from calad_edge.evaluation.datasets import load_set
from calad_edge.evaluation.metrics import Scored, pooled
from calad_edge.fleet.runner import Runner
from calad_edge.model.options import Options
from calad_runtime import Detector

FAULTY_SHARE = 0.02
BLANK_SHARE = 0.05


def with_faults(values, random):
    """Steps, ramps, noise and dropouts: 10 to 100 rows, 1 to 8 channels, 3 to 10 deviations."""
    faulty, touched = values.copy(), np.zeros(len(values), bool)
    deviation = np.maximum(values.std(axis=0), 0.01)
    while touched.mean() < FAULTY_SHARE:
        rows, kind = random.integers(10, 101), random.integers(4)
        first = random.integers(len(values) - rows)
        part = slice(first, first + rows)
        for channel in random.choice(values.shape[1], random.integers(1, 9), replace=False):
            size = random.uniform(3, 10) * deviation[channel] * random.choice([-1, 1])
            shapes = (
                size,
                size * np.linspace(0, 1, rows),
                size * random.normal(size=rows),
                -faulty[part, channel],
            )
            faulty[part, channel] += shapes[kind]
        touched[part] = True
    return faulty


def hit_rate(strength, culprits):
    """Of a fault's k channels, the share among the k strongest."""
    return len(culprits & set(np.argsort(-strength, kind="stable")[: len(culprits)])) / len(
        culprits
    )


def interpretations(archive, name):
    with zipfile.ZipFile(archive) as files:
        lines = files.read(f"interpretation_label/{name}.txt").decode().split()
    for line in lines:
        rows, channels = line.split(":")
        first, last = map(int, rows.split("-"))
        yield slice(first, last + 1), {int(channel) - 1 for channel in channels.split(",")}


def main(archive, work=Path("benchmark-runs")):
    entities, random, options = load_set("smd", archive), np.random.default_rng(0), Options()
    dirty = [
        e._replace(train=replace(e.train, values=with_faults(e.train.values, random)))
        for e in entities
    ]
    clean_work = work / "smd" / run_name(options)
    for title, each, folder in (
        ("clean", entities, clean_work),
        ("2% faults in training", dirty, work / "smd" / "faulty"),
    ):
        figures = benchmark(each, options, folder, Runner(), lambda _: None, baselines=False)
        print(f"row_aupr, {title}: {figures['calad-edge']['row_aupr']:.1f}", flush=True)

    blanked, hits = [], []
    for entity in entities:
        detector = Detector.load(clean_work / entity.name / "model", "cpu")
        values = entity.test.values
        result = detector.score(np.where(random.random(values.shape) < BLANK_SHARE, np.nan, values))
        blanked.append(Scored.of(entity.truth, result.score, result.label))
        blame, train = detector.score(values).contribution, entity.train.values
        z_score = np.abs(values - train.mean(axis=0)) / np.where(
            train.std(axis=0) > 0, train.std(axis=0), 1
        )
        for rows, culprits in interpretations(archive, entity.name):
            hits.append(
                [
                    hit_rate(s, culprits)
                    for s in (blame[rows].max(0), z_score[rows].mean(0), z_score[rows].max(0))
                ]
            )
    print(f"row_aupr, 5% of cells blank: {pooled(blanked)['row_aupr']:.1f}")
    ours, by_mean, by_peak = 100 * np.mean(hits, axis=0)
    print(
        f"hit rate on {len(hits)} faults: "
        f"blame {ours:.1f}, mean z-score {by_mean:.1f}, peak z-score {by_peak:.1f}"
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
