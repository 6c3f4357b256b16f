"""The most that any GPU could gain: scoring with a backend that costs nothing, against the C core.

The host still fills each batch, judges its scores, and reads and writes the files.
Usage: python benchmarks/gpu_ceiling.py [THREADS [CHANNELS]]
"""

import contextlib
import io
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from speed import TRAINING_ROWS, waves, with_troubles

from calad_edge import CALAD
from calad_edge.cli.app import main as command
from calad_runtime import Detector
from calad_runtime.backends.native import Native
from calad_runtime.model.onnx_file import read_model

ROWS, ROUNDS = 1_000_000, 7


class Free:
    """It has a GPU's profile, and answers each batch with the true scores of the first like it."""

    name = "free"

    def __init__(self, model):
        self.profile, self._native = model.profile, Native(model)
        self.batch_windows = self.profile.streams * self.profile.windows
        self._answers = {}

    def run(self, series):
        if series.shape not in self._answers:
            self._answers[series.shape] = self._native.run(series)
        return self._answers[series.shape]

    def close(self):
        pass


def ratio(title, native, free, start_up=lambda: None):
    """They take turns, so they meet the same noise. What `start_up` takes is left out of both."""
    taken_s = np.zeros((1 + ROUNDS, 3))
    for turn in taken_s:
        for place, call in enumerate((native, free, start_up)):
            start_s = time.perf_counter()
            call()
            turn[place] = time.perf_counter() - start_s
    *both_s, start_up_s = np.median(taken_s[1:], axis=0)
    native_us, free_us = (both_s - start_up_s) / ROWS * 1e6
    print(f"  {title:56}{native_us:6.2f} and {free_us:5.2f} us per row: {native_us / free_us:4.1f}")


def main(threads=2, channels=55):
    values = waves(TRAINING_ROWS + ROWS, channels)
    times = pd.to_datetime(1.7e9 + np.arange(len(values)), unit="s")
    table = pd.DataFrame(values, times, [f"sensor_{i}" for i in range(channels)])
    estimator = CALAD(device="cpu").fit(table[:TRAINING_ROWS])
    values, times_s = values[TRAINING_ROWS:], 1.7e9 + np.arange(ROWS)
    with tempfile.TemporaryDirectory() as folder:
        model, data = estimator.save(Path(folder, "model")), Path(folder, "data.parquet")
        table[TRAINING_ROWS:].rename_axis("time").reset_index().to_parquet(data)
        pd.read_parquet(data)[:1000].to_parquet(few := Path(folder, "few.parquet"))
        untidy = with_troubles(estimator.save(Path(folder, "marked")), values, times_s)[1]
        native, backend = Detector.load(model, "native"), Free(read_model(model))
        freely = mock.patch("calad_runtime.detector.open_backend", lambda *_: (backend, {}))

        def score(data, *options, how=None):
            with how or contextlib.nullcontext(), contextlib.redirect_stderr(io.StringIO()):
                assert not command(["score", str(model), str(data), "-o", f"{data}.csv", *options])

        for count in sorted({1, threads}):
            with freely:
                free = Detector.load(model, threads=count)
            print(f"Native on one thread, and a free backend with {count} on the host")
            for title, given in (
                ("Detector.score, clean rows", (values,)),
                ("With times, 0.1% blank cells and an open condition", (untidy, times_s)),
            ):
                ratio(title, partial(native.score, *given), partial(free.score, *given))
            on_gpu = partial(score, data, f"--threads={count}", how=freely)
            natively = "--backend=native", "--threads=1"
            on_cpu, start_up = (partial(score, own, *natively) for own in (data, few))
            ratio("The score command on Parquet, without its start-up", on_cpu, on_gpu, start_up)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
