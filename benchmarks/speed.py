"""Speed beside the reference scorer, as ratios within one run.

The reference is the authors' network at its published size: one token per row, window 200.
Usage: python benchmarks/speed.py [CHANNELS...]
"""

import contextlib
import copy
import ctypes
import io
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import IsolationForest
from torch import nn

from calad_edge import CALAD
from calad_export.c_sources import SOURCES
from calad_runtime import BackendError, Detector
from calad_runtime.backends.native import LIBRARY, address
from calad_runtime.backends.onnx_runtime import import_onnxruntime

REFERENCE_WINDOW, BATCH, STREAMS, ROUNDS, PEAK_ROUNDS = 200, 50, 256, 7, 1_000_000
TRAINING_ROWS, ROWS, SHARED_ROUNDS = 3000, 8000, 20
EAGER, ONE_WINDOW = "reference, PyTorch eager", "reference, ONNX, one window"


def reference(channels):
    layers = [nn.TransformerEncoderLayer(8, 2, 16, batch_first=True) for _ in range(2)]
    return nn.Sequential(nn.Linear(channels, 8), *layers, nn.Flatten(), nn.Linear(1600, 10)).eval()


def plain_export(module, example):
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        shapes = ({0: torch.export.Dim.DYNAMIC},)
        program = torch.onnx.export(
            module, (example,), dynamo=True, dynamic_shapes=shapes, input_names=["x"], verbose=False
        )
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    return ort.InferenceSession(
        program.model_proto.SerializeToString(), options, ["CPUExecutionProvider"]
    )


def measure(contenders):
    """Seconds per row of each call. The contenders take turns, so they meet the same noise."""
    taken_s = {name: [] for name in contenders}
    for _ in range(ROUNDS):
        for name, (call, rows, calls) in contenders.items():
            call()
            for _ in range(calls):
                start_s = time.perf_counter()
                call()
                taken_s[name].append((time.perf_counter() - start_s) / rows)
    return taken_s


def c_helpers(folder):
    library = folder / "push.so"
    source = Path(__file__).with_name("push.c")
    subprocess.run(
        ["cc", "-O2", "-fPIC", "-shared", f"-I{SOURCES}", source, LIBRARY, "-o", library],
        check=True,
    )
    return ctypes.CDLL(str(library))


def operations(scorer):
    """Multiplications and additions for one row in a block, without padding."""
    evidence, channels, monitored = scorer.evidence, len(scorer.gain), len(scorer.monitored)
    patch = scorer.network.restored_rows
    network = patch * channels * 16 + patch * monitored * 32 + 2 * 16 * 16 + 3 * 16 * 32 + 10 * 16
    return 2 * (network + 15 * evidence.patterns.size * monitored + 7 * channels * monitored)


def gpu_contenders(folder, scorer, values):
    contenders = {}
    for backend in ("tensorrt", "cuda"):
        try:
            detector = Detector.load(folder, backend)
        except BackendError:
            continue
        contenders[f"score, {backend}"] = (lambda d=detector: d.score(values), len(values), 3)
    if torch.cuda.is_available():
        on_gpu, series = copy.deepcopy(scorer).cuda(), torch.tensor(values[None, :4096]).float()
        windows = series.shape[1] - scorer.window + 1
        contenders["our model, PyTorch eager, GPU"] = (
            lambda: on_gpu(series.cuda())[0].cpu(),
            windows,
            3,
        )
    return contenders


def with_troubles(model, values, times_s):
    """A detector with a mark; and rows with blank cells, and a condition that stays open."""
    detector, untidy = Detector.load(model, "native"), values.copy()
    untidy[200:206, -1] += 5
    detector.mark_normal(untidy, times_s, rows=(200, 230))
    untidy[300:, 0] = 0.3
    untidy[np.random.default_rng(0).random(untidy.shape) < 0.001] = np.nan
    assert detector.score(untidy, times_s).condition[1000:].all()
    return detector, untidy


def in_two_processes(detector, values):
    is_child = os.fork() == 0
    for _ in range(SHARED_ROUNDS):
        detector.score(values)
    os._exit(0) if is_child else os.wait()


