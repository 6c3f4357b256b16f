"""What the commands spend around the real work, as ratios within one run.

Each command runs as its own process, so its start-up counts.
Usage: python benchmarks/whole_command.py [CHANNELS]
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import TRAINING_ROWS, waves

from calad_runtime import Detector

ROWS, ROUNDS = 1_000_000, 5
SCORE = "Detector.score, one thread"


def command(folder, *arguments):
    words = [sys.executable, "-m", "calad_edge", *arguments]
    subprocess.run(words, cwd=folder, check=True, capture_output=True)


def seconds(call):
    start_s = time.perf_counter()
    call()
    return time.perf_counter() - start_s


def main(folder, channels=55):
    values = waves(TRAINING_ROWS + ROWS, channels)
    times_s = 1.7e9 + np.arange(len(values))
    table = pd.DataFrame(values, columns=[f"sensor_{i}" for i in range(channels)])
    table.insert(0, "time", pd.to_datetime(times_s, unit="s"))
    table[:TRAINING_ROWS].to_parquet(folder / "past.parquet", index=False)
    table[TRAINING_ROWS:].to_parquet(folder / "data.parquet", index=False)
    table[-1000:].to_parquet(folder / "few.parquet", index=False)

    run = partial(command, folder)
    print(f"train, {TRAINING_ROWS:,} rows: {seconds(lambda: run('train', 'past.parquet')):.1f} s")
    print(f"export: {seconds(lambda: run('export')):.1f} s")
    detector = Detector.load(folder / "model", "native")
    score = partial(run, "score", "--backend=native", "model")
    contenders = {
        SCORE: partial(detector.score, values[TRAINING_ROWS:], times_s[TRAINING_ROWS:]),
        "score, Parquet to CSV": partial(score, "data.parquet", "-o", "scores.csv"),
        "  with --threads 1": partial(score, "data.parquet", "-o", "scores.csv", "--threads=1"),
        "  to Parquet": partial(score, "data.parquet", "-o", "scores.parquet"),
        "  its start-up": partial(score, "few.parquet", "-o", "few.csv"),
    }
    rounds_s = [list(map(seconds, contenders.values())) for _ in range(ROUNDS)]
    taken_s = dict(zip(contenders, np.median(rounds_s, axis=0), strict=True))
    for name, own_s in taken_s.items():
        print(f"{name:28}{own_s:5.2f} s, {own_s / taken_s[SCORE]:.2f} x")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), *map(int, sys.argv[1:]))
