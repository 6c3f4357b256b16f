"""A site that changes or fails while it runs. No event stays open without a cause."""

import json
import resource
import shutil
import signal

import pytest

from calad_runtime.cli.app import main
from calad_runtime.site.notify import compose
from machine import V2
from servers import free_port, wait_for, webhook, write_site
from support import as_csv, pump

KEEPS = [{"state": "states/{machine}"}, {"record": "site.db"}]
IN_ALARM = 110


@pytest.mark.parametrize("keeps", KEEPS, ids=list)
def test_machines_come_and_go_and_leave_nothing_open(watch, log, tmp_path, keeps):
    (file, write), names = log, "abc"
    write(0, IN_ALARM)
    a, b, c = ({"name": name, "source": file} for name in names)
    watching = watch(write_site(tmp_path, a, b, **keeps))
    watching.wait_for("alarm_opened", 2)
    (tmp_path / "site.toml").write_text("[[machine")
    assert "runs on as it was" in watching.wait_for("file_error")[0]["detail"]
    write_site(tmp_path, b, c, **keeps)
    wait_for(lambda: {own["machine"] for own in watching.still_open()} == {"b", "c"})
    watching.stop()
    watching = watch(write_site(tmp_path, c, **keeps))
    wait_for(lambda: {own["machine"] for own in watching.still_open()} == {"c"})
    closed = watching.records("alarm_closed")
    assert [own["reason"] for own in closed] == ["the machine was removed from the site"] * 2
    assert "No longer followed" in compose(closed)[1] and "Over" not in compose(closed)[1]


def test_an_alarm_closes_while_its_machine_is_silent_and_opens_again_if_it_goes_on(
    watch, log, replay
):
    file, write = log
    write(0, IN_ALARM)
    watching = watch(file, "--silent-after", 1)
    assert watching.wait_for("alarm_closed")[0]["reason"] == "the machine gives no scores"
    watching.wait_for_metric("alarm 0")
    write(IN_ALARM, IN_ALARM + 3)
    first, again = watching.wait_for("alarm_opened", 2)
    assert first["id"] == again["id"]
    write(IN_ALARM + 3, 420)
    wait_for(lambda: {*replay[2]} <= {*watching.events(1)})


@pytest.mark.parametrize("keeps", KEEPS, ids=list)
def test_a_machine_that_failed_is_tried_again_also_across_a_restart(watch, model, tmp_path, keeps):
    for name, text in (("good", as_csv(pump(50))), ("header", "flow,other\n1,2\n")):
        (tmp_path / f"{name}.csv").write_text(text)
    machines = [{"name": n, "source": f"{n}.csv"} for n in ("good", "header")]
    site = write_site(
        tmp_path, *machines, {"name": "m", "source": "good.csv", "model": "m"}, **keeps
    )
    watching = watch(site)
    watching.wait_for("blind_opened", 2)
    (tmp_path / "header.csv").write_text(as_csv(pump(50)))
    watching.wait_for("blind_closed")
    watching.stop()
    model.rename(tmp_path / "m")
    (watching := watch(site)).wait_for("blind_closed", 2)
    assert not watching.still_open()


def test_a_state_that_cannot_be_saved_stops_nothing_and_gives_no_new_ids(
    watch, log, model, tmp_path
):
    (file, write), ids = log, []
    write(0, IN_ALARM)
    (tmp_path / "states").touch()  # so nothing can be written in it, whoever we are
    machine = {"name": "a", "source": file, "model": model, "state": "states/a"}
    site = write_site(tmp_path, machine, {"name": "b", "source": "absent.csv", "state": "states/b"})
    for count in (1, 2):
        watching = watch(site)
        ids.append(
            [watching.wait_for(own, count)[-1]["id"] for own in ("alarm_opened", "blind_opened")]
        )
        wait_for(lambda own=watching: "a state cannot be saved" in own.page())
        if count == 1:
            watching.stop()
    shutil.copy(V2 / "model" / "model.onnx", tmp_path / "new")
    (tmp_path / "new").replace(model / "model.onnx")
    assert watching.wait_for("alarm_closed")[0]["reason"] == "the model was replaced"
    assert ids[0] == ids[1]


def test_what_a_wrong_address_was_owed_goes_to_the_mended_one(watch, log, tmp_path):
    (file, write), state = log, ("--state", tmp_path / "state")
    write(0, IN_ALARM)
    watching = watch(file, *state, f"--notify=json://127.0.0.1:{free_port()}")
    (opened,) = watching.wait_for("alarm_opened")
    watching.stop()
    with webhook() as (address, heard):
        watch(file, *state, f"--notify={address}")
        assert opened["id"] in wait_for(lambda: heard)[0]["message"]


@pytest.mark.slow
def test_a_full_disk_stops_no_scoring_tears_no_line_and_is_told(watch, log, tmp_path, capsys):
    (file, write), events = log, tmp_path / "alarms.jsonl"
    write(0, 60)
    events.write_text((json.dumps({"type": "old", "text": "x" * 90_000}) + "\n") * 3)
    with webhook() as (address, heard):
        machines = {"name": "a", "source": file}, {"name": "b", "source": file, "state": "b"}
        site = write_site(tmp_path, *machines, record="site.db", events=events, notify=address)
        watching = watch(site)
        wait_for(lambda: events.read_text().count('"good"') == 2)
        most = resource.getrlimit(resource.RLIMIT_FSIZE)
        limit = resource.prlimit
        limit(watching.process.pid, resource.RLIMIT_FSIZE, (events.stat().st_size + 99, most[1]))
        write(60, 200)
        wait_for(lambda: "output: " in watching.page())
        limit(watching.process.pid, resource.RLIMIT_FSIZE, (4000, most[1]))
        watching.process.send_signal(signal.SIGHUP)
        write(200, 420)
        watching.wait_for_metric('rows_total{machine="a"} 420')
        wait_for(lambda: all(f"{own}: " in watching.page() for own in ("record", "state")))
        wait_for(lambda: "record: the record" in str(heard))
        limit(watching.process.pid, resource.RLIMIT_FSIZE, most)
        wait_for(lambda: events.read_text().count("fault_closed") == 3)
        watching.stop()
    kinds = [json.loads(line)["type"] for line in events.read_text().splitlines()]
    assert kinds.count("alarm_closed") == 4
    assert main(["events", "--site", str(site), "--json"]) == 0
    assert [own["kind"] for own in json.loads(capsys.readouterr().out)].count("anomaly") == 4
