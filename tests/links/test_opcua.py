import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from servers import free_port, is_listening, wait_for
from support import clock_s, outline, pump

NODES = ("Flow", "PT101", "counter", "mode")
MAPPING = ("--node", "pressure=ns=2;s=PT101")


@pytest.fixture
def serve():
    started = []

    def start(port, first_row, time_s, *security):
        command = [
            sys.executable,
            Path(__file__).with_name("opcua_server.py"),
            str(port),
            *security,
        ]
        started.append(
            server := subprocess.Popen(
                command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
            )
        )
        write(server, [first_row], [time_s])
        wait_for(lambda: is_listening(port))
        return server

    yield start
    for server in started:
        server.kill()
        server.wait()


def write(server, values, times_s):
    for time_s, row in zip(times_s, values, strict=True):
        named = {
            name: None if np.isnan(value) else value
            for name, value in zip(NODES, row, strict=False)
        }
        print(json.dumps([time_s, named]), file=server.stdin, flush=True)


@pytest.mark.slow
def test_a_replay_gives_the_events_of_score_across_a_restart_of_the_server(
    serve, watch, replay, detector
):
    (values, times_s, _), port = replay, free_port()
    values[200:203, 1] = np.nan  # sent as 0 with a bad status
    server = serve(port, values[0], times_s[0])
    watching = watch(f"opc.tcp://127.0.0.1:{port}", *MAPPING)
    watching.wait_for("connected")
    write(server, values[1:110], times_s[1:110])
    watching.wait_for_metric("rows_total 110")
    server.kill()
    watching.wait_for("disconnected")
    server = serve(port, values[110], times_s[110])
    watching.wait_for("connected", 2)
    write(server, values[111:], times_s[111:])
    events = outline(detector.score(values, times_s).events)
    assert watching.events(len(events)) == events
    watching.stop()


def test_encryption_and_a_password_work_and_mistakes_are_named(serve, watch, certificate):
    (server_cert, server_key) = certificate("server")
    (cert, key) = certificate("client")
    port = free_port()
    serve(port, pump(1)[0], clock_s(1)[0], server_cert, server_key, "right-secret")
    command = (
        f"opc.tcp://127.0.0.1:{port}",
        "--ca-file",
        server_cert,
        "--cert-file",
        cert,
        "--key-file",
        key,
    )
    wrong, right = (
        {**os.environ, "CALAD_USERNAME": "pump", "CALAD_PASSWORD": f"{word}-secret"}
        for word in ("wrong", "right")
    )
    assert watch(*command, *MAPPING, env=wrong).process.wait(60) == 2
    (lacking := watch(*command, env=right)).wait_for("disconnected")
    lacking.stop()
    watching = watch(*command, *MAPPING, env=right)
    watching.wait_for_metric("rows_total 1")
    watching.stop()
    assert "refuses us" in watching.log and "0 variables named 'pressure'" in watching.log
    assert "-secret" not in watching.log


@pytest.mark.slow
def test_late_nodes_old_first_values_and_a_dropped_subscription(serve, watch):
    (values, times_s), port = (pump(60), clock_s(60)), free_port()
    server = serve(port, values[0, :1], times_s[0] - 400_000)
    watching = watch(f"opc.tcp://127.0.0.1:{port}", *MAPPING)
    assert "0 variables named" in watching.wait_for("disconnected")[0]["detail"]
    write(server, values[:1], times_s[:1] - 216_000)
    watching.wait_for("connected")
    write(server, values[1:40], times_s[1:40])
    watching.wait_for_metric("rows_total 40")  # none is made up for the hours since the last change
    write(server, [[]], [0])
    assert "dropped the subscription" in watching.wait_for("disconnected", 2)[1]["detail"]
    watching.wait_for("connected", 2)
    write(server, values[40:], times_s[40:])
    watching.wait_for_metric("rows_total 60")
    assert not watching.records("alarm_opened")
