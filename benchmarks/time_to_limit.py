"""Time to limit on real runs to the end of life, beside a straight line.

Each set is a folder of DATA with LIFE/train.* and test.*. Models are kept in WORK.
Usage: python benchmarks/time_to_limit.py DATA WORK [SET...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from calad_edge.evaluation.datasets import load_set
from calad_edge.model.manifest import read_manifest
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_runtime.engines.reference.replay import on_ticks, steps_of
from calad_runtime.engines.trend import outlook_of

# All channels of these sets wear together, so none may explain the one that has the limit.
MACHINES = {
    "batteries": "[channel.capacity_ah]\nmin = 0.88\nexplained_by = []",
    "filters": "[channel.differential_pressure]\nmax = 400\nexplained_by = []",
    "bearings": '[channel."bearing*"]\nmax = 0.2\nexplained_by = []',
}
LOOKS, SMOOTHING_ROWS = 39, 21


def end_of_life(spec, values):
    """The first row and channel at which the running median passes a limit; or None."""
    medians = pd.DataFrame(values).rolling(SMOOTHING_ROWS, 1, center=True).median().to_numpy()
    lowest, highest = np.array([own[1:3] for own in spec.known.channels]).T
    return next(iter(np.argwhere((medians < lowest) | (medians > highest))), None)


def looks(folder, life, machine):
    """Errors and widths are shares of the whole life."""
    if not folder.exists():
        Model.train([life.train], Options(machine=machine), lambda _: None).save(folder)
    spec, times_s = read_manifest(folder).spec, life.test.times_s
    values = life.test.select(spec.names, {})
    if (end := end_of_life(spec, values)) is None:
        return
    steps, (end_row, place) = steps_of(spec, on_ticks(spec, values, times_s)), end
    distances, truth_s = (steps.measured - steps.expected)[:, place], times_s[end_row]
    life_s = truth_s - life.train.times_s[0]
    for row in np.linspace(0, end_row, LOOKS + 2)[1:-1].astype(int):
        seen = steps.rows <= row
        found = outlook_of(spec, place, times_s[steps.rows[seen]], distances[seen])
        look = {"life": life.name, "given": bool(found)}
        look["early"] = bool(found) and times_s[row] < truth_s - life_s / 10
        if found:
            look["holds"] = float(found.earliest <= truth_s <= found.latest)
            look["width"] = (found.latest - found.earliest) / life_s
            look["middle"] = abs((found.earliest + found.latest) / 2 - truth_s) / life_s
            look["line"] = abs(found.by_line - truth_s) / life_s
        yield look


def line_of(name, table):
    early = table.groupby("life").early.any()
    shares = [*table[["given", "holds"]].mean(), *table[["width", "middle", "line"]].median()]
    cells = " | ".join(f"{100 * own:.0f}" for own in shares)
    return f"| {name} | {cells} | {early.sum()} of {len(early)} |"


def main(data, work, *sets):
    print("| Set | Given, % | Holds, % | Width | Middle's error | Line's error | Told early |")
    tables = []
    for name in sets or MACHINES:
        each = (
            looks(Path(work, name, own.name), own, MACHINES[name])
            for own in load_set(name, Path(data))
        )
        tables.append(pd.DataFrame([look for own in each for look in own]))
        print(line_of(name, tables[-1]), flush=True)
    print(line_of("**All**", pd.concat(tables)))


if __name__ == "__main__":
    main(*sys.argv[1:])
