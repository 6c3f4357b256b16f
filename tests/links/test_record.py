"""A site's record: its size, its format, and what it saves from a crash."""

import json
import random
import shutil
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest

from calad_runtime import Detector
from calad_runtime.cli.app import main
from calad_runtime.model.inputs import iso
from calad_runtime.site.record.reader import reading
from servers import connected, send_rows, wait_for, write_site
from support import V1, as_csv, clock_s, pump

SAMPLE = V1.with_name("record1")


def listed(capsys, *where):
    capsys.readouterr()
    assert main(["events", *map(str, where), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_oldest_rows_go_and_those_around_an_event_stay(
    watch, detector, model, tmp_path, capsys
):
    values, record = pump(60_000), tmp_path / "site.db"
    values[3000:3020, 0] += 40
    options = "--record", record, "--record-gb", 0.001, "--sensitivity", 0.3
    watching = watch("-", *options, model=model)
    watching.process.communicate(as_csv(values, clock_s(len(values))).encode(), timeout=120)
    with reading(record) as reader:
        kept = reader.rows("", detector.spec)
    assert record.stat().st_size < 1.2e6
    np.testing.assert_array_equal(kept.values, values[kept.rows])
    assert {*range(2500, 3250), *range(50_000, 60_000)} <= {*kept.rows} and 9000 not in kept.rows
    (event,) = listed(capsys, "--record", record)
    assert main(["mark", "--record", str(record), "--id", event["id"]]) == 0
    assert not Detector.load(model, sensitivity=0.3).score(values[2000:4000]).events


def test_events_that_would_crowd_out_the_rows_go_too_oldest_first(watch, tmp_path, capsys):
    values, record = pump(60_000), tmp_path / "site.db"
    values[np.arange(60_000) % 1000 > 990, 0] += 40
    watching = watch("-", "--record", record, "--record-gb", 0.001, "--threshold", 12)
    watching.process.communicate(as_csv(values, clock_s(len(values))).encode(), timeout=120)
    told, kept = (
        [own["id"] for own in watching.records("alarm_opened")],
        listed(capsys, "--record", record),
    )
    assert record.stat().st_size < 1.3e6 and 10 < len(kept) < len(told) == 60
    assert [own["id"] for own in kept] == told[-len(kept) :]


def test_a_foreign_a_newer_and_a_busy_record_are_refused_and_left_alone(
    watch, log, tmp_path, capsys
):
    (file, write), record = log, tmp_path / "site.db"
    write(0, 40)

    def refusal():
        assert main(["watch", str(V1 / "model"), str(file), "--record", str(record)]) == 2
        return capsys.readouterr().err

    record.write_text("a shopping list" * 100)
    assert "is no record" in refusal() and record.read_text().startswith("a shopping")
    record.unlink()
    (watching := watch(file, "--record", record)).wait_for_metric("rows_total 40")
    assert "Another `watch`" in refusal()
    watching.stop()
    with closing(sqlite3.connect(record)) as database:
        database.execute("PRAGMA user_version = 99")
    assert "format version 99" in refusal()


def test_a_record_of_version_1_opens_whole(watch, model, replay, tmp_path, capsys):
    values, times_s, events = replay
    record = shutil.copy(SAMPLE / "site.db", tmp_path)
    site = write_site(tmp_path, {"name": "pump", "source": "-", "model": model}, record=record)
    first, second = listed(capsys, "--site", site)
    assert first["actions"][0]["note"] == "seen" and second["is_open"]
    watching = watch(site)
    watching.wait_for_metric('silenced{machine="pump"} 0')
    assert watching.page(f"incident?id={first['id']}").count("<figure>") == 2
    watching.process.communicate(as_csv(values[320:], times_s[320:]).encode(), timeout=60)
    assert (
        watching.events(1) == events[1:]
        and watching.records("alarm_closed")[0]["id"] == second["id"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_no_alarm_and_no_row_is_lost_whatever_happens(
    broker, watch, detector, tmp_path, capsys, seed
):
    chance, faults = random.Random(seed), range(150, 4700, 200)
    values, times_s = pump(4800), clock_s(4800)
    for first in faults:
        values[first : first + 12, 0] += 40
    for first in chance.sample(range(20, 4600, 200), 4):
        times_s[first : first + 30] += chance.choice([-20, 1, 30]) * 365 * 86_400
    server = broker("allow_anonymous true", "persistence true", f"persistence_location {tmp_path}/")
    machine = {"name": "pump", "source": f"mqtt://127.0.0.1:{server.port}/pump/#", "threshold": 12}
    watching = watch(site := write_site(tmp_path, machine, record="site.db"))
    watching.wait_for("connected")
    troubles = ["kill", "kill", "stop", "broker", "stray", "none"] * 4
    chance.shuffle(troubles)
    for first, trouble in zip(range(0, 4800, 200), troubles, strict=True):
        cut, starts = first + chance.randrange(1, 199), len(watching.records("connected"))
        with connected(server.port) as client:
            send_rows(client, "pump/data", values[first:cut], times_s[first:cut], 0.001)
            if trouble == "stray":
                for payload in (b"\xff{", '{"flow": 55}', '{"time": "noon", "mode": 1}', "[]"):
                    client.publish("pump/cmd", payload, qos=1)
            elif trouble in ("kill", "stop"):
                time.sleep(chance.uniform(0, 0.03))
                watching.process.kill() if trouble == "kill" else watching.stop()
                watching.process.wait()
                watching = watch(site)
            send_rows(client, "pump/data", values[cut : first + 200], times_s[cut : first + 200])
        if trouble == "broker":
            server.restart()
        if trouble not in ("stray", "none"):
            watching.wait_for("connected", starts + 1)

    def recorded():
        with reading(tmp_path / "site.db") as reader:
            return reader.rows("pump", detector.spec)

    wait_for(lambda: times_s[-1] in recorded().times_s and not watching.still_open())
    watching.stop()
    assert set(times_s) <= set(recorded().times_s)
    wanted = {iso(times_s[first]) for first in faults}
    for events in (watching.records("alarm_closed"), listed(capsys, "--site", site)):
        assert wanted <= {own["start"] for own in events if not own["is_open"]}
