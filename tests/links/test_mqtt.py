import json
import os
import shutil
import subprocess
import threading

import pytest

from calad_runtime.site.outbox import Outbox
from calad_runtime.site.publishing import Publishing
from calad_runtime.site.settings import Machine
from calad_runtime.sources.broker import Broker
from calad_runtime.sources.interface import Access
from servers import connected, relay, send_rows, wait_for, write_site
from support import CHANNELS, clock_s, pump, tool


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


def test_heartbeats_strays_and_a_retained_row_neither_blind_it_nor_count(broker, watch, replay):
    (values, times_s, events), server = replay, broker()
    with connected(server.port) as client:
        old = {"time": times_s[0] - 10, **dict.fromkeys(CHANNELS, 900)}
        client.publish("pump/data", json.dumps(old), qos=1, retain=True).wait_for_publish(30)
        watching = watch(f"mqtt://127.0.0.1:{server.port}/pump/#", "--silent-after", 1)
        watching.wait_for("connected")
        for _ in range(150):
            client.publish("pump/heartbeat", '{"alive": true}', qos=1)
        watching.wait_for("blind_opened")
        for first in range(0, 420, 60):
            send_rows(client, "pump/data", values[first : first + 60], times_s[first : first + 60])
            client.publish("pump/cmd", '{"flow": 55}', qos=1).wait_for_publish(30)
    assert watching.events(2) == events and watching.records("blind_closed")
    watching.wait_for_metric("malformed_total 157")
    watching.wait_for_metric("rows_total 420")


@pytest.mark.parametrize("keeps", [{"state": "{machine}.state"}, {"record": "site.db"}], ids=list)
def test_a_clean_restart_loses_no_row_although_a_machine_is_added(broker, watch, tmp_path, keeps):
    server, (values, times_s) = broker(), (pump(900), clock_s(900))
    machines = [{"name": n, "source": f"mqtt://127.0.0.1:{server.port}/{n}"} for n in "ab"]
    watching = watch(write_site(tmp_path, machines[1], **keeps))
    watching.wait_for("connected")
    with connected(server.port) as client:
        sending = threading.Thread(target=send_rows, args=(client, "b", values, times_s, 0.002))
        sending.start()
        watching.wait_for("status", 2)
        watching.stop()
        sending.join()
    watching = watch(write_site(tmp_path, *machines, **keeps))
    watching.wait_for_metric('rows_total{machine="b"} 900')
    watching.stop()
    assert not watching.records("gap") and not watching.records("late")


def test_rows_that_a_broker_has_dropped_show_as_a_gap(broker, watch, tmp_path):
    server = broker("allow_anonymous true", "max_queued_messages 50")
    command = f"mqtt://127.0.0.1:{server.port}/pump", "--record", tmp_path / "site.db"
    (values, times_s), watching = (pump(300), clock_s(300)), watch(*command)
    watching.wait_for("connected")
    watching.stop()
    with connected(server.port) as client:
        send_rows(client, "pump", values[:290], times_s[:290])
        (watching := watch(*command)).wait_for_metric("rows_total 50")
        send_rows(client, "pump", values[290:], times_s[290:])
    assert watching.wait_for("gap")[0]["end"] == "2023-11-14T23:01:40Z"
    wait_for(
        lambda: all("No rows came from" in watching.page(own) for own in ("status", "history"))
    )


def test_a_denied_topic_stays_owed_and_holds_up_no_other(broker, watch, replay, tmp_path):
    (values, times_s, _), rights, heard = replay, tmp_path / "rights", []
    rights.write_text("topic plant/#\ntopic alarms/b\ntopic read alarms/a\n")
    server = broker("allow_anonymous true", f"acl_file {rights}")
    source = f"mqtt://127.0.0.1:{server.port}/plant/{{machine}}"
    machines = ({"name": name} for name in "ab")
    watching = watch(write_site(tmp_path, *machines, source=source, publish="alarms/{machine}"))
    watching.wait_for("connected", 2)
    with connected(server.port) as client:
        client.on_message = lambda _, __, message: heard.append(json.loads(message.payload))
        client.subscribe("alarms/+", qos=1)

        def closed(name):
            return [r for r in heard if (r["type"], r["machine"]) == ("alarm_closed", name)]

        for name in "ab":
            send_rows(client, f"plant/{name}", values, times_s)
        wait_for(lambda: len(closed("b")) == 2)
        watching.wait_for_metric('undelivered{machine="a"} 4')
        assert "denies alarms/a" in watching.wait_for("undelivered")[0]["detail"]
        rights.write_text("topic #\n")
        server.reload()
        wait_for(lambda: len(closed("a")) == 2)


@pytest.mark.slow
def test_a_backlog_drains_over_a_slow_link_and_each_record_goes_once(broker):
    server, heard = broker(), []
    with relay(server.port, delay_s=0.3) as port, connected(server.port) as client:
        client.on_message = lambda _, __, message: heard.append(json.loads(message.payload)["id"])
        client.subscribe("alarms", qos=1)
        link, outbox = Broker(f"mqtt://127.0.0.1:{port}", Access()), Outbox()
        Publishing(outbox).add_topic(Machine(model="", source="", publish="alarms"), link, "slow")
        for number in range(400):
            outbox.post({"type": "alarm_opened", "id": number})
        link.start()
        wait_for(lambda: not outbox.count_owed(None), 90)
        link.close()
    assert heard == list(range(400))


def test_a_broker_without_mqtt_5_serves_too(broker, watch, replay):
    (values, times_s, events), server = replay, broker()
    wrong_version = b"\x20\x02\x00\x01"
    with relay(server.port, refuses=lambda data: b"MQTT\x05" in data and wrong_version) as port:
        watching = watch(f"mqtt://127.0.0.1:{port}/pump")
        watching.wait_for("connected")
        with connected(server.port) as client:
            send_rows(client, "pump", values, times_s)
        assert watching.events(2) == events


def test_a_broker_that_hangs_up_on_a_denied_message_costs_no_input(broker, watch, replay, tmp_path):
    (tmp_path / "rights").write_text("topic pump\n")
    hangs_up = "max_queued_messages 0"  # in some builds of mosquitto
    server = broker("allow_anonymous true", f"acl_file {tmp_path / 'rights'}", hangs_up)
    watching = watch(f"mqtt://127.0.0.1:{server.port}/pump", "--publish", "alarms")
    watching.wait_for("connected")
    with connected(server.port) as client:
        send_rows(client, "pump", *replay[:2], 0.003)
    assert watching.events(2) == replay[2] and not watching.records("disconnected")
    watching.wait_for_metric("undelivered 4")
