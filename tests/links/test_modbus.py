import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from servers import free_port, is_listening, wait_for

REGISTERS = {
    "time": "holding:0:uint32",
    "flow": "holding:2:float32:swap",
    "pressure": "holding:4:int32*1e-6+10",
    "counter": "holding:6:float64",
    "mode": "holding:10",
}


def mapping(**changes):
    return [f"--map={name}={place}" for name, place in (REGISTERS | changes).items()]


@pytest.fixture
def serve(spawn, replay, tmp_path):
    def start(port, rows, *exceptions):
        np.save(tmp_path / "rows.npy", np.c_[replay[1], replay[0]][rows])
        script = Path(__file__).with_name("modbus_server.py")
        return spawn(
            sys.executable,
            script,
            port,
            tmp_path / "rows.npy",
            *exceptions,
            stderr=subprocess.DEVNULL,
        )

    return start


def test_a_replay_gives_the_events_of_score_across_a_restart_of_the_device(serve, watch, replay):
    server = serve(port := free_port(), slice(110))
    watching = watch(f"modbus://127.0.0.1:{port}/7?every=0.002", *mapping())
    watching.wait_for_metric("rows_total 110")
    server.kill()
    watching.wait_for_metric("blind 1")
    serve(port, slice(110, None))
    assert watching.events(2) == replay[2]
    watching.stop()


@pytest.mark.parametrize(
    ("place", "cause"), [("holding:900", "refuses holding 900"), ("40001", "needs a register")]
)
def test_a_wrong_register_is_named(serve, watch, place, cause):
    serve(port := free_port(), slice(5))
    watching = watch(f"modbus://127.0.0.1:{port}/7", *mapping(mode=place))
    assert watching.process.wait(60) == 2 and cause in watching.log


def test_a_device_that_is_busy_or_out_of_reach_at_first_is_asked_again(serve, watch):
    serve(port := free_port(), slice(40), 0x0B, 0x06, 0x0A)
    wait_for(lambda: is_listening(port))
    watching = watch(f"modbus://127.0.0.1:{port}/7?every=0.002", *mapping())
    watching.wait_for_metric("rows_total 40")
    assert "exception 11" in watching.records("disconnected")[0]["detail"]
