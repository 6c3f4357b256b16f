"""Conditions on healthy wind turbines, and how soon a planted loss of power is named.

Run `calad-edge benchmark wind --data DATA` first.
Usage: python benchmarks/power_loss.py DATA [WORK]
"""

import sys
from pathlib import Path

from calad_edge.evaluation.benchmark import run_name
from calad_edge.evaluation.datasets import load_set
from calad_edge.model.options import Options
from calad_edge.model.scoring import model_values
from calad_runtime import Detector

POWER, ONSET_ROW, ROWS_PER_DAY = "P_avg", 14_400, 144


def main(data, work="benchmark-runs"):
    for entity in load_set("wind", Path(data)):
        detector = Detector.load(Path(work, "wind", run_name(Options()), entity.name, "model"))
        for loss in (0, 0.05, 0.1, 0.2):
            values = model_values(detector, entity.test)
            values[ONSET_ROW:, detector.channels.index(POWER)] *= 1 - loss
            result = detector.score(values, entity.test.times_s)
            conditions = [event for event in result.events if event.kind == "condition"]
            starts = [
                e.start_row for e in conditions if POWER in e.channels and e.start_row >= ONSET_ROW
            ]
            named = (
                f"after {(min(starts) - ONSET_ROW) / ROWS_PER_DAY:.0f} days" if starts else "never"
            )
            print(
                f"{entity.name}, loss {loss:.0%}: "
                f"{len(result.events) - len(conditions)} anomalies, "
                f"{len(conditions)} conditions on {result.condition.mean():.1%} of the rows; "
                f"{POWER} named {named}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
