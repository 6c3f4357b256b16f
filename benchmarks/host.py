"""The host's ceiling: rows a second with a backend that costs nothing, beside an earlier commit's.

Usage, in a clone: python benchmarks/host.py COMMIT [CHANNELS...]
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, ROUNDS, CELLS = Path(__file__).parents[1], 7, 11_000_000


class Free:
    """Takes calls as large as a GPU does, and gives calm scores that lie ready."""

    name = "free"

    def __init__(self, window, profile):
        self._window, self.profile = window, profile
        self.batch_windows = profile.streams * profile.windows
        self._ready = functools.cache(self._make)

    def _make(self, streams, rows, channels):
        from calad_runtime.backends.interface import Outputs

        shape = streams, rows - self._window + 1
        return Outputs(
            np.full(shape, 0.1, np.float32),
            np.zeros(shape, np.int32),
            np.full((*shape, 10), 0.1, np.float32),
            np.full((*shape, channels), 0.01, np.float32),
        )

    def run(self, series):
        ready = self._ready(*series.shape)
        return ready._replace(score=ready.score.copy())  # the caller blanks its warm-up


def serve(channels, folder):
    """In either version: for each line of input, one timing. It trains unless a model is there."""
    from calad_edge import CALAD
    from calad_runtime import Detector
    from calad_runtime.model_file import read_model

    random = np.random.default_rng(0)
    values = np.sin(np.arange(CELLS // channels)[:, None] / random.uniform(3, 20, channels))
    values += 0.1 * random.normal(size=values.shape)
    if not folder.exists():
        CALAD(max_steps=20).fit(values[:3000]).save(folder)
    detector = Detector(model := read_model(folder), backend="cpu")
    detector.scorer.backend = Free(detector.window, model.profile)
    for _ in sys.stdin:
        start_s = time.perf_counter()
        detector.score(values)
        print(len(values) / (time.perf_counter() - start_s), flush=True)


def start(root, channels, folder):
    process = subprocess.Popen(
        [sys.executable, "-W", "ignore", __file__, "--serve", channels, folder],
        env=os.environ | {"PYTHONPATH": f"{root}:{root}/runtime:{root}/export"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    rate(process)
    return process


def rate(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(commit, *counts):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for channels in counts or ("55", "500"):
            versions = {
                commit: start(old, channels, f"{old}/then{channels}"),
                "now, with its model": start(ROOT, channels, f"{old}/then{channels}"),
                "now, with a new model": start(ROOT, channels, f"{old}/now{channels}"),
            }
            rates = np.median([list(map(rate, versions.values())) for _ in range(ROUNDS)], axis=0)
            for (name, process), own in zip(versions.items(), rates, strict=True):
                print(f"{channels} channels, {name:24}{own:12,.0f} rows/s {own / rates[0]:6.2f} x")
                process.communicate()


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(int(sys.argv[2]), Path(sys.argv[3]))
    else:
        main(*sys.argv[1:])
