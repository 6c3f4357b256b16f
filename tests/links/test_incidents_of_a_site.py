"""An incident's life at a site: who is told of it, and what its record withstands."""

import http.client
import json
import os
import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from calad_runtime import Detector
from calad_runtime.cli.app import main
from calad_runtime.site.record.reader import reading
from machine import ONSET, TURBINE_CHANNELS, V3, turbine
from servers import connected, send_rows, wait_for, webhook, write_site
from support import V1, as_csv, clock_s, pump

TOKEN = "the-right-token"


def listed(capsys, *where):
    capsys.readouterr()
    assert main(["events", *map(str, where), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def append(file, values, first, end):
    with file.open("a") as growing:
        header = "" if first else ",".join(["time", *TURBINE_CHANNELS])
        table = np.c_[clock_s(len(values)), values][first:end]
        np.savetxt(growing, table, "%.4f", ",", header=header, comments="")


@pytest.fixture
def stored(watch, replay, tmp_path):
    """A record with two incidents, whose `watch` has ended."""
    watching = watch("-", "--record", tmp_path / "site.db")
    watching.process.communicate(as_csv(*replay[:2]).encode(), timeout=60)
    return tmp_path / "site.db"


def test_a_small_fault_that_turns_gross_is_told_again_and_rings_the_phone(watch, tmp_path, capsys):
    values, file = turbine(ONSET + 3000, wear={"casing": lambda x: x + 1}), tmp_path / "log.csv"
    values[ONSET + 1500 :, TURBINE_CHANNELS.index("casing")] += 300
    append(file, values, 0, ONSET + 1500)
    model = shutil.copytree(V3 / "model", tmp_path / "model")
    (model / "model.marks").unlink(missing_ok=True)
    with webhook() as (desk, at_desk), webhook() as (phone, on_phone), webhook() as (mail, mailed):
        targets = [desk, f"high={phone}", f"digest={mail}"]
        machine = {"name": "a", "source": file, "model": model}
        watching = watch(site := write_site(tmp_path, machine, record="site.db", notify=targets))
        wait_for(lambda: at_desk)
        (id,) = {own["incident_id"] for own in watching.still_open()}
        assert main(["acknowledge", "--site", str(site), "--id", id, "--by", "Ada"]) == 0
        assert listed(capsys, "--site", site)[-1]["state"] == "acknowledged" and not on_phone
        append(file, values, ONSET + 1500, None)
        wait_for(lambda: on_phone and "high" in at_desk[-1]["message"])
        assert "has risen to high" in on_phone[0]["message"] and not mailed
        assert watching.records("alarm_raised")[-1]["incident_id"] == id
        last = listed(capsys, "--site", site)[-1]
        assert (last["state"], last["acknowledged"]) == ("raised", False)
        assert last["actions"][0]["by"] == "Ada"
        watching.stop()
    assert mailed[0]["title"].startswith("Daily digest")


def test_an_incident_is_news_once_when_it_begins_and_once_when_it_ends(watch, tmp_path):
    values, file = turbine(ONSET + 2500), tmp_path / "log.csv"
    values[ONSET : ONSET + 800, TURBINE_CHANNELS.index("hum")] += 2
    append(file, values, 0, None)
    (watching := watch(file, model=V3 / "model")).wait_for_metric(f"rows_total {len(values)}")
    watching.stop()
    lines = [own for kind in ("opened", "closed") for own in watching.records(f"alarm_{kind}")]
    news = [own["news"] for own in lines if own["channels"][0] == "hum"]
    assert len(news) >= 4 and [own for own in news if own in ("opened", "ended")] == [
        "opened",
        "ended",
    ]


def test_an_alarm_closes_once_although_its_machine_went_blind(watch, log):
    file, write = log
    write(0, 121)
    (watching := watch(file, "--silent-after", 1)).wait_for("alarm_closed")
    write(121, 420)
    watching.wait_for_metric("rows_total 420")
    watching.stop()
    opened, closed = (
        [own["id"] for own in watching.records(f"alarm_{kind}")] for kind in ("opened", "closed")
    )
    assert opened == closed


@pytest.mark.parametrize("trouble", ["locked", "full"])
@pytest.mark.slow
def test_no_row_is_acknowledged_while_the_record_takes_none(
    broker, watch, detector, tmp_path, capsys, trouble
):
    server, record, values, times_s = broker(), tmp_path / "site.db", pump(600), clock_s(600)
    values[400:420, 0] += 40
    command = f"mqtt://127.0.0.1:{server.port}/pump", "--record", record
    (watching := watch(*command)).wait_for("connected")
    with connected(server.port) as client, closing(sqlite3.connect(record)) as other:
        send_rows(client, "pump", values[:200], times_s[:200])
        watching.wait_for_metric("rows_total 200")
        if trouble == "locked":
            other.execute("BEGIN IMMEDIATE")
        else:
            resource.prlimit(watching.process.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))
        send_rows(client, "pump", values[200:], times_s[200:])
        told = watching.wait_for("alarm_closed")[0]
        fault = watching.wait_for("fault_opened")[0] if trouble == "locked" else None
        watching.process.kill()
        watching.process.wait()
    (watching := watch(*command)).wait_for_metric("rows_total 600")
    assert not fault or watching.wait_for("fault_closed")[0]["id"] == fault["id"]
    watching.stop()
    with reading(record) as reader:
        np.testing.assert_array_equal(reader.rows("", detector.spec).times_s, times_s)
    assert told["id"] in {own["id"] for own in listed(capsys, "--record", record)}


def test_a_row_that_waits_for_its_channels_outlasts_a_kill(broker, watch, detector, tmp_path):
    server, record = broker(), tmp_path / "site.db"
    command = f"mqtt://127.0.0.1:{server.port}/pump", "--record", record
    (watching := watch(*command)).wait_for("connected")
    with connected(server.port) as client:
        client.publish("pump", '{"time": 1700000000, "flow": 55}', qos=1).wait_for_publish(30)
    with reading(record) as reader:
        wait_for(lambda: reader.blob("unscored", ""))
        watching.process.kill()
        watch(*command)
        wait_for(lambda: reader.rows("", detector.spec).values[:, 0].tolist() == [55])


def test_an_edited_filter_and_a_new_path_keep_the_session_and_double_nothing(
    broker, watch, tmp_path
):
    server, values, times_s = broker(), pump(200), clock_s(200)
    machine = {"name": "a", "source": f"mqtt://127.0.0.1:{server.port}/p1/#"}
    (watching := watch(site := write_site(tmp_path, machine, record="site.db"))).wait_for(
        "connected"
    )
    watching.stop()
    with connected(server.port) as client:
        send_rows(client, "p1/data", values[:100], times_s[:100])
        (moved := tmp_path / "moved.toml").write_text(site.read_text().replace("p1/#", "p1/data"))
        (watching := watch(moved)).wait_for("connected", 2)
        time.sleep(0.5)
        send_rows(client, "p1/data", values[100:], times_s[100:])
    watching.wait_for_metric('rows_total{machine="a"} 200')
    watching.wait_for_metric('repeated_rows_total{machine="a"} 0')


def test_a_deleted_record_is_noticed_and_written_anew(watch, log, tmp_path, capsys):
    (file, write), record = log, tmp_path / "site.db"
    write(0, 200)
    (watching := watch(file, "--record", record)).wait_for("alarm_closed")
    for own in list(tmp_path.glob("site.db*")):
        own.unlink()
    assert "was deleted" in watching.wait_for("file_error")[0]["detail"]
    write(200, 420)
    watching.wait_for("alarm_closed", 2)
    assert len(listed(capsys, "--record", record)) == 2


def test_one_lasting_incident_costs_no_other_machine_its_history(watch, tmp_path, capsys):
    small, loud = turbine(ONSET + 600), turbine(60_000, wear={"casing": lambda x: x + 1})
    small[ONSET : ONSET + 10, TURBINE_CHANNELS.index("hum")] += 2
    loud[ONSET:, TURBINE_CHANNELS.index("hum")] += 60 * (np.arange(60_000 - ONSET) % 400 > 397)
    append(tmp_path / "small.csv", small, 0, None)
    append(tmp_path / "loud.csv", loud, 0, 10)
    machines = [{"name": n, "source": f"{n}.csv", "model": V3 / "model"} for n in ("small", "loud")]
    watching = watch(site := write_site(tmp_path, *machines, record="site.db", record_gb=0.002))
    watching.wait_for_metric(f'rows_total{{machine="small"}} {len(small)}')
    id = watching.wait_for("alarm_closed")[-1]["id"]
    append(tmp_path / "loud.csv", loud, 10, None)
    watching.wait_for_metric('rows_total{machine="loud"} 60000')
    assert "<figure>" in watching.page(f"incident?id={id}")
    watching.stop()
    assert len(watching.records("alarm_opened")) > 50
    assert (tmp_path / "site.db").stat().st_size < 2.6e6
    assert any(own["is_open"] for own in listed(capsys, "--site", site, "--machine", "loud"))


@pytest.mark.parametrize("option", ["--record", "--state"])
def test_a_second_watch_is_refused_also_through_a_link(watch, log, tmp_path, capsys, option):
    file, write = log
    write(0, 40)
    watch(file, option, tmp_path / "kept").wait_for_metric("rows_total 40")
    (tmp_path / "link").symlink_to(tmp_path / "kept")
    assert main(["watch", str(V1 / "model"), str(file), option, str(tmp_path / "link")]) == 2
    assert "Another `watch`" in capsys.readouterr().err


def test_a_backup_beside_an_old_log_is_refused_and_restore_mends_that(watch, log, tmp_path, capsys):
    (file, write), record, copy = log, tmp_path / "site.db", str(tmp_path / "copy.db")
    write(0, 200)
    (watching := watch(file, "--record", record)).wait_for("alarm_closed")
    assert main(["backup", "--record", str(record), copy]) == 0
    assert main(["restore", "--record", str(record), copy]) == 2  # while it runs
    write(200, 420)
    watching.wait_for("alarm_closed", 2)
    watching.process.kill()
    watching.process.wait()
    shutil.copy(copy, record)
    assert main(["watch", str(V1 / "model"), str(file), "--record", str(record)]) == 2
    assert "calad-runtime restore" in capsys.readouterr().err
    assert main(["restore", "--record", str(record), copy]) == 0
    assert len(listed(capsys, "--record", record)) == 1
    watch(file, "--record", record).wait_for_metric("rows_total 420")


def test_a_damaged_event_hides_no_other_and_a_damaged_file_is_named(stored, watch, capsys):
    with closing(sqlite3.connect(stored)) as database, database:
        database.execute("UPDATE events SET body = x'ff' || body WHERE rowid = 1")
    first, second = listed(capsys, "--record", stored)
    assert "damaged" in first["message"] and "pressure" in second["message"]
    watching = watch("-", "--record", stored)
    wait_for(lambda: "1 machine" in watching.page() and "damaged" in watching.page("history"))
    watching.stop()
    data = stored.read_bytes()
    stored.write_bytes(data[:8192] + b"\x55" * (len(data) - 8192))
    assert main(["events", "--record", str(stored)]) == 2
    assert "is damaged" in capsys.readouterr().err


def test_events_can_be_listed_without_the_right_to_write(stored):
    stored.chmod(0o444), stored.parent.chmod(0o555)
    as_user = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] * (os.getuid() == 0)
    command = [*as_user, sys.executable, "-m", "calad_runtime", "events", "--record", stored]
    found = subprocess.run(command, capture_output=True, text=True)
    stored.parent.chmod(0o755)
    assert "pressure" in found.stdout, found.stderr


