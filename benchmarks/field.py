"""The backtest on long recordings of real machines, beside a plain baseline.

Each set is a folder of DATA with ENTITY/train.* and test.*. Models are kept in WORK.
Usage: python benchmarks/field.py DATA WORK SET...
"""

import copy
import sys
from itertools import count
from pathlib import Path
from statistics import mean

import numpy as np
from scipy.signal import lfilter

from calad_edge.backtest.figures import found_pct
from calad_edge.backtest.replay import Runtime, replay
from calad_edge.backtest.run import recording_of
from calad_edge.evaluation.datasets import load_set
from calad_edge.model.exported import ensure_exported
from calad_edge.model.options import Options
from calad_edge.model.scoring import model_values
from calad_edge.model.trained import Model
from calad_runtime import Detector, Event
from calad_runtime.model.onnx_file import read_model

SIGMAS, SMOOTHING_DAYS, RIDGE = 5, 0.5, 1e-3


class Chart:
    """Each channel from the others by ridge regression, and a control chart of what is left."""

    def __init__(self, trained, recording):
        self.names, self.keep = recording.names, np.exp(-1 / (SMOOTHING_DAYS * recording.day_rows))
        self.centre, self.scale = np.nanmean(trained, axis=0), np.nanstd(trained, axis=0) + 1e-12
        scaled = np.nan_to_num((trained - self.centre) / self.scale)
        inverse = np.linalg.inv(scaled.T @ scaled / len(scaled) + RIDGE * np.eye(len(self.names)))
        self.weights = inverse / np.diag(inverse)
        self.level = self.accepted = np.zeros(len(self.names))
        self.limit = SIGMAS * self.smoothed(trained).std(axis=0) + 1e-9
        self.level, self.rows, self.open_events, self.numbers = 0 * self.level, 0, (), count(1)

    def smoothed(self, values):
        left = np.nan_to_num((values - self.centre) / self.scale) @ self.weights
        left[np.isnan(values).any(axis=1)] = self.accepted  # incomplete rows are no evidence
        levels, _ = lfilter([1 - self.keep], [1, -self.keep], left, 0, [self.keep * self.level])
        self.level = levels[-1]
        return levels

    def push(self, values, _times_s):
        sizes, opened = np.abs(self.smoothed(values) - self.accepted) / self.limit, []
        for row in range(len(values)):
            if self.open_events and sizes[row].max() < 0.5:
                self.open_events = ()
            elif not self.open_events and sizes[row].max() > 1:
                rows = dict.fromkeys(("start_row", "end_row", "peak_row"), self.rows + row)
                event = Event(
                    **rows | dict.fromkeys(("start_s", "end_s", "peak_s")),
                    channels=tuple(self.names[i] for i in np.argsort(-sizes[row])[:2]),
                    peak_score=1, threshold=1, kind="condition", incident=next(self.numbers),
                )  # fmt: skip
                self.open_events = (event,)
                opened.append(event)
        self.rows += len(values)
        return opened

    def accept(self, _event):
        self.accepted, self.open_events = self.level, ()

    def fork(self):
        return copy.copy(self)


def figures(folder, entity):
    """(incidents, months, cases) of calad-edge, and of the baseline."""
    if not folder.exists():
        Model.train([entity.train], Options(), lambda _: None).save(folder)
    ensure_exported(folder, lambda _: None)
    detector = Detector(read_model(folder))  # without a path, its marks are not stored
    recording, _ = recording_of(detector, entity.train, entity.test)
    for watcher in (Runtime(detector), Chart(model_values(detector, entity.train), recording)):
        incidents, cases = replay(watcher, recording)
        yield len(incidents), recording.months, cases


def main(data, work, *sets):
    print("| Set | Incidents a month | Found, % | The baseline's incidents | Found, % |")
    lines = []
    for name in sets:
        entities = load_set(name, Path(data))
        runs = [list(figures(Path(work, name, own.name, "model"), own)) for own in entities]
        lines.append([])
        for of_watcher in zip(*runs, strict=True):
            incidents, months, cases = zip(*of_watcher, strict=True)
            lines[-1] += sum(incidents) / sum(months), found_pct([c for own in cases for c in own])
        print(f"| {name} |", *(f"{own:.1f} |" for own in lines[-1]), flush=True)
    print("| **Mean** |", *(f"**{mean(own):.1f}** |" for own in zip(*lines, strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
