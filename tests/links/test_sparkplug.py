import json
import os
import sys
from pathlib import Path
from subprocess import PIPE

from servers import wait_for
from support import CHANNELS, require

PEER = Path(sys.prefix, "sparkplug-peer")  # `make install` puts it there


def send(node, values, times_s):
    for number, (time_s, row) in enumerate(zip(times_s, values, strict=True)):
        line = [
            "data" if number else "birth",
            int(time_s * 1000),
            dict(zip(CHANNELS, row, strict=True)),
        ]
        print(json.dumps(line), file=node.stdin, flush=True)


def test_changes_by_alias_give_the_events_of_score_across_a_restart_of_the_broker(
    broker, spawn, watch, replay
):
    require(PEER.exists(), "pysparkplug")
    (values, times_s, events), server = replay, broker()
    script, env = Path(__file__).with_name("sparkplug_node.py"), {"PYTHONPATH": str(PEER)}
    node = spawn(sys.executable, script, server.port, stdin=PIPE, stdout=PIPE, env=os.environ | env)
    assert node.stdout.readline() == "on\n"
    watching = watch(f"sparkplug://127.0.0.1:{server.port}/plant/gate/pump")
    assert node.stdout.readline() == "[('Node Control/Rebirth', True)]\n"
    send(node, values[:110], times_s[:110])
    watching.wait_for_metric("rows_total 110")
    server.kill()
    watching.wait_for("disconnected")
    server.start()
    assert "on\n" in node.stdout
    watching.wait_for("connected", 2)
    send(node, values[110:], times_s[110:])
    assert watching.events(2) == events
    watching.wait_for_metric("rows_total 420")
    node.kill()
    assert watching.wait_for("disconnected", 2)[1]["detail"] == "it has died"
    wait_for(lambda: watching.records("status")[-1]["status"] == "blind")
    watching.stop()
