"""A fleet under one sky: trained together, scored together, and live on a real broker."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from calad_edge.cli.app import main
from calad_runtime import Fleet
from machine import lagged
from servers import connected, wait_for, write_site
from support import START_S

pytestmark = pytest.mark.slow
SIZES, PERIOD_S, TRAINING_ROWS = {"a": 1.0, "b": 1.5, "c": 0.8, "d": 2.0}, 600, 6000


def turbines(rows, seed, first=0):
    """They share a wind that none of them measures."""
    random = np.random.default_rng(seed)
    wind = 6 + 9 * lagged(np.r_[0, random.normal(size=rows - 1)], 30)
    times = pd.to_datetime(START_S + PERIOD_S * (first + np.arange(rows)), unit="s").rename("time")
    noise = random.normal(size=(len(SIZES), 2, rows))
    return {
        name: pd.DataFrame(
            {"power": size * (100 * wind + 3 * own[0]), "hum": 3 + own[1] / 9}, times
        )
        for (name, size), own in zip(SIZES.items(), noise, strict=True)
    }


def train(folder):
    arguments = ["train", "--each", folder / "rows", "--siblings", "-o", folder / "models"]
    assert not main([*map(str, arguments), "--max-steps=20"])
    return folder / "models"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    (rows := tmp_path_factory.mktemp("fleet") / "rows").mkdir()
    for name, table in turbines(TRAINING_ROWS, 1).items():
        table.to_csv(rows / f"{name}.csv")
    return train(rows.parent)


def conditions(result):
    return [event for event in result.events if event.kind == "condition"]


def test_siblings_show_a_loss_sooner_and_only_on_that_machine(models, tmp_path):
    tables, fleet = turbines(1500, 2), Fleet.load(models)
    tables["b"].iloc[700:, 0] -= 450
    results = fleet.score({name: (own, own.index) for name, own in tables.items()})
    (event,) = conditions(results.pop("b"))
    assert event.channels[0] == "power" and "3 siblings" in event.message
    assert event.expected - event.measured == pytest.approx(450, abs=30) and event.start_row < 760
    assert not any(map(conditions, results.values()))
    assert not conditions(fleet["b"].score(tables["b"][:760], tables["b"].index[:760]))

    stream = fleet.stream()
    stream.push({name: (own[:1000], own.index[:1000]) for name, own in tables.items()})
    stream.save(tmp_path / "state")
    rest = {name: (own[1000:], own.index[1000:]) for name, own in tables.items()}
    assert fleet.stream(tmp_path / "state").push(rest)["b"].condition.all()


def test_a_young_machine_joins_and_borrows_and_the_rest_stay(models, tmp_path, capfd):
    folder = shutil.copytree(models.parent, tmp_path / "fleet")
    before = (models / "a" / "model.onnx").read_bytes()
    (1.1 * turbines(TRAINING_ROWS, 1)["a"][-900:]).to_csv(folder / "rows" / "new.csv")
    train(folder)
    said = "".join(capfd.readouterr())
    assert "borrow" in said.lower() and "1 trained, 4 already up to date" in said
    assert (folder / "models" / "a" / "model.onnx").read_bytes() == before


def test_machines_that_hardly_meet_are_trained_all_the_same(tmp_path):
    (tmp_path / "rows").mkdir()
    for place, (name, table) in enumerate(list(turbines(3000, 1).items())[:2]):
        table[1400 * place :][:1600].to_csv(tmp_path / "rows" / f"{name}.csv")
    assert list(Fleet.load(train(tmp_path))) == ["a", "b"]


def test_the_report_ranks_a_machine_that_was_always_weak(models, cli, tmp_path):
    (tmp_path / "now").mkdir()
    for name, table in turbines(1000, 3).items():
        table.assign(hum=table.hum + 2 * (name == "c")).to_csv(f"now/{name}.csv")
    cli("report", models, "now", "-o", "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.partition('id="standings"')[2].partition("<td>")[2].startswith("c</td><td>hum")


def test_late_absent_and_faulty_siblings_lose_no_row_and_alarm_no_other(
    models, watch, broker, tmp_path
):
    server, tables = broker(), turbines(900, 4, TRAINING_ROWS)
    tables["d"].iloc[700:, 0] *= 0.3
    source = f"mqtt://127.0.0.1:{server.port}/farm/{{machine}}"
    machine = {"model": models / "{machine}", "source": source}
    watching = watch(write_site(tmp_path, machine, record="site.db"))
    watching.wait_for("connected", len(SIZES))
    sent = dict.fromkeys(SIZES, 0)

    def send(names, first, end):
        for row in range(first, end):
            for name in names:
                own = tables[name].iloc[row]
                payload = json.dumps({"time": own.name.timestamp(), **own})
                client.publish(f"farm/{name}", payload, qos=1)
                sent[name] += 1
        for name in names:
            watching.wait_for_metric(f'rows_total{{machine="{name}"}} {sent[name]}')

    with connected(server.port) as client:
        send("abcd", 0, 200)
        send("abd", 200, 300)
        send("c", 200, 300)  # late
        send("a", 300, 400)  # alone
        assert [own["machine"] for own in watching.wait_for("siblings_absent")] == ["a"]
        send("abcd", 400, 900)
    wait_for(watching.still_open)
    assert {own["machine"] for own in watching.records("alarm_opened")} == {"d"}
    assert "a" in {own["machine"] for own in watching.records("siblings_back")}
