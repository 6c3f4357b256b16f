import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from calad_edge import CALAD
from calad_runtime import Detector
from machine import TURBINE_CHANNELS, V3, turbine
from support import CHANNELS, V1, as_csv, clock_s, compiled_core, faulty_pump, pump, shared


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data.csv").write_text(as_csv(faulty_pump(), clock_s(600)))
    return tmp_path / "data.csv"


def test_scores_have_one_row_per_time_and_match_the_runtime(cli, model, data, detector):
    ran = cli("score", "model", data, "-o", "scores.csv", "--events", "events.jsonl")
    scores, result = pd.read_csv("scores.csv"), detector.score(faulty_pump())
    assert (
        list(scores)[:4] == ["time", "score", "threshold", "label"]
        and scores.time[0] == "2023-11-14T22:13:20Z"
    )
    np.testing.assert_allclose(scores.score, result.score, rtol=1e-6)
    assert (
        scores.label.tolist() == result.label.tolist() and scores.top_channel_1[305] == "pressure"
    )
    (event,) = map(json.loads, (data.parent / "events.jsonl").read_text().splitlines())
    assert (event["start"], event["channels"][0]) == (scores.time[300], "pressure")
    assert ran.out == "" and "cpu backend" in ran.err


def test_order_case_extra_columns_words_and_arrays_change_nothing(cli, model, data):
    frame = pd.read_csv(data)
    frame["mode"] = frame["mode"].map({0: "Idle", 1: "RUN"})
    frame.assign(spare="x").rename(columns=lambda name: f" {name.upper()}").iloc[::-1, ::-1].to_csv(
        "other.csv", sep=";", decimal=","
    )
    assert cli("score", "other.csv").out == cli("score", data).out
    np.save("values.npy", faulty_pump())
    assert (
        cli("score", "values.npy").out.splitlines()[305]
        == cli("score", data).out.splitlines()[305].partition(",")[2]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename(columns={"pressure": "presure"}), "rename it to 'pressure'"),
        (lambda frame: frame[:10], "Too few rows"),
        (lambda frame: frame.assign(flow="high"), "trained on numbers"),
    ],
)
def test_a_mistake_gets_its_cause_and_leaves_the_old_output(cli, model, data, change, message):
    change(pd.read_csv(data)).to_csv("bad.csv", index=False)
    (data.parent / "scores.csv").write_text("before")
    assert message in cli("score", "model", "bad.csv", "-o", "scores.csv", code=2).err
    assert (data.parent / "scores.csv").read_text() == "before" and not list(data.parent.glob(".*"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("score nowhere data.csv", "no model at nowhere"),
        ("score model nothing.csv", "no data file"),
        ("score model data.csv -o data.csv", "would destroy"),
        ("score model data.csv -o model/model.onnx", "would destroy"),
        ("score model data.csv --threshold high", "auto, fixed"),
        ("score data.csv data.csv", "not written by"),
        ("train data.csv -o data.csv", "names a file"),
        ("train data.csv --window 99999", "2,048"),
        ("train data.csv --preset best", "default, paper"),
        ("evaluate model data.csv", "--labels"),
        ("mark model data.csv --event 7", "no event 7"),
        ("watch model mqtt://user:secret@127.0.0.1/a", "CALAD_PASSWORD"),
        ("benchmark msl --data model", "publisher's layout"),
    ],
)
def test_wrong_commands_exit_with_2(cli, model, data, command, message):
    ran = cli(*command.split(), code=2)
    assert message in ran.err and "secret" not in ran.err


def test_another_period_a_stale_channel_an_unseen_state_and_drift_are_noticed(cli, model, data):
    values = pump(1500)
    values[100:, 1] += 1
    values[200:260, 0] = np.nan
    frame = pd.DataFrame(
        values, columns=CHANNELS, index=pd.to_datetime(clock_s(1500) * 1.2, unit="s")
    )
    frame.assign(mode=frame["mode"].map({0: "idle", 1: "purge"})).to_csv("odd.csv")
    err = cli("score", "odd.csv", "-o", "scores.csv").err
    assert all(part in err for part in ("is 12 s", "Stale", "purge", "--threshold fixed"))
    assert set(pd.read_csv("scores.csv").stale[220:250]) == {"flow"}


def test_marks_from_the_command_line(cli, model, data):
    assert (
        "pressure"
        in cli(
            "mark",
            "model",
            data,
            "--from",
            "2023-11-14T23:03",
            "--to",
            "2023-11-14T23:15",
            "--note",
            "rinse",
        ).out
    )
    assert "0 event" in cli("score", data).err and "rinse" in cli("mark").out
    cli("mark", "--undo", 1)
    assert "1 event" in cli("score", data).err


def test_inspect_names_what_would_hurt_training(cli, tmp_path):
    frame = pd.DataFrame(
        pump(300), columns=CHANNELS, index=pd.to_datetime(clock_s(300), unit="s")
    ).assign(spare=4.5)
    frame.iloc[100:160, 0], frame.iloc[:30, 1] = 50, np.nan
    frame.drop(frame.index[200:250]).to_csv("data.csv")
    out = cli("inspect", "data.csv").out
    assert all(
        part in out
        for part in (
            "stuck for 60",
            "12.0%",
            "drifting",
            "constant",
            "1 gap",
            "Too little data",
            "every 10 s",
        )
    )


