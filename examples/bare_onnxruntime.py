"""Scores with ONNX Runtime alone, as a program in C++, C# or Java would. See docs/onnx.md.

Usage: python examples/bare_onnxruntime.py model.onnx DATA.csv
"""

import csv
import json
import os
import sys

import numpy as np

CHUNK_WINDOWS = 256  # memory grows with the windows in one call


def main(model: str, recording: str) -> None:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    spec = json.loads(session.get_modelmeta().custom_metadata_map["calad.spec"])
    channels, lead_rows = spec["channels"], spec["window"] - 1
    with open(recording, newline="") as file:
        # The origin comes off in double precision, before the cast.
        rows = [
            [float(row[c["name"]]) - c["origin"] for c in channels] for row in csv.DictReader(file)
        ]
    series = np.array([rows], np.float32)  # (streams, rows, channels)

    chunks = [
        session.run(
            ["score", "label", "contribution"],
            {"series": series[:, first : first + CHUNK_WINDOWS + lead_rows]},
        )
        for first in range(0, len(rows) - lead_rows, CHUNK_WINDOWS)
    ]
    score, label, contribution = (np.hstack(parts)[0] for parts in zip(*chunks, strict=True))
    peak = score.argmax()
    blamed = channels[contribution[peak].argmax()]["name"]
    print(f"{label.sum()} of {len(label)} windows are above the trained threshold.")
    print(f"Highest score: {score[peak]:.1f} at row {peak + lead_rows}, on {blamed}")


if __name__ == "__main__":
    main(*sys.argv[1:])