def compare(title, values, folder):
    eager = reference(values.shape[1])
    session = plain_export(eager, torch.zeros(2, REFERENCE_WINDOW, values.shape[1]))
    past, values = values[:TRAINING_ROWS], values[TRAINING_ROWS:]
    times_s = 1.7e9 + np.arange(len(values))
    estimator = CALAD(device="cpu").fit(
        pd.DataFrame(past, pd.to_datetime(times_s[: len(past)], unit="s"))
    )
    model, helpers = estimator.save(folder / "model"), c_helpers(folder)
    native, two, graph = (
        Detector.load(model, *how) for how in (["native"], ["native", 2], ["cpu"])
    )
    forest = IsolationForest(random_state=0).fit(past)
    marked, untidy = with_troubles(estimator.save(folder / "marked"), values, times_s)
    plain = Detector.load(model, "cpu")
    plain.core = None
    series = torch.tensor(values, dtype=torch.float32)
    windows = series.unfold(0, REFERENCE_WINDOW, 1).transpose(1, 2)[:BATCH].contiguous()
    batch, group = windows.numpy(), native.streams(STREAMS)
    group.push(np.stack([values[:100]] * STREAMS))
    ticks = iter(
        np.lib.stride_tricks.sliding_window_view(values[100:], STREAMS, axis=0).swapaxes(1, 2)
    )

    def pushes(detector):
        stream, rows = detector.stream(), zip(values[200:], times_s[200:].tolist(), strict=True)
        stream.push(values[:200], times_s[:200])
        return lambda: stream.push(*next(rows)), 1, 600

    def push_from_c():
        assert not helpers.push_rows(
            *map(ctypes.c_void_p, (native.core.model, address(values))), len(values)
        )

    contenders = {
        "score, native": (lambda: native.score(values), len(values), 3),
        "score, native, troubled": (lambda: marked.score(untidy, times_s), len(values), 3),
        "score, native, 2 threads": (lambda: two.score(values), len(values), 3),
        "score, native, 2 processes": (
            lambda: in_two_processes(native, values),
            2 * SHARED_ROUNDS * len(values),
            1,
        ),
        "score, Python engine": (lambda: plain.score(values), len(values), 1),
        "score, ONNX Runtime": (lambda: graph.score(values), len(values), 1),
        "IsolationForest": (lambda: forest.score_samples(values), len(values), 1),
        EAGER: (lambda: eager(windows), BATCH, 3),
        ONE_WINDOW: (lambda: session.run(None, {"x": batch[:1]}), 1, 300),
        "push, native": pushes(native),
        "push, ONNX Runtime": pushes(graph),
        "push, from C": (push_from_c, len(values), 1),
        "push, IsolationForest": (lambda: forest.score_samples(values[:1]), 1, 3),
        f"push, {STREAMS} streams": (lambda: group.push(next(ticks)), STREAMS, 16),
        **gpu_contenders(model, estimator.model_.scorer, values),
    }
    if native.core.kernel == "avx2":
        per_row = operations(estimator.model_.scorer)
        contenders["peak arithmetic"] = (
            lambda: helpers.peak(ctypes.c_long(PEAK_ROUNDS)),
            PEAK_ROUNDS * 192 / per_row,
            3,
        )
    with torch.inference_mode():
        taken_s = {name: float(np.median(each)) for name, each in measure(contenders).items()}
    print(f"\n{title}, {native.core.kernel} kernel")
    for name, own_s in taken_s.items():
        if name.startswith("push"):
            ratio = f"{own_s / taken_s[ONE_WINDOW]:.3f} of one reference window"
        elif name == "peak arithmetic":
            ratio = f"native scoring reaches {own_s / taken_s['score, native']:.0%} of it"
        else:
            ratio = f"{taken_s[EAGER] / own_s:.1f} x eager, "
            ratio += f"{taken_s['score, ONNX Runtime'] / own_s:.2f} x our graph, "
            ratio += f"{own_s / taken_s['score, native']:.2f} x the time of native"
        print(f"  {name:32}{own_s * 1e6:9.2f} us per row   {ratio}", flush=True)


def waves(rows, channels):
    random = np.random.default_rng(0)
    values = np.sin(np.arange(rows)[:, None] / random.uniform(3, 20, channels))
    return values + 0.1 * random.normal(size=values.shape)


def main(*counts):
    torch.set_num_threads(1)
    for channels in map(int, counts or (55,)):
        analog = waves(TRAINING_ROWS + ROWS, channels)
        layouts = {f"{channels} measured channels": analog}
        if not counts:
            commands = np.random.default_rng(1).random((len(analog), channels - 1)) < 0.02
            layouts["1 measured channel and 54 commands"] = np.c_[analog[:, 0], commands]
        for title, values in layouts.items():
            with tempfile.TemporaryDirectory() as folder:
                compare(title, values, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
