"""`backtest`, and the replay behind it."""

import json

import numpy as np
import pandas as pd
import pytest

from calad_edge.backtest.figures import figures_of
from calad_edge.backtest.replay import Recording, Runtime, replay
from calad_runtime import Detector
from calad_runtime.model.onnx_file import read_model
from machine import V3, turbine
from support import PERIOD_S, clock_s


def replayed(values, spreads):
    detector = Detector(read_model(V3 / "model"))
    recording = Recording(detector.channels, values, clock_s(len(values)), PERIOD_S, spreads)
    return figures_of(replay(Runtime(detector), recording), recording)


def test_large_faults_are_found_and_tiny_ones_are_not():
    found = replayed(turbine(6000), {"casing": 8, "hum": 1e-4})
    casing, hum = found["channels"]["casing"], found["channels"]["hum"]
    assert found["events_per_month"] == 0 and 40 < found["found_pct"] < 70
    assert casing["jump"]["smallest"] == 2 and casing["jump"]["text"].startswith("±2 in ")
    assert casing["jump"]["delay_rows"] < casing["drift"]["delay_rows"]
    assert hum["jump"]["text"] == "not even ±0.0002" and hum["frozen"]["smallest"] == 0


def test_a_fault_does_not_count_where_the_untouched_replay_names_its_channel():
    values = turbine(3000)
    values[200:, 5] += 2
    found = replayed(values, {"hum": 1})
    assert found["events_per_month"] > 0 and found["found_pct"] == 0


def pumps(rows):
    random, times = np.random.default_rng(0), pd.date_range("2024-01-13", periods=rows, freq="h")
    load = 50 + 10 * np.sin(np.arange(rows) / 9) + random.normal(size=rows)
    heat = 20 + load / 2 + 0.2 * random.normal(size=rows)
    return pd.DataFrame({"time": times, "load": load, "<b>heat": heat})


def test_a_short_recording_is_told_the_length_that_it_needs(cli, tmp_path):
    pumps(300).to_csv(tmp_path / "short.csv", index=False)
    ran = cli("backtest", tmp_path / "short.csv", code=2)
    assert "at least 1,000, which is 42 days" in ran.err


@pytest.mark.slow
def test_each_machine_gets_figures_and_a_short_one_does_not_stop_the_rest(cli, tmp_path):
    both = [pumps(2400).assign(pump="north"), pumps(300).assign(pump="south")]
    pd.concat(both).to_csv(tmp_path / "data.csv", index=False)
    page = tmp_path / "backtest.html"
    ran = cli("backtest", "data.csv", "--by=pump", "--false-alarms=1", "--json", "-o", page, code=2)
    assert "south" in ran.err
    found = json.loads(ran.out)
    assert set(found["channels"]) == {"north/load", "north/<b>heat"}
    assert found["found_pct"] > 60 and found["events_per_month"] < 3
    assert [own["false_alarms"] for own in found["machines"]["north"]["budgets"]] == [0.2, 1, 10]
    assert "&lt;b&gt;heat" in page.read_text() and "not real ones" in page.read_text()
