"""What a release offered, and what users stored with it, keeps working."""

import shutil

import joblib
import numpy as np
import pandas as pd
import pytest

import surface
from calad_edge.model.trained import Model
from calad_runtime import Detector
from support import V1, clock_s, faulty_pump, mixed_plant, outline

RESULTS = np.load(V1 / "results.npz")
MIXED = pd.DataFrame(mixed_plant(600, faulty=True), index=pd.to_datetime(clock_s(600), unit="s"))
DATA = {"mixed": (MIXED, MIXED.index), "fp16": (MIXED, MIXED.index), "paper": (faulty_pump(),)}


def assert_as_released(result, name):
    slack = 0.02 if name == "fp16" else 2e-3
    for field in ("score", "threshold"):
        np.testing.assert_allclose(getattr(result, field), RESULTS[f"{name}.{field}"], slack, slack)
    np.testing.assert_array_equal(result.label, RESULTS[f"{name}.label"])


def test_nothing_of_the_released_surface_has_gone():
    assert (
        set((V1 / "surface.txt").read_text().splitlines()) - surface.surface(V1 / "model") == set()
    )


def test_every_released_import_still_works():
    lines = (V1 / "imports.txt").read_text().splitlines()
    assert [line for line in lines if not surface.has_name(line)] == []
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


@pytest.mark.parametrize("command", ["", "train", "score", "export", "mark", "benchmark"])
def test_help_shows_no_python_types(cli, command):
    shown = cli(*command.split(), "--help").out
    assert not any(f"<{kind}" in shown for kind in ("bool", "list", "str", "int", "path", "float"))
    assert {"": "--install-completion", "train": "default|paper"}.get(command, "") in shown
