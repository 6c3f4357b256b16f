"""What a release offered, and what users stored with it, keeps working."""

import json
import shutil
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import surface
from c_stream import in_python
from calad_edge.model.trained import Model
from calad_runtime import Detector
from calad_runtime.model.onnx_file import read_model
from machine import TURBINE_CHANNELS, V2, V3, fan, turbine
from support import V1, clock_s, faulty_pump, mixed_plant, outline

RESULTS = np.load(V1 / "results.npz")
MIXED = pd.DataFrame(mixed_plant(600, faulty=True), index=pd.to_datetime(clock_s(600), unit="s"))
DATA = {"mixed": (MIXED, MIXED.index), "fp16": (MIXED, MIXED.index), "paper": (faulty_pump(),)}


def assert_as_released(result, name):
    slack = 0.02 if name == "fp16" else 2e-3
    for field in ("score", "threshold"):
        np.testing.assert_allclose(getattr(result, field), RESULTS[f"{name}.{field}"], slack, slack)
    np.testing.assert_array_equal(result.label, RESULTS[f"{name}.label"])


def released(name):
    return {line for folder in (V1, V2, V3) for line in (folder / name).read_text().splitlines()}


def test_nothing_of_the_released_surface_has_gone():
    assert released("surface.txt") - surface.surface(V1 / "model") == set()


def test_every_released_import_still_works():
    """The lists lack only the insides of format 2's rules for conditions, which were replaced."""
    assert [line for line in released("imports.txt") if not surface.has_name(line)] == []
    assert not surface.has_name("calad_edge.config Nothing")


@pytest.mark.parametrize("path", ["mixed", "paper", "fp16.onnx"])
def test_a_stored_model_scores_as_it_did(path):
    name = path.removesuffix(".onnx")
    assert_as_released(Detector.load(V1 / path).score(*DATA[name]), name)


@pytest.mark.parametrize(("folder", "name"), [("mixed",) * 2, ("paper",) * 2, ("mixed", "fp16")])
def test_a_stored_model_exports_again_and_stays_itself(folder, name, tmp_path):
    model = Model.load(V1 / folder)
    exported = model.export(fp16=name == "fp16").model
    assert_as_released(Detector(exported).score(*DATA[name]), name)
    assert exported.source == Detector.load(V1 / folder).source
    model.save(tmp_path)
    assert (tmp_path / "manifest.json").read_text() == (V1 / folder / "manifest.json").read_text()


def test_a_groups_state_resumes(detector):
    machines = np.stack([faulty_pump(1500, seed) for seed in range(3)])
    machines[1, 400:, 1] += 1
    machines[2, 290:340, 0] = np.nan
    result = detector.streams(3, V1 / "group.state").push(machines[:, 310:], clock_s(1500)[310:])
    assert_as_released(result, "group")
    assert (300, 348, 303, ("pressure",)) in outline(result.events)


def test_a_pickled_estimator_scores_saves_and_exports(tmp_path):
    estimator = joblib.load(shutil.copy(V1 / "estimator.joblib", tmp_path))
    assert estimator.get_params()["context"] == "setpoint" and "max_steps=100" in repr(estimator)
    np.testing.assert_array_equal(estimator.predict(MIXED), RESULTS["mixed.label"])
    assert_as_released(Detector.load(estimator.save(tmp_path / "m")).score(*DATA["mixed"]), "mixed")
    assert_as_released(Detector(estimator.model_.export().model).score(*DATA["mixed"]), "mixed")


@pytest.mark.parametrize("opened", [Detector, in_python])
def test_a_model_of_format_2_keeps_its_scores_and_its_groups_condition(opened):
    detector, stored = opened(read_model(V2 / "model")), np.load(V2 / "results.npz")
    values, row = fan(3000, 2), np.arange(3000)
    values[500:520, 1] = values[2000:2100] = np.nan
    values[1200:1206, 5] += 1.5
    times_s = clock_s(3000) + 300 * (row > 20) + 200 * (row > 800) + 1e4 * (row > 1500)
    np.testing.assert_allclose(detector.score(values, times_s).score, stored["untidy"], 2e-3, 2e-3)
    machines = np.stack(
        [fan(6000, n, wear={"flow": lambda x: 0.85 * x} if n == 1 else None) for n in range(3)]
    )
    group = detector.streams(3, V2 / "group.state")
    result = group.push(machines[:, 4005:], clock_s(6000)[4005:])
    np.testing.assert_allclose(result.score[:, ::10], stored["group"], 2e-3, 2e-3)
    assert result.condition.mean(axis=1).tolist() == [0, 1, 0] and not result.opened
    assert [(e.stream, e.start_row, e.channels[0]) for e in group.open_events] == [
        (1, 3055, "flow")
    ]


