"""False alarms and faults found on simulated machines, through the installed commands.

SIMULATOR is a program with `write MACHINE DIR SEED`, which writes train.parquet and a recording
for each case, and `judge MACHINE DIR`, which reads each CASE.events.json.
Usage: python benchmarks/simulated.py SIMULATOR SEED...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from calad_edge.cli.app import main as calad_edge


def run(*arguments):
    assert calad_edge(list(map(str, arguments))) == 0


def main(simulator, *seeds):
    for seed in seeds:
        for machine in ("pump", "satellite"):
            with tempfile.TemporaryDirectory() as name:
                folder = Path(name)
                subprocess.run(
                    [sys.executable, simulator, "write", machine, name, seed], check=True
                )
                run("train", folder / "train.parquet", "-o", folder / "model")
                for case in set(folder.glob("*.parquet")) - {folder / "train.parquet"}:
                    events = case.with_suffix(".events.json")
                    run("score", folder / "model", case, "-o", folder / "s.csv", "--events", events)
                verdicts = subprocess.check_output(
                    [sys.executable, simulator, "judge", machine, name]
                )
                print(f"Result: {machine}, seed {seed}: {verdicts.decode().strip()}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
