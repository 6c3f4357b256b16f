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
        return self._ready(*series.shape)


def serve(channels):
    """In either version: for each line of input, one timing."""
    from calad_edge import CALAD
    from calad_runtime import Detector
    from calad_runtime.model_file import read_model

    random = np.random.default_rng(0)
    values = np.sin(np.arange(CELLS // channels)[:, None] / random.uniform(3, 20, channels))
    values += 0.1 * random.normal(size=values.shape)
    with tempfile.TemporaryDirectory() as folder:
        model = read_model(CALAD(max_steps=20).fit(values[:3000]).save(folder))
    detector = Detector(model, backend="cpu")
    detector.scorer.backend = Free(detector.window, model.profile)
    for _ in sys.stdin:
        start_s = time.perf_counter()
        detector.score(values)
        print(len(values) / (time.perf_counter() - start_s), flush=True)


def rate(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(commit, *counts):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for channels in counts or ("55", "500"):
            versions = [
                subprocess.Popen(
                    [sys.executable, "-W", "ignore", __file__, "--serve", channels],
                    env=os.environ | {"PYTHONPATH": f"{root}:{root}/runtime:{root}/export"},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
                for root in (old, ROOT)
            ]
            before, now = np.median([list(map(rate, versions)) for _ in range(ROUNDS)], axis=0)
            print(
                f"{channels} channels: {now:,.0f} rows/s, {now / before:.2f} x {commit}'s "
                f"{before:,.0f}"
            )
            for process in versions:
                process.communicate()


if __name__ == "__main__":
    serve(int(sys.argv[2])) if sys.argv[1] == "--serve" else main(*sys.argv[1:])
