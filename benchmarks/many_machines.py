"""One `watch --site` on many machines of 20 channels at 1 Hz, through mosquitto, with a record.

Usage (Linux): python benchmarks/many_machines.py [--siblings] [SECONDS [MACHINES...]]
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pandas as pd

from calad_edge import CALAD
from calad_edge.cli.app import main as command

NAMES, START_S = [f"sensor_{i}" for i in range(20)], 1_800_000_000
WARMING_ROWS = 400_000  # over all machines; that fills the record, so its pruning is measured too
MOST_WARMING_TICKS = 2000
RECORD_GB = 0.1


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def readings(rows, machine=0):
    random = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] / random.uniform(3, 20, len(NAMES)))
    return (waves + 0.1 * np.random.default_rng(machine).normal(size=waves.shape)).round(3)


def total(port, name):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        return sum(map(float, re.findall(rf"(?m)^calad_{name}\{{.* (\S+)$", reply.read().decode())))


def usage(process):
    """Processor seconds, and resident MB."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().split()
    taken_s = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return taken_s, int(fields[23]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def start(stack, *command):
    process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    return process


def start_site(stack, folder, model, machines):
    broker_port, port = free_port(), free_port()
    (folder / "broker.conf").write_text(
        f"listener {broker_port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
    )
    start(stack, shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", folder / "broker.conf")
    for number in range(machines):
        (folder / f"models/pump-{number}").mkdir(parents=True)
        for file in model.glob("*.onnx"):
            os.link(file, folder / f"models/pump-{number}" / file.name)
    (folder / "site.toml").write_text(
        f'record = "site.db"\nrecord_gb = {RECORD_GB}\nevents = "events.jsonl"\nmetrics = {port}\n'
        '[[machine]]\nmodel = "models/{machine}"\n'
        f'source = "mqtt://127.0.0.1:{broker_port}/plant/{{machine}}/#"\n'
        "silent_after = 600\n"
    )
    watch = start(
        stack, sys.executable, "-m", "calad_runtime", "watch", "--site", folder / "site.toml"
    )
    events = folder / "events.jsonl"
    while not events.exists() or events.read_text().count('"connected"') < machines:
        assert watch.poll() is None, "watch has ended"
        time.sleep(0.5)
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker_port)
    client.loop_start()
    stack.callback(client.loop_stop)
    return watch, client, port


def measure(model, machines, seconds):
    with tempfile.TemporaryDirectory(dir=model.parent) as folder, ExitStack() as stack:
        watch, client, port = start_site(stack, Path(folder), model, machines)
        warming = min(max(WARMING_ROWS // machines, 70), MOST_WARMING_TICKS)
        values = readings(warming + seconds).tolist()

        def send(row, over_s):
            text = json.dumps({"time": START_S + row, **dict(zip(NAMES, values[row], strict=True))})
            for number in range(machines):
                time.sleep(max(0, over_s[0] + number / machines * over_s[1] - time.monotonic()))
                client.publish(f"plant/pump-{number}/data", text, qos=1)

        def wait_for(rows):
            deadline_s = time.monotonic() + 600
            while total(port, "rows_total") < rows * machines and time.monotonic() < deadline_s:
                time.sleep(machines / 1000)  # asking costs it time too

        for row in range(warming):
            send(row, (0, 0))
            if row % 20 == 19:
                wait_for(row + 1)
        wait_for(warming)
        start_s, (before_s, first_mb) = time.monotonic(), usage(watch)
        for second in range(seconds):
            send(warming + second, (start_s + second, 1))
            if second % 15 == 14:
                threading.Thread(target=total, args=(port, "rows_total")).start()  # as Prometheus
        sent_s, (after_s, last_mb) = time.monotonic(), usage(watch)
        wait_for(warming + seconds)
        print(
            f"{machines:5} machines: {(after_s - before_s) / (sent_s - start_s):.0%} of a core, "
            f"{first_mb:.0f} MB at first and {last_mb:.0f} at last, "
            f"{time.monotonic() - sent_s:.1f} s behind, "
            f"{(warming + seconds) * machines - total(port, 'rows_total'):.0f} rows lost",
            flush=True,
        )


def trained(folder, has_siblings):
    """With siblings, the others show each channel's wave, which no other channel does."""
    times = pd.to_datetime(START_S + np.arange(5000), unit="s").rename("time")
    if not has_siblings:
        return CALAD().fit(pd.DataFrame(readings(5000), times, NAMES)).save(folder / "model")
    (folder / "rows").mkdir()
    for machine in range(3):
        pd.DataFrame(readings(5000, machine), times, NAMES).to_csv(folder / f"rows/{machine}.csv")
    assert not command(["train", f"--each={folder}/rows", "--siblings", f"--output={folder}/all"])
    return (folder / "all" / "0").rename(folder / "model")


def main(seconds=180, *counts, has_siblings=False):
    with tempfile.TemporaryDirectory() as folder:
        model = trained(Path(folder), has_siblings)
        for machines in counts or (200, 1000, 5000):
            measure(model, machines, seconds)


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--siblings"]
    main(*numbers, has_siblings="--siblings" in sys.argv)
