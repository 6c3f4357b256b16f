"""`demo --live`: a small site of simulated pumps, and its page."""

import os
import secrets
import shutil
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from calad_edge.cli.shared import quoted, say
from calad_edge.data import plant
from calad_edge.data.table import NANOSECONDS
from calad_edge.model.options import Options
from calad_runtime.arrays import Floats
from calad_runtime.cli import app as on_device
from calad_runtime.model.files import write_bytes

TRAINING_ROWS, DAY_ROWS, PAST_ROWS, PORT = 12_000, 86_400, 4000, 9400
# Each pump's faults, and the second at which each begins, counted from the demo's start.
PUMPS: dict[str, dict[str, int]] = {
    "pump-1": {"leak": -900, "bearing": 20},
    "pump-2": {"slow wear": -2400},
    "pump-3": {"blocked": -1800, "flow": 90},
    "pump-4": {},
    "pump-5": {"leak": 240},
}
SITE = """record = "site.db"
events = "events.jsonl"
token_file = "token"
metrics = {port}

[[machine]]
model = "models/{{machine}}"
source = "logs/{{machine}}.csv"
"""


def live_demo(folder: Path) -> int:
    say("This data is simulated: a fleet of five pumps, with faults that come and go.")
    shutil.rmtree(folder, ignore_errors=True)
    _train(folder / "models")
    start_s, logs = int(time.time()) - PAST_ROWS, {}
    for seed, (name, onsets_s) in enumerate(PUMPS.items(), 10):
        onsets = {what: PAST_ROWS + own for what, own in onsets_s.items()}
        table = plant.simulate(
            DAY_ROWS, start="2026-01-01", seed=seed, onsets=onsets, demand_seed=2
        )
        logs[path := folder / "logs" / f"{name}.csv"] = np.c_[
            start_s + np.arange(DAY_ROWS), table.values
        ]
        write_bytes(path, f"time,{','.join(table.names)}\n".encode())
    token = os.environ.get("CALAD_TOKEN") or secrets.token_urlsafe(9)
    write_bytes(folder / "token", token.encode())
    write_bytes(site := folder / "site.toml", SITE.format(port=_free_port()).encode())
    say(f"To make changes on the page, give the token {token}")
    say(f"From another terminal, try: calad-edge events --site {quoted(site)}\nCtrl+C ends it.")
    threading.Thread(target=_write_logs, args=(logs, start_s), daemon=True).start()
    return on_device.main(["watch", "--site", str(site)], "calad-edge")


def _train(models: Path) -> None:
    """The pumps serve one demand, so each tells what the others should do."""
    from calad_edge.fleet.jobs import Job, train_all
    from calad_edge.fleet.runner import Runner

    tables = (
        plant.simulate(TRAINING_ROWS, start="2026-01-01", seed=seed, demand_seed=1)
        for seed in range(len(PUMPS))
    )
    jobs = (
        Job(
            name,
            replace(table, times_ns=np.arange(len(table)) * NANOSECONDS),
            Options(machine=plant.MACHINE),
            in_fleet=True,
        )
        for name, table in zip(PUMPS, tables, strict=True)
    )
    for outcome in train_all(jobs, models, Runner()):
        say(f"{outcome.name}: {outcome.state}. {outcome.messages[-1]}")


def _free_port() -> int:
    with suppress(OSError), socket.create_server(("127.0.0.1", PORT)):
        return PORT
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def _write_logs(logs: dict[Path, Floats], start_s: int) -> None:
    written = 0
    while written < DAY_ROWS:
        due = int(time.time()) - start_s
        for path, rows in logs.items():
            with path.open("a") as file:
                np.savetxt(file, rows[written:due], "%.12g", ",")
        written = max(written, due)
        time.sleep(1)
