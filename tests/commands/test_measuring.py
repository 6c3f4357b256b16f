import importlib.util
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from calad_edge.evaluation import metrics
from calad_edge.evaluation.datasets import load_set
from support import CHANNELS, as_csv, clock_s, faulty_pump, pump, shared


def test_the_figures_of_a_case_worked_by_hand():
    truth = np.array([0, 0, 1, 1, 1, 0, 0, 0, 1, 0], bool)
    score = np.array([np.nan, 0.1, 0.5, 2, 3, 0.2, 1.5, 0.1, 0.4, 0.1])
    events = [
        SimpleNamespace(start_row=a, end_row=b, kind="anomaly", channels=("flow",), message="hot")
        for a, b in ((3, 4), (6, 6))
    ]
    figures = metrics.evaluate(
        truth,
        SimpleNamespace(score=score, label=score > 1, events=events, condition=np.zeros(10)),
        np.arange(10) * 3600.0,
        window=1,
    )
    assert [(own["start_row"], own["channel"]) for own in figures.pop("credited")] == [(2, "flow")]
    assert figures == pytest.approx(
        {
            "rows": 10, "anomalous_rows": 4, "aupr": 25 * (1 + 1 + 3 / 4 + 4 / 5),
            "precision": 200 / 3, "recall": 50, "f1": 400 / 7,
            "events_found": 1, "events_missed": 1, "median_delay_rows": 1, "median_delay_s": 3600,
            "false_alarms": 1, "false_alarms_per_1000_rows": 1000 / 6, "false_alarms_per_day": 4,
            "best_f1_tuned_on_these_labels": 800 / 9,
            "conditions": 0, "false_conditions": 0, "covered_pct": 50, "condition_pct": 0,
        }
    )  # fmt: skip


def test_the_benchmarks_figures_agree_with_the_outside_yardstick():
    spec = importlib.util.spec_from_file_location("yardstick", shared("yardstick.py"))
    spec.loader.exec_module(yardstick := importlib.util.module_from_spec(spec))
    random, entities = np.random.default_rng(0), []
    for _ in range(5):
        truth = np.repeat(random.random(60) < 0.08, 50)
        score = random.random(3000) ** 300 + truth * random.random(3000) ** 9
        entities.append(metrics.Scored(truth, score, score > 0.7))
    assert metrics.pooled(entities) == pytest.approx(yardstick.measure(entities), abs=0.051)


def test_labels_from_a_column_a_file_or_ranges_give_the_same_figures(cli, model, tmp_path):
    truth, times = np.isin(np.arange(600), range(300, 330)), pd.to_datetime(clock_s(600), unit="s")
    frame = pd.DataFrame(faulty_pump(), columns=CHANNELS, index=times)[::-1]
    frame.to_csv("data.csv")
    frame.assign(label=truth[::-1].astype(int)).to_csv("labelled.csv")
    expected = json.loads(cli("evaluate", "model", "labelled.csv", "--json").out)
    assert (expected["recall"], expected["events_found"], expected["false_alarms"]) == (100, 1, 0)
    for text in (
        "\n".join(map(str, truth[::-1].astype(int))),
        pd.DataFrame({"time": times, "label": truth}).to_csv(index=False),
        f"start,end,what\n{times[300]},{times[329]},leak\n",
        f"{times[300]},{times[329]}\n",
        "start_row,end_row\n300,329\n",
    ):
        (tmp_path / "labels.csv").write_text(text)
        assert (
            json.loads(cli("evaluate", "data.csv", "--labels", "labels.csv", "--json").out)
            == expected
        )
    (tmp_path / "labels.csv").write_text("0\n1\n")
    assert (
        "2 labels for 600 rows" in cli("evaluate", "data.csv", "--labels", "labels.csv", code=2).err
    )
    assert "tuned on these labels" in cli("evaluate", "labelled.csv").out


def test_data_without_anomalies_has_no_made_up_figures(cli, model, tmp_path):
    (tmp_path / "data.csv").write_text(as_csv(pump(200)))
    (tmp_path / "labels.csv").write_text("label\n" + "0\n" * 200)
    figures = json.loads(cli("evaluate", "data.csv", "--labels", "labels.csv", "--json").out)
    assert (figures["aupr"], figures["recall"], figures["false_alarms"]) == (None, None, 0)


def test_swat_in_its_layout_and_a_rerun_that_does_only_what_is_missing(cli, tmp_path):
    for name, values in (("Normal_v1", pump(900, 0)), ("Attack_v0", faulty_pump())):
        labels = np.where(
            (np.arange(len(values)) // 30 == 10) & ("Attack" in name), "A ttack", "Normal"
        )
        stamps = pd.date_range("2016-01-02 11:55", periods=len(values), freq="s").strftime(
            " %d/%m/%Y %I:%M:%S %p"
        )
        frame = pd.DataFrame(
            values, columns=[f" {c}" for c in CHANNELS], index=pd.Index(stamps, name=" Timestamp")
        )
        frame.assign(**{"Normal/Attack": labels}).to_excel(
            tmp_path / f"SWaT_Dataset_{name}.xlsx", startrow=1
        )
    command = ("benchmark", "swat", "--data", ".", "--jobs", 1, "--max-steps", 20)
    first = cli(*command)
    assert (
        all(method in first.out for method in ("IsolationForest", "PCA", "random score", "paper"))
        and "trained" in first.err
    )
    (scores,) = tmp_path.rglob("scores.csv")
    scores.unlink()
    again = cli(*command, "--json")
    figures = json.loads(again.out)["figures"]
    assert (
        "kept" in again.err
        and figures["calad-edge"]["row_aupr"] > 3 * figures["random score"]["row_aupr"]
    )


def test_benchmark_reads_a_folder_of_train_and_test_tables(cli, tmp_path):
    (folder := tmp_path / "plant" / "pump").mkdir(parents=True)
    pd.DataFrame(pump(900, 0), columns=CHANNELS).to_parquet(folder / "train.parquet")
    test = pd.DataFrame(faulty_pump(), columns=CHANNELS).assign(label=np.arange(600) // 30 == 10)
    test.to_csv(folder / "test.csv", index=False)
    quickly = "--jobs", 1, "--max-steps", 5, "--json"
    figures = json.loads(cli("benchmark", "own", "--data", "plant", *quickly).out)["figures"]
    assert figures["calad-edge"]["covered_pct"] > 90 and figures["calad-edge"]["row_aupr"] > 50
    assert "no folder 'mill'" in cli("benchmark", "mill", "--data", "plant", code=2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "archive", "entities"),
    [
        ("msl", "nasa", 27),
        ("smap", "nasa", 54),
        ("smd", "smd", 10),
        ("skab", "skab", 34),
        ("tep", "tep", 22),
    ],
)
def test_the_public_sets_load_in_their_publishers_layouts(name, archive, entities):
    loaded = load_set(name, shared(f"data/{archive}.zip"))
    assert len(loaded) == entities and all(
        len(e.test) == len(e.truth) and e.train.labels is None for e in loaded
    )
