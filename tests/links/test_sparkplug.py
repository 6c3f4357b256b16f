import itertools
import json
import os
import struct
import sys
import time
from pathlib import Path
from subprocess import PIPE
from types import SimpleNamespace

import pytest

from calad_runtime.model.wire import as_varint
from calad_runtime.sources.sparkplug import Rebirths
from servers import connected, wait_for, write_site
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


@pytest.mark.slow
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


def field(number, value):
    """Protobuf by hand, since pysparkplug writes no templates."""
    if isinstance(value, float):
        return as_varint(number << 3 | 1) + struct.pack("<d", value)
    if isinstance(value, int):
        return as_varint(number << 3) + as_varint(value)
    return as_varint(number << 3 | 2) + as_varint(len(value)) + value


def templated(time_s, row, *, is_birth=False, is_stored=False):
    pairs = zip(CHANNELS, row.tolist(), strict=True)
    members = b"".join(field(2, field(1, name.encode()) + field(13, own)) for name, own in pairs)
    head = field(1, b"Pump") * is_birth + field(2, 7) + field(3, int(time_s * 1000))
    return field(2, head + field(5, int(is_stored)) + field(18, members))


def test_templates_and_stored_values_count_and_devices_that_are_off_ask_for_nothing(
    broker, watch, replay, tmp_path
):
    (values, times_s, events), server, commands = replay, broker(), []
    sequence = itertools.count()
    source = f"sparkplug://127.0.0.1:{server.port}/plant/gate/{{machine}}"
    with connected(server.port) as client:

        def send(kind, metrics, device="/on"):
            payload = metrics + field(3, next(sequence) % 256)
            client.publish(f"spBv1.0/plant/{kind}/gate{device}", payload, qos=1).wait_for_publish(
                30
            )

        client.on_message = lambda *_: commands.append(time.monotonic())
        client.subscribe("spBv1.0/plant/NCMD/gate")
        machines = ({"name": name} for name in ("on", "off", "away"))
        watching = watch(write_site(tmp_path, *machines, source=source))
        watching.wait_for("connected", 3)
        send("NBIRTH", b"", "")
        send("DBIRTH", templated(times_s[120], values[120], is_birth=True))
        stored = zip(times_s[:120], values[:120], strict=True)
        send("DDATA", b"".join(templated(*own, is_stored=True) for own in stored))
        for own in zip(times_s[121:], values[121:], strict=True):
            send("DDATA", templated(*own))
        assert watching.events(2) == events
        while time.monotonic() < commands[0] + 6:  # past the first pause
            send("NDATA", b"", "")
    assert len(commands) == 1


def test_a_gateway_that_never_answers_is_asked_ever_more_rarely(monkeypatch):
    now_s, asked = [0.0], []
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    rebirths = Rebirths(SimpleNamespace(send=lambda *_: asked.append(now_s[0])), "commands")
    for now_s[0] in range(4 * 3600):
        rebirths.want()
    assert asked[:3] == [0, 6, 27] and len(asked) == 9
