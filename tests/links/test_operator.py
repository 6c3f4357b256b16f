"""The operator's loop: see, acknowledge, accept, silence and retrain."""

import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlencode

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from calad_runtime import Detector
from calad_runtime.site.record.reader import reading
from machine import FAN_CHANNELS, V2, V4, fan, lagged
from servers import wait_for, webhook, write_site
from support import as_csv, clock_s, pump, tool

TOKEN = "the-right-token"
WITH_TOKEN = os.environ | {"CALAD_TOKEN": TOKEN}
HOSTILE = '"><img src=x onerror=alert(1)>'


def events_of(cli, site):
    return json.loads(cli("events", "--site", site, "--json").out)


def recorded_rows(site):
    with reading(site.with_name("site.db")) as record:
        return record.next_row("fan")


def write_fan(file, values, first=0):
    with file.open("a") as growing:
        header = "" if first else ",".join(["time", *FAN_CHANNELS])
        table = np.c_[clock_s(len(values)), values][first:]
        np.savetxt(growing, table, "%.3f", ",", header=header, comments="")


def test_in_a_browser_an_alarm_leads_to_its_chart_and_once_accepted_its_like_stays_quiet(
    watch, model, tmp_path
):
    values, file, period = pump(3000), tmp_path / "log.csv", 1106  # the same phase comes again
    for first in (300, 300 + period):
        values[first : first + 20, 1] += 2
    values[2500:2520, 0] += 40
    lines = as_csv(values, clock_s(3000)).splitlines(keepends=True)
    file.write_text("".join(lines[:900]))
    machine = {"name": HOSTILE, "source": file, "model": model, "sensitivity": 0.5}
    watching = watch(write_site(tmp_path, machine, record="site.db"), env=WITH_TOKEN)
    watching.wait_for("alarm_closed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))
        page = browser.new_page(viewport={"width": 380, "height": 700}, timezone_id="Asia/Tokyo")
        requests, address = [], f"http://127.0.0.1:{watching.port}/"
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.inner_text("td:nth-child(2)") == "unseen"
        assert page.inner_text("time") == "2023-11-15 08:03:20"
        page.get_by_text("unusual behaviour of pressure").click()
        assert page.inner_text("figcaption").startswith("pressure")
        assert page.locator("figure path").first.bounding_box()["height"] > 100
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        page.get_by_label("Note").fill(HOSTILE)
        page.get_by_label("Token").first.fill(TOKEN)
        page.get_by_text("That was normal").click()
        assert page.inner_text("table >> nth=1").endswith(HOSTILE)
        page.get_by_role("link", name=HOSTILE).click()
        page.get_by_role("button", name="Silence").click()  # it asks for no token again
        watching.wait_for_metric(f"silenced{{machine={json.dumps(HOSTILE)}}} 1")
        page.get_by_role("link", name="Machines").click()
        assert page.inner_text("td:nth-child(2)") == "good" and not page.locator("img").count()
        assert all(own.startswith(address) for own in requests)
    with file.open("a") as growing:
        growing.write("".join(lines[900:]))
    assert [first for first, *_ in watching.events(2)] == [300, 2500]


@pytest.mark.parametrize("env", [os.environ, WITH_TOKEN], ids=["no token", "token"])
def test_a_change_needs_the_token_and_a_post_from_the_page_itself(watch, log, cli, tmp_path, env):
    file, write = log
    write(0, 200)
    site = write_site(tmp_path, {"name": "a", "source": file}, record="site.db")
    watching = watch(site, env=env)
    id, origin = watching.wait_for("alarm_closed")[0]["id"], f"http://127.0.0.1:{watching.port}"

    def status(method="POST", origin=origin, **fields):
        link = http.client.HTTPConnection("127.0.0.1", watching.port)
        form = urlencode({"id": id, "token": TOKEN} | fields)
        path, body = ("/acknowledge", form) if method == "POST" else (f"/acknowledge?{form}", None)
        link.request(method, path, body, {"Origin": origin} if origin else {})
        return link.getresponse().status

    others = [status(origin=own) for own in (None, "null", "http://127.0.0.1:1")]
    assert [status("GET"), status(token="wröng"), status(token=""), *others] == [405, *[403] * 5]
    assert not events_of(cli, site)[0]["acknowledged"]
    is_open = env is WITH_TOKEN
    assert [status(id="absent"), status()] == ([400, 303] if is_open else [403, 403])
    assert events_of(cli, site)[0]["acknowledged"] == is_open
    assert ("<form" in watching.page(f"incident?id={id}")) == is_open and TOKEN not in watching.log


def test_a_silenced_machine_is_scored_and_recorded_and_what_stays_open_is_told_afterwards(
    watch, log, cli, tmp_path
):
    file, write = log
    write(0, 60)
    with webhook() as (address, heard):
        site = write_site(tmp_path, {"name": "a", "source": file}, record="site.db", notify=address)
        (watching := watch(site)).wait_for("status")
        assert "no machine 'b'" in cli("silence", "--site", site, "b", "--for", "4h", code=2).err
        assert "30m, 4h" in cli("silence", "--site", site, "a", "--for", "4", code=2).err
        cli("silence", "--site", site, "a", "--for", "4h")
        watching.stop()
        write(60, 320)
        opened = (watching := watch(site)).wait_for("alarm_opened", 2)
        assert [own["id"] for own in events_of(cli, site)] == [own["id"] for own in opened]
        cli("silence", "--site", site, "a", "--for", "0")
        (message,) = wait_for(lambda: heard)
    assert message["message"].count("Since") == 1 and opened[1]["id"] in message["message"]
    assert "Over" not in message["message"]


def test_a_condition_is_accepted_by_its_id_and_that_can_be_undone(watch, cli, tmp_path):
    values, file = fan(6000, 1, wear={"flow": lambda x: 0.85 * x}), tmp_path / "log.csv"
    write_fan(file, values[:4000])
    model = shutil.copytree(V2 / "model", tmp_path / "model")
    site = write_site(tmp_path, {"name": "fan", "source": file, "model": model}, record="site.db")
    (watching := watch(site)).wait_for_metric('rows_total{machine="fan"} 4000')
    watching.stop()
    (id,) = (own["id"] for own in events_of(cli, site) if own["kind"] == "condition")
    assert "a condition (deviation)" in cli("mark", "--site", site, "--id", id).out
    write_fan(file, values, 4000)
    (watching := watch(site)).wait_for_metric('rows_total{machine="fan"} 6000')
    assert "expected from the other channels" in watching.page(f"incident?id={id}")
    assert watching.records("alarm_closed")[-1]["reason"] == "it was accepted as normal"
    assert not watching.still_open() and "ended, normal" in cli("events", "--site", site).out
    cli("mark", "--site", site, "--id", id, "--undo", 0)
    assert not len(Detector.load(model).marks) and not events_of(cli, site)[0]["accepted"]


@pytest.mark.slow
def test_retraining_learns_what_was_accepted_and_keeps_the_rest_open(watch, cli, tmp_path):
    values, file = fan(22_000, 1, wear={"flow": lambda x: 0.85 * x}), tmp_path / "log.csv"
    values[20_000:, 5] = values[20_000, 5]
    write_fan(file, values[:21_000])
    model = shutil.copytree(V2 / "model", tmp_path / "model")
    site = write_site(tmp_path, {"name": "fan", "source": file, "model": model}, record="site.db")
    (watching := watch(site)).wait_for_metric('rows_total{machine="fan"} 21000')
    wait_for(lambda: any(own["end_row"] == 20_999 for own in events_of(cli, site)))
    worn, frozen = (
        own for own in events_of(cli, site) if own["kind"] == "condition" and own["is_open"]
    )
    cli("mark", "--site", site, "--id", worn["id"])
    before = Detector.load(model).source
    assert "takes over" in cli("retrain", "--site", site, "fan").out
    watching.wait_for("model_replaced")
    assert Detector.load(model / "previous" / before[:12]).source == before
    write_fan(file, values, 21_000)
    wait_for(lambda: recorded_rows(site) == 22_000)
    assert [own["id"] for own in watching.still_open() if own["kind"] == "condition"] == [
        frozen["id"]
    ]
    assert frozen["id"] not in {own["id"] for own in watching.records("alarm_closed")}
    assert not Detector.load(model).score(values[4000:20_000]).condition.any()


@pytest.mark.slow
def test_a_noisier_model_is_not_swapped_in(watch, cli, tmp_path):
    values, file = fan(6000, 1), tmp_path / "log.csv"
    values[:5000] = values[2700:3600][np.arange(5000) % 100 + 150]  # one load, and no stop
    noise = 0.1 * np.random.default_rng(0).normal(size=6000)
    values[:, 4] = 20 + lagged(30 * (values[:, 1] / 1500) ** 2, 100) + noise  # healthy throughout
    write_fan(file, values)
    model = shutil.copytree(V2 / "model", tmp_path / "model")
    machine = {"name": "fan", "source": file, "model": model, "sensitivity": 0.5}
    site = write_site(tmp_path, machine, record="site.db")
    (watching := watch(site)).wait_for_metric('rows_total{machine="fan"} 6000')
    watching.stop()
    before = {own: own.read_bytes() for own in model.iterdir()}
    assert "the old one stays" in cli("retrain", "--site", site).out
    assert {own: own.read_bytes() for own in model.iterdir()} == before


@pytest.mark.slow
def test_the_live_demo_serves_its_page(spawn, tmp_path):
    command = sys.executable, "-m", "calad_edge", "demo", "--live"
    demo = spawn(*command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    port = next(int(own[1]) for line in demo.stdout if (own := re.search(r":(\d+)/status", line)))

    def page():
        (link := http.client.HTTPConnection("127.0.0.1", port)).request("GET", "/status")
        return link.getresponse().read().decode()

    wait_for(lambda: "5 machines" in page() and page().count("Ended unseen") >= 2)
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0


@pytest.mark.slow
def test_a_fault_that_is_named_on_the_page_is_recognised_on_a_like_machine(watch, tmp_path):
    worn = fan(3700, wear={"flow": lambda x: 0.7 * x})
    write_fan(tmp_path / "first.csv", worn)
    write_fan(
        tmp_path / "second.csv", (again := fan(3700, 5, wear={"flow": lambda x: 0.7 * x}))[:2000]
    )
    machines = (
        {"name": n, "source": f"{n}.csv", "model": shutil.copytree(V4 / "model", tmp_path / n)}
        for n in ("first", "second")
    )
    watching = watch(write_site(tmp_path, *machines, record="site.db"), env=WITH_TOKEN)
    watching.wait_for_metric('rows_total{machine="first"} 3700')
    id = watching.still_open()[0]["incident_id"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=tool("chromium")).new_page()
        page.goto(f"http://127.0.0.1:{watching.port}/incident?id={id}")
        page.get_by_label("Name of the fault").fill(HOSTILE)
        page.get_by_label("Token").last.fill(TOKEN)
        page.get_by_text("Name it").click()
        wait_for(lambda: (tmp_path / "second" / "model.marks").exists())
        write_fan(tmp_path / "second.csv", again, 2000)
        watching.wait_for_metric('rows_total{machine="second"} 3700')
        page.goto(f"http://127.0.0.1:{watching.port}/")
        assert (
            HOSTILE in page.inner_text("tr:has-text('second')") and not page.locator("img").count()
        )
