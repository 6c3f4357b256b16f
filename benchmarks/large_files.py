"""Time and peak memory of `train` and `score` on 500,000 and 5 million rows of 50 channels.

It writes 3 GB of temporary files. Usage (Linux): python benchmarks/large_files.py [ROWS...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

CHANNELS, SIZES, BLOCK_ROWS = 50, (500_000, 5_000_000), 20_000
WRITERS = {"csv": pyarrow.csv.CSVWriter, "parquet": pyarrow.parquet.ParquetWriter}


def block(first):
    tick = first + np.arange(BLOCK_ROWS)
    values = np.sin(tick / np.linspace(3, 20, CHANNELS)[:, None])
    values += 0.1 * np.random.default_rng(first).normal(size=values.shape)
    columns = {f"c{i}": column for i, column in enumerate(values.round(3))}
    return pa.table({"time": (1_700_000_000 + tick).astype("M8[s]"), **columns})


def write(path, rows):
    with WRITERS[path.suffix[1:]](path, block(0).schema) as file:
        for first in range(0, rows, BLOCK_ROWS):
            file.write_table(block(first))


def run(*arguments, **more):
    """Processor seconds and peak MB of one command."""
    command = [sys.executable, "-m", "calad_edge", *map(str, arguments)]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **more
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def main(folder, sizes):
    model = folder / "model"
    for kind in WRITERS:
        path, before = folder / f"data.{kind}", {}
        for rows in sizes:
            write(path, rows)
            costs = {"train": run("train", path, "-o", model)}
            run("export", model)
            costs["score"] = run("score", model, path, "-o", folder / "scores.csv")
            for name, (taken_s, peak_mb) in costs.items():
                growth = f", {taken_s / before[name][0]:.1f} x the time" if before else ""
                print(
                    f"{name} {kind} {rows:9,} rows: {taken_s:.1f} s, {peak_mb:,.0f} MB{growth}",
                    flush=True,
                )
            before = costs
        path.unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), list(map(int, sys.argv[1:])) or SIZES)
