import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from calad_runtime.cli.app import main
from calad_runtime.site.notify import compose
from machine import FAN_CHANNELS, V2, fan
from servers import free_port, outlined, wait_for, webhook
from support import ROOT, as_csv, clock_s, pump, tool

HOSTILE = "<img src=x onerror=alert(1)>"
ENTRY = '[[machine]]\nname = "{0}"\nmodel = "{1}"\nsource = "{2}"\n'
GOOD = ENTRY.format("a", "model", "a.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[machine]", "no valid TOML"),
        ("", "lists no machine"),
        (GOOD + "sensitivty = 2", "Is it 'sensitivity'?"),
        (GOOD + 'sensitivity = "high"', "sensitivity cannot be a str"),
        (GOOD * 2, "2 machines have the name 'a'"),
        ('state = "s"\n' + GOOD + GOOD.replace('"a"', '"b"'), "2 machines have the state"),
        ('[[machine]]\nname = "a"\nmodel = "model"', "has no source"),
        (ENTRY.format("", "model", "a.csv"), "has no name"),
        ('[[machine]]\nmodel = "x/{machine}"\nsource = "{machine}.csv"', "nothing fits"),
        (GOOD + ENTRY.format("b", "absent", "a.csv"), "b: There is no model"),
        (ENTRY.format("a", "model", "mqtt://127.0.0.1/plant#"), "no topic filter"),
        (GOOD + 'map = {flux = "f"}', "'flux', which is no channel"),
        ('notify = "pigeon://roof"\n' + GOOD, "pigeon://"),
    ],
)
def test_a_mistake_in_the_site_file_is_named(model, tmp_path, capsys, text, cause):
    (tmp_path / "a.csv").touch()
    (tmp_path / "site.toml").write_text(text)
    assert main(["watch", "--site", str(tmp_path / "site.toml"), "--check"]) == 2
    assert cause in capsys.readouterr().err


def test_check_writes_nothing(model, tmp_path):
    (tmp_path / "a.csv").write_text(as_csv(pump(50)))
    (tmp_path / "site.toml").write_text(f'events = "e"\nstate = "s"\n{GOOD}')
    before = set(tmp_path.rglob("*"))
    assert main(["watch", "--site", str(tmp_path / "site.toml"), "--check"]) == 0
    assert set(tmp_path.rglob("*")) == before


def test_bad_machines_do_not_stop_the_rest_and_the_page_has_the_worst_first(
    watch, replay, model, tmp_path
):
    values, times_s, events = replay
    (tmp_path / "calm.csv").write_text(as_csv(pump(420), times_s))
    (tmp_path / "worn.csv").write_text(as_csv(values[:320], times_s[:320]))
    (tmp_path / "wrong.csv").write_text("flow,other\n1,2\n")
    entries = [
        ("calm", "model", "calm.csv"),
        ("no model", "absent", "calm.csv"),
        ("wrong columns", "model", "wrong.csv"),
        (HOSTILE, "model", "worn.csv"),
    ]
    (tmp_path / "site.toml").write_text("".join(ENTRY.format(*own) for own in entries))
    watching = watch(tmp_path / "site.toml")
    assert watching.events(1) == events[:1]
    blind = watching.wait_for("blind_opened", 2)
    assert {record["machine"] for record in blind} == {"no model", "wrong columns"}
    watching.wait_for_metric('blind{machine="no model"} 1')
    watching.wait_for_metric('rows_total{machine="calm"} 420')
    watching.wait_for("alarm_opened", 2)
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=tool("chromium")).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address := f"http://127.0.0.1:{watching.port}/status")
        names, states = (page.locator(f"td:nth-child({i})").all_inner_texts() for i in (1, 2))
        assert names == [HOSTILE, "no model", "wrong columns", "calm"]
        assert states == ["medium", "blind", "blind", "good"]
        assert "pressure" in page.inner_text("td:nth-child(3)") and set(requests) == {address}
    watching.stop()


def test_a_new_model_is_taken_up_and_a_bad_one_is_not(watch, replay, model, tmp_path):
    values, times_s, events = replay
    lines, file = as_csv(values, times_s).splitlines(keepends=True), tmp_path / "log.csv"
    file.write_text("".join(lines[:200]))
    watching = watch(file, "--state", tmp_path / "state", model=model)
    watching.wait_for_metric("rows_total 199")
    (model / "model.onnx").write_bytes(b"half a model")
    assert "damaged" in watching.wait_for("file_error")[0]["detail"]
    with file.open("a") as growing:
        growing.write("".join(lines[200:320]))
    watching.wait_for("alarm_opened", 2)

    shutil.copy(V2 / "model" / "model.onnx", tmp_path / "new")
    (tmp_path / "new").replace(model / "model.onnx")
    watching.wait_for("state_set_aside")
    first, second = watching.wait_for("alarm_closed", 2)
    assert outlined([first]) == events[:1] and second["reason"] == "the model was replaced"
    with file.open("a") as growing:
        np.savetxt(growing, fan(100), delimiter=",", header=",".join(FAN_CHANNELS), comments="")
    watching.wait_for_metric("rows_total 100")
    watching.stop()
    assert (tmp_path / "state.old").exists()


def test_people_are_told_although_another_target_is_dead(watch, replay):
    with webhook() as (address, heard):
        watching = watch("-", f"--notify=json://127.0.0.1:{free_port()}", f"--notify={address}")
        watching.process.stdin.write(as_csv(replay[0][:320], clock_s(320)).encode())
        watching.process.stdin.flush()
        wait_for(lambda: heard)
    opened = watching.records("alarm_opened")[1]
    assert heard[0]["title"] == "2 incidents on 1 machine(s), 1 still open"
    assert heard[0]["message"].startswith(f"{opened['message']}. Since {opened['start']}.")
    watching.wait_for("undelivered")
    watching.wait_for_metric("undelivered 3")
    assert "does not take the message" in watching.page()
    watching.stop()


def test_a_flood_becomes_one_short_summary():
    records = [
        {"id": i, "machine": f"pump {i}", "is_open": i > 149, "start": "noon", "message": "hot"}
        for i in range(200)
    ]
    title, body = compose(records)
    assert title == "200 incidents on 200 machine(s), 50 still open"
    assert body.startswith("pump 150: hot. Since noon.") and body.endswith("And 185 more.")


def test_the_alert_rules_fire_when_they_should():
    tests = ROOT / "tests" / "links" / "alerts_test.yml"
    ran = subprocess.run([tool("promtool"), "test", "rules", tests], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
