"""Speed beside the reference scorer, on one thread with 55 channels, as ratios within one run.

The reference is the authors' network at its published size: one token per row, window 200.
Usage: python benchmarks/speed.py
"""

import contextlib
import io
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

from calad_edge import CALAD
from calad_runtime import Detector
from calad_runtime.backends.onnx_runtime import import_onnxruntime

CHANNELS, REFERENCE_WINDOW, BATCH, STREAMS, ROUNDS = 55, 200, 50, 256, 7


def reference():
    layers = [nn.TransformerEncoderLayer(8, 2, 16, batch_first=True) for _ in range(2)]
    return nn.Sequential(nn.Linear(CHANNELS, 8), *layers, nn.Flatten(), nn.Linear(1600, 10)).eval()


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


def compare(title, values, session, eager):
    with tempfile.TemporaryDirectory() as folder:
        estimator = CALAD(device="cpu").fit(values[:3000])
        detector = Detector.load(estimator.save(Path(folder) / "model"), "cpu", threads=1)
    series = torch.tensor(values, dtype=torch.float32)
    windows = series.unfold(0, REFERENCE_WINDOW, 1).transpose(1, 2)[:BATCH].contiguous()
    batch, own = windows.numpy(), series[None, : 95 + detector.window]
    stream, group, rows = detector.stream(), detector.streams(STREAMS), iter(values)
    stream.push(values[-200:])
    group.push(np.stack([values[:100]] * STREAMS))
    ticks = iter(
        np.lib.stride_tricks.sliding_window_view(values[100:], STREAMS, axis=0).swapaxes(1, 2)
    )
    with torch.inference_mode():
        taken_s = measure(
            {
                "Detector.score": (lambda: detector.score(values), len(values), 1),
                "(a) reference, PyTorch eager": (lambda: eager(windows), BATCH, 3),
                "(b) reference, plain ONNX": (lambda: session.run(None, {"x": batch}), BATCH, 5),
                "(c) our model, PyTorch eager": (lambda: estimator.model_.scorer(own), 96, 10),
                "reference, plain ONNX, one window": (
                    lambda: session.run(None, {"x": batch[:1]}),
                    1,
                    300,
                ),
                "push, one row": (lambda: stream.push(next(rows)), 1, 600),
                f"push, {STREAMS} streams": (lambda: group.push(next(ticks)), STREAMS, 10),
            }
        )
    medians = {name: float(np.median(each)) for name, each in taken_s.items()}
    print(f"\n{title}")
    for name, median_s in medians.items():
        print(f"  {name:36}{median_s * 1e6:9.1f} us per row{1 / median_s:10,.0f} rows/s")
    ours, a, b, c, single, push, many = medians.values()
    print(f"  Detector.score is {a / ours:.1f} x (a), {b / ours:.1f} x (b), {c / ours:.1f} x (c)")
    p99 = np.quantile(taken_s["push, one row"], 0.99)
    print(
        f"  push takes {push / single:.2f} of one reference window; 99th percentile "
        f"{p99 / single:.2f} ({p99 * 1e6:.0f} us)"
    )
    print(
        f"  {STREAMS} streams per tick give {push / many:.1f} x the rows per second of "
        "single pushes"
    )


def main():
    torch.set_num_threads(1)
    random, eager = np.random.default_rng(0), reference()
    session = plain_export(eager, torch.zeros(2, REFERENCE_WINDOW, CHANNELS))
    analog = np.sin(np.arange(8000)[:, None] / random.uniform(3, 20, CHANNELS))
    analog += 0.1 * random.normal(size=analog.shape)
    commands = np.c_[analog[:, 0], random.random((len(analog), CHANNELS - 1)) < 0.02]
    compare("55 measured channels", analog, session, eager)
    compare("1 measured channel and 54 commands, as in msl", commands, session, eager)


if __name__ == "__main__":
    main()
