import os
import secrets
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from calad_edge.fleet.runner import Runner
from calad_runtime import Detector
from servers import free_port, wait_for
from support import as_csv, faulty_pump, package, pump

GPUS = "CUDA_VISIBLE_DEVICES"


@pytest.fixture
def pumps(tmp_path):
    (tmp_path / "pumps").mkdir()
    for seed in range(3):
        (tmp_path / "pumps" / f"pump{seed}.csv").write_text(as_csv(pump(900, seed)))
    return tmp_path / "pumps"


def test_a_bad_file_stops_no_other_and_a_rerun_does_only_what_is_missing(cli, pumps, tmp_path):
    command = ("train", "--each", pumps, "--jobs", 1, "--max-steps", 5)
    (pumps / "pump1.csv").write_text("flow\n1.5\n")
    first = cli(*command, code=2)
    assert "2 trained" in first.out and "pump1: failed. Too few rows" in first.err
    (pumps / "pump1.csv").write_text(as_csv(pump(900)))
    assert "1 trained, 2 already" in cli(*command).out
    (tmp_path / "models/pump0/model.onnx").write_bytes(b"cut")
    (pumps / "pump2.csv").write_text(as_csv(pump(901)))
    assert "2 trained, 1 already" in cli(*command).out
    assert Detector.load(tmp_path / "models/pump0").score(faulty_pump()).label[305]


def test_a_worker_that_dies_takes_no_other_job_with_it():
    results = dict(
        Runner(workers=2).run(eval, ["1 + 1", "__import__('os')._exit(9)", "1 / 0", "2 + 2"])
    )
    assert (results.pop("1 + 1"), results.pop("2 + 2")) == (2, 4)
    assert "ZeroDivisionError" in str(results.pop("1 / 0")) and "died" in str(*results.values())


@pytest.mark.slow
def test_ray_gives_the_local_models_although_a_worker_is_killed(
    cli, pumps, tmp_path_factory, monkeypatch
):
    package("ray")
    # Ray's own switch for staying on loopback. It then looks for no outward address either.
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_REPORT_URL", "none")  # or it reports that they are off
    monkeypatch.setenv("GRPC_ENABLE_FORK_SUPPORT", "0")  # or the head's fork for a client can die
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex())
    # Without this file, the head asks cloud metadata services, even with its statistics off.
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 0\n")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv(GPUS, "0,1")
    port, client_port, killed = free_port(), free_port(), []
    start = [
        Path(sys.executable).with_name("ray"),
        "start",
        "--head",
        "--block",
        "--num-cpus=2",
        f"--port={port}",
        f"--ray-client-server-port={client_port}",
    ]
    start += ["--node-ip-address=127.0.0.1", "--include-dashboard=false", "--disable-usage-stats"]
    log = home / "log"
    cluster = subprocess.Popen(
        [*start, "--object-store-memory=100000000"],
        stdout=log.open("w"),
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )

    def busy_workers():
        listing = subprocess.getoutput(f"ps -o pid,args -s {cluster.pid}").splitlines()
        return [int(line.split()[0]) for line in listing if "ray::_attempt" in line]

    def kill_one():
        killed.append(wait_for(busy_workers)[0])
        os.kill(killed[0], signal.SIGKILL)

    train = ("train", "--each", pumps, "--max-steps", 20)
    try:
        wait_for(lambda: "runtime started" in log.read_text())
        seen = Runner(ray_address=f"127.0.0.1:{port}", device="auto").run(os.getenv, [GPUS])
        assert list(seen) == [(GPUS, "")]
        threading.Thread(target=kill_one, daemon=True).start()
        cli(*train, "-o", "node", "--ray", f"127.0.0.1:{port}")
        cli(*train, "-o", "client", "--ray", f"ray://127.0.0.1:{client_port}")
    finally:
        cluster.terminate()
        cluster.wait(60)
    cli(*train, "-o", "local")
    by_node, by_client, local = (
        {path.relative_to(top): path.read_bytes() for path in Path(top).glob("*/*")}
        for top in ("node", "client", "local")
    )
    assert killed and len(local) == 12 and by_node == by_client == local