def test_a_model_that_was_taken_up_starts_again_and_a_foreign_one_is_not(watch, cli, tmp_path):
    model, file = shutil.copytree(V1 / "model", tmp_path / "model"), tmp_path / "log.csv"
    append(file, turbine(100), 0, None)
    shutil.copy(V3 / "model" / "model.onnx", model)
    (watching := watch(file, model=model)).wait_for_metric("rows_total 100")
    np.savetxt(tmp_path / "other.csv", pump(600)[:, :2], delimiter=",", header="x,y", comments="")
    cli("train", tmp_path / "other.csv", "-o", tmp_path / "other", "--max-steps", 1)
    cli("export", tmp_path / "other")
    (tmp_path / "other" / "model.onnx").replace(model / "model.onnx")
    assert "no channel of the model that runs" in watching.wait_for("file_error")[0]["detail"]
    assert not watching.records("model_replaced") and Detector.load(model / "model.onnx")


def test_the_page_answers_to_its_own_names_and_stops_guesses(watch):
    watching = watch("-", "--page-host", "alarms.example", env=os.environ | {"CALAD_TOKEN": TOKEN})
    wait_for(watching.page)

    def status(host, form=None):
        link = http.client.HTTPConnection("127.0.0.1", watching.port)
        method, path = ("POST", "/silence") if form else ("GET", "/status")
        link.request(method, path, form, {"Host": host, "Origin": f"http://{host}"})
        return link.getresponse().status

    assert [status(own) for own in ("localhost:1", "alarms.example", "other.example")] == [
        200,
        200,
        421,
    ]
    guesses = [status("localhost", f"for=1h&token={own}") for own in (TOKEN, *range(11), TOKEN)]
    assert guesses == [303, *[403] * 10, 429, 429]


def test_many_files_need_no_thread_each_and_the_page_can_be_filtered(watch, log, tmp_path):
    file, write = log
    write(0, 40)
    machines = [{"name": f"pump-{i}", "source": file} for i in range(40)]
    watching = watch(write_site(tmp_path, *machines))
    watching.wait_for_metric('rows_total{machine="pump-39"} 40')
    assert len(os.listdir(f"/proc/{watching.process.pid}/task")) < 20
    assert watching.page("status?q=pump-3").count("<tr><td>") == 11
