import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import paho.mqtt.client as paho
import pytest

from servers import wait_for
from support import CHANNELS, pump, tool


@contextmanager
def connected(port):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    yield client
    client.disconnect()
    client.loop_stop()


def publish(client, layout, values, times_s):
    for time_s, row in zip(times_s, values, strict=True):
        named = dict(zip(CHANNELS, row, strict=True))
        messages = {
            "objects": [("pump/all", {"time": time_s, **named})],
            "topics": [
                (f"pump/{name}", {"time": time_s + i / 10, "value": named[name]})
                for i, name in enumerate(named)
            ],
            "bare numbers": [(f"pump/{name}", value) for name, value in named.items()],
        }
        for topic, payload in messages[layout]:
            sent = client.publish(topic, json.dumps(payload), qos=1)
    sent.wait_for_publish(30)


@pytest.mark.parametrize("layout", ["objects", "topics", "bare numbers"])
def test_a_replay_gives_the_events_of_score_across_a_restart_of_the_broker(
    broker, watch, replay, layout
):
    (values, times_s, events), server, heard = replay, broker(), []
    watching = watch(f"mqtt://127.0.0.1:{server.port}/pump/#", "--publish", "pump/events")
    watching.wait_for("connected")
    with connected(server.port) as client:
        client.publish("pump/all", b"\xff{", qos=1)
        publish(client, layout, values[:110], times_s[:110])
    watching.wait_for_metric("rows_total 110")
    server.kill()
    watching.wait_for("disconnected")
    server.start()
    watching.wait_for("connected", 2)
    with connected(server.port) as client:
        client.on_message = lambda _, __, message: heard.append(json.loads(message.payload)["type"])
        client.subscribe("pump/events", qos=1)
        publish(client, layout, values[110:], times_s[110:])
        wait_for(lambda: heard.count("alarm_closed") == 2)
    assert watching.events(2) == events
    watching.wait_for_metric("malformed_total 1")
    watching.stop()


def test_tls_and_a_password_work_and_the_password_is_never_shown(
    broker, watch, certificate, tmp_path
):
    (cert, key), (stranger, _) = certificate("broker"), certificate("stranger")
    subprocess.run(
        [tool("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "pump", "right-secret"],
        check=True,
    )
    server = broker(f"certfile {cert}", f"keyfile {key}", f"password_file {tmp_path / 'users'}")
    source, env = (
        f"mqtts://127.0.0.1:{server.port}/pump/#",
        {**os.environ, "CALAD_USERNAME": "pump", "CALAD_PASSWORD": "wrong-secret"},
    )
    untrusting = watch(source, "--ca-file", stranger, env=env)
    assert "CERTIFICATE_VERIFY_FAILED" in untrusting.wait_for("disconnected")[0]["detail"]
    untrusting.stop()
    assert watch(source, "--ca-file", cert, env=env).process.wait(60) == 2
    (tmp_path / "password").write_text("right-secret\n")
    watching = watch(source, "--ca-file", cert, "--password-file", tmp_path / "password", env=env)
    watching.wait_for("connected")
    watching.stop()
    assert "refuses us" in watching.log and "-secret" not in watching.log


def retained(port, topic):
    heard = []
    with connected(port) as client:
        client.on_message = lambda _, __, message: heard.append(json.loads(message.payload))
        client.subscribe(topic)
        return wait_for(lambda: heard)[0]


def test_the_state_is_retained_and_a_will_replaces_it(broker, watch, replay):
    (values, times_s, _), server = replay, broker()
    watching = watch(f"mqtt://127.0.0.1:{server.port}/pump/#", "--publish", "alarms")
    watching.wait_for("connected")
    with connected(server.port) as client:
        publish(client, "objects", values[:110], times_s[:110])
    (opened,) = watching.wait_for("alarm_opened")
    wait_for(lambda: retained(server.port, "alarms/state").get("open") == [opened])
    watching.process.kill()
    wait_for(lambda: retained(server.port, "alarms/state") == {"status": "offline"})


def test_two_machines_under_one_wildcard_are_not_mixed(broker, watch, replay):
    (values, times_s, _), server = replay, broker()
    watching = watch(f"mqtt://127.0.0.1:{server.port}/plant/#")
    watching.wait_for("connected")
    with connected(server.port) as client:
        for row in range(4):
            payload = {"time": times_s[row], **dict(zip(CHANNELS, values[row], strict=True))}
            client.publish(f"plant/{row % 2}", json.dumps(payload), qos=1).wait_for_publish(30)
    assert "mix two machines" in watching.wait_for("malformed")[0]["detail"]
    watching.wait_for_metric("malformed_total 2")
    watching.wait_for_metric("rows_total 2")


def test_a_site_shares_its_connection_and_keeps_its_machines_apart(
    broker, watch, replay, model, tmp_path
):
    (values, times_s, events), server = replay, broker()
    for name in ("worn", "well"):
        shutil.copytree(model, tmp_path / "models" / name)
    (tmp_path / "site.toml").write_text(
        '[[machine]]\nmodel = "models/{machine}"\n'
        f'source = "mqtt://127.0.0.1:{server.port}/plant/{{machine}}/#"\n'
    )
    watching = watch(tmp_path / "site.toml")
    watching.wait_for("connected", 2)
    with connected(server.port) as client:
        for time_s, *rows in zip(times_s, values, pump(420), strict=True):
            for name, row in zip(("worn", "well"), rows, strict=True):
                payload = {"time": time_s, **dict(zip(CHANNELS, row, strict=True))}
                client.publish(f"plant/{name}/data", json.dumps(payload), qos=1)
        watching.wait_for_metric('rows_total{machine="well"} 420')
    assert watching.events(2) == events
    assert {record["machine"] for record in watching.records("alarm_opened")} == {"worn"}
    assert server.log.read_text().count("New client connected") == 2  # the site, and we