@pytest.mark.slow
def test_names_cannot_act_as_formulas(cli):
    names = ["=cmd()", "+a", "@b", "-c"]
    pd.DataFrame(pump(900), columns=names).to_csv("data.csv", index=False)
    pd.DataFrame(faulty_pump(), columns=names).to_csv("faulty.csv", index=False)
    assert "Relevant channels" in cli("train", "data.csv", "--max-steps", 2).out
    cli("inspect", "faulty.csv", "-o", "clean.csv")
    cli("score", "clean.csv", "-o", "scores.csv", "--events", "events.csv")
    cells = [
        *pd.read_csv("clean.csv"),
        *pd.read_csv("scores.csv").top_channel_1.dropna(),
        *pd.read_csv("events.csv").channels,
    ]
    assert "'+a" in cells and all(cell.startswith("'") for cell in cells)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_an_interrupted_save_leaves_the_old_model(cli, model, data, monkeypatch, error):
    calls = []

    def fail_on_the_manifest(_):
        if len(calls) == 1:
            raise error
        calls.append(1)

    monkeypatch.setattr(os, "fsync", fail_on_the_manifest)
    cli("train", data, "--max-steps", 1, code=2 if isinstance(error, OSError) else 130)
    assert (
        Detector.load(model).source
        == CALAD.load(model).model_.manifest.checksum
        == Detector.load(V1 / "model").source
    )


def test_scoring_commands_read_standard_input_and_need_no_torch(model, data):
    (data.parent / "labels.csv").write_text("start_row,end_row\n300,329\n")
    program = (
        "import sys; from calad_edge.cli.app import main\n"
        "for command in ('inspect data.csv', 'evaluate data.csv --labels labels.csv', 'report "
        "data.csv', 'verify', 'score model -'):\n"
        "    assert main(command.split()) == 0\n"
        "assert 'torch' not in sys.modules"
    )
    ran = subprocess.run(
        [sys.executable, "-c", program],
        cwd=data.parent,
        input=data.read_bytes(),
        capture_output=True,
    )
    assert ran.returncode == 0 and b"Scored 600 rows" in ran.stderr, ran.stderr


def test_the_estimator_follows_scikit_learn_and_saves_what_ships(tmp_path):
    normal, faulty = (
        pd.DataFrame(v, columns=CHANNELS, index=pd.to_datetime(clock_s(len(v)), unit="s"))
        for v in (pump(900, 0), faulty_pump())
    )
    fitted = clone(CALAD(seed=3, max_steps=60)).fit([normal[:450], normal[450:]])
    assert list(fitted.feature_names_in_) == list(CHANNELS) and fitted.predict(faulty)[305] == 1
    np.testing.assert_array_equal(
        fitted.decision_function(faulty[::-1])[::-1], fitted.decision_function(faulty)
    )
    fitted.save(tmp_path / "model")
    shipped = Detector.load(tmp_path / "model" / "model.onnx").score(
        faulty[list(CHANNELS[::-1])], faulty.index
    )
    np.testing.assert_array_equal(
        shipped.score, CALAD.load(tmp_path / "model").score_samples(faulty)
    )


@pytest.mark.slow
def test_raw_skab_files_train_and_score_as_they_are(cli):
    with zipfile.ZipFile(shared("data/skab.zip")) as archive:
        archive.extractall()
    assert "8 channel(s)" in cli("train", "anomaly-free", "valve2").out
    assert json.loads(cli("evaluate", "other/5.csv", "--json").out)["events_found"] == 1


@pytest.mark.parametrize("by", [[], ["--by", "unit"]], ids=["one machine", "by"])
def test_a_gpu_and_threads_write_the_same_scores_and_auto_leaves_small_input_to_the_cpu(
    cli, trt, tmp_path, monkeypatch, by
):
    compiled_core()
    monkeypatch.setattr("calad_edge.data.reading.sources.BLOCK_CELLS", 1)
    model = shutil.copytree(V3 / "model", tmp_path / "model")
    cli("export", "--max-streams", 32, "--max-windows", 32)
    tables = [
        pd.DataFrame(turbine(rows, seed), columns=TURBINE_CHANNELS).assign(
            time=clock_s(rows) + seed, **({"unit": f"u{seed}"} if by else {})
        )
        for seed, rows in enumerate([*range(100, 112), 150] if by else [3500])
    ]
    pd.concat(tables).to_parquet("data.parquet", index=False)
    assert "native backend" in cli("score", model, "data.parquet", "-o", "a.csv", *by).err
    assert not trt._builds
    for threads in ([], ["--threads", 1]):
        cli("score", model, "data.parquet", "-o", "b.csv", "--backend=tensorrt", *threads, *by)
        found, expected = (pd.read_csv(f"{own}.csv").filter(regex="^(?!top)") for own in "ba")
        pd.testing.assert_frame_equal(found, expected, atol=2e-3, rtol=2e-3)
    if by:
        runs = [kind for kind, _ in trt._cuda.log].count("compute")
        Detector.load(model, "tensorrt").close()
        of_self_test = [kind for kind, _ in trt._cuda.log].count("compute") - runs
        assert runs - 2 * of_self_test == 2 * 2  # 53 blocks of 13 machines in 2 batches, twice
