"""This clone beside an earlier commit, in one run: ONNX Runtime, the host's ceiling, and `score`.

Usage (Linux): python benchmarks/against.py COMMIT
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from large_files import WRITERS, run, write

ROOT, ROUNDS, CELLS = Path(__file__).parents[1], 7, 11_000_000


class Free:
    """Takes calls as large as a GPU does, and gives calm scores that lie ready."""

    name = "free"

    def __init__(self, window, profile):
        self._window, self.profile = window, profile
        self.batch_windows = profile.streams * profile.windows
        self._ready = functools.cache(self._make)

    def _make(self, streams, rows, channels):
        from calad_runtime.model.graph import Outputs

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


def serve(channels, backend, folder):
    """In either version: for each line of input, one timing. It trains unless a model is there."""
    from calad_edge import CALAD
    from calad_runtime import Detector
    from calad_runtime.model.onnx_file import read_model

    random = np.random.default_rng(0)
    values = np.sin(np.arange(CELLS // channels)[:, None] / random.uniform(3, 20, channels))
    values += 0.1 * random.normal(size=values.shape)
    if not folder.exists():
        CALAD(max_steps=20).fit(values[:3000]).save(folder)
    detector = Detector(model := read_model(folder), backend="cpu")
    if backend == "free":
        detector.scorer.backend = Free(detector.window, model.profile)
    else:
        values = values[:20_000]
    for _ in sys.stdin:
        start_s = time.perf_counter()
        detector.score(values)
        print(len(values) / (time.perf_counter() - start_s), flush=True)


def environment(root):
    return os.environ | {"PYTHONPATH": f"{root}:{root}/runtime:{root}/export"}


def start(root, *what):
    command = [sys.executable, "-W", "ignore", __file__, "--serve", *map(str, what)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    rate(process := subprocess.Popen(command, env=environment(root), **pipes))
    return process


def rate(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare_rates(old, channels, backend):
    versions = {
        "then": start(old, channels, backend, old / f"then{channels}"),
        "now, with the model of then": start(ROOT, channels, backend, old / f"then{channels}"),
        "now": start(ROOT, channels, backend, old / f"now{channels}"),
    }
    rates = np.median([list(map(rate, versions.values())) for _ in range(ROUNDS)], axis=0)
    print(f"Detector.score, {channels} channels, {backend} backend")
    for (name, process), own in zip(versions.items(), rates, strict=True):
        print(f"  {name:30}{own:12,.0f} rows/s {own / rates[0]:6.2f} x", flush=True)
        process.communicate()


def compare_commands(old):
    for kind in WRITERS:
        write(old / f"data.{kind}", 1_000_000)
    write(old / "train.parquet", 40_000)
    costs = {}
    for name, root in (("then", old), ("now", ROOT)):
        model, more = old / name, {"env": environment(root), "cwd": root}
        run("train", old / "train.parquet", "-o", model, **more)
        run("export", model, **more)
        for kind in WRITERS:
            costs[name, kind] = run("score", model, old / f"data.{kind}", "-o", old / "out", **more)
    for kind in WRITERS:
        (then_s, then_mb), (now_s, now_mb) = costs["then", kind], costs["now", kind]
        print(
            f"score, a million rows of {kind}: {now_s:.1f} s of {then_s:.1f}, "
            f"{now_s / then_s:.2f} x; {now_mb:.0f} MB of {then_mb:.0f}"
        )


def main(commit):
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for channels, backend in ((55, "cpu"), (55, "free"), (500, "free")):
            compare_rates(Path(old), channels, backend)
        compare_commands(Path(old))


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(int(sys.argv[2]), sys.argv[3], Path(sys.argv[4]))
    else:
        main(*sys.argv[1:])