@pytest.mark.parametrize(("folder", "machine"), [(V2, fan), (V3, turbine)], ids=["2", "3"])
def test_a_later_format_exports_again_with_the_same_core(folder, machine, tmp_path):
    model, stored = Model.load(folder / "model"), read_model(folder / "model")
    exported = model.export().model
    assert (exported.source, len(exported.native)) == (stored.source, len(stored.native))
    assert exported.native[16:4096] == stored.native[16:4096]
    found, expected = (Detector(own).score(machine(300)).score for own in (exported, stored))
    np.testing.assert_allclose(found, expected, 2e-3, 2e-3)
    model.save(tmp_path)
    assert (tmp_path / "manifest.json").read_text() == (folder / "model/manifest.json").read_text()


def test_a_groups_state_of_version_3_keeps_its_condition():
    wear = {"flow": lambda x: 0.85 * x}
    machines = np.stack([turbine(6000, n, wear=wear if n == 1 else None) for n in range(3)])
    for opened in (Detector, in_python):
        group = opened(read_model(V3 / "model")).streams(3, V3 / "group.state")
        result = group.push(machines[:, 4005:], clock_s(6000)[4005:])
        assert result.condition.mean(axis=1).tolist() == [0, 1, 0] and not result.opened
        (event,) = group.open_events
        assert (event.stream, event.start_row, event.channels[0]) == (1, 3055, "flow")


@pytest.mark.parametrize("folder", [V2, V3], ids=["2", "3"])
def test_a_later_estimator_scores_and_saves(folder, tmp_path):
    estimator = joblib.load(shutil.copy(folder / "estimator.joblib", tmp_path))
    table = pd.DataFrame(fan(200, 3)[:, [1, 3]], columns=["speed", "flow"])
    saved = Detector.load(estimator.save(tmp_path / "model"))
    for scores in (estimator.decision_function(table), saved.score(table).score):
        np.testing.assert_allclose(scores, np.loadtxt(folder / "estimator.txt"), 2e-3, 2e-3)


def test_a_released_site_resumes_and_closes_the_condition_that_it_had_told(tmp_path):
    site = shutil.copytree(V2 / "site", tmp_path / "site")
    shutil.copytree(V2 / "model", site / "model")
    table, header = (
        np.c_[clock_s(1500) + 40_000, fan(1500, 7)],
        "time,on,speed,power,FT-101,casing,hum",
    )
    np.savetxt(site / "fan-1.csv", table, "%.3f", ",", header=header, comments="")
    events, deadline_s = site / "events.jsonl", time.monotonic() + 60
    events.touch()
    command = [sys.executable, "-m", "calad_runtime", "watch", "--site", "site.toml"]
    with subprocess.Popen(command, cwd=site) as running:
        while "alarm_closed" not in events.read_text() and time.monotonic() < deadline_s:
            time.sleep(0.05)
        running.send_signal(signal.SIGTERM)
    records = list(map(json.loads, events.read_text().splitlines()))
    closed = {own["id"]: own for own in records if own["type"] == "alarm_closed"}
    assert (
        closed["6c9086a6f243c72b"]["end_row"] > 4000 and "reason" not in closed["6c9086a6f243c72b"]
    )


@pytest.mark.parametrize("kept", ["site", "recorded"])
def test_a_site_of_version_3_closes_the_condition_that_it_had_told(tmp_path, kept):
    site = shutil.copytree(V3 / kept, tmp_path / "site")
    shutil.copytree(V3 / "model", site / "model")
    table = pd.DataFrame(turbine(4000), clock_s(4000), TURBINE_CHANNELS)[1_700_032_000.0:]
    command = [sys.executable, "-m", "calad_runtime", "watch", "--site", "site.toml"]
    subprocess.run(command, cwd=site, input=table.to_csv(index_label="time"), text=True, check=True)
    records = list(map(json.loads, (site / "events.jsonl").read_text().splitlines()))
    alarms = [own for own in records if own["type"].startswith("alarm_")]
    assert [own["type"] for own in alarms if own["id"] == "f4ee55fc98143bb2"] == ["alarm_closed"]
    assert not any("reason" in own or own["type"] == "alarm_opened" for own in alarms)


@pytest.mark.parametrize("command", ["", "train", "score", "export", "mark", "benchmark"])
def test_help_shows_no_python_types(cli, command):
    shown = cli(*command.split(), "--help").out
    assert not any(f"<{kind}" in shown for kind in ("bool", "list", "str", "int", "path", "float"))
    assert {"": "--install-completion", "train": "default|paper"}.get(command, "") in shown
