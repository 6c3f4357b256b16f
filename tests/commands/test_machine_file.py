"""machine.toml and the maintenance log, through the commands."""

import numpy as np
import pandas as pd
import pytest

from calad_edge.data.machine_file import MachineFile
from calad_runtime import Detector, InputError
from machine import FAN_CHANNELS, ONSET, V4, fan
from support import ROOT, clock_s


def saved(path, values):
    times = pd.to_datetime(clock_s(len(values)), unit="s").rename("time")
    pd.DataFrame(values, times, FAN_CHANNELS).to_csv(path, float_format="%.3f")
    return times


@pytest.mark.parametrize(
    ("text", "line", "fix"),
    [
        ('[channel.flow]\nunit = "l/s"\nmaxx = 3', 3, "Is it 'max'"),
        ('# a note\n[channel.flow]\nside = "up"', 3, '"above", "below" or "both"'),
        ("[channel.flow]\nmax = 1\n[channel.flwo]\nmax = 2", 3, "Is it 'flow'"),
        ("[channel.flow]\nmin = 5\nmax = 1", 3, "above min"),
        ('[channel.flow]\nrunning = "on = 1"', 2, "Move it above"),
        ('settles = "5 min"', 1, "needs a line like running"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_the_fix(text, line, fix):
    with pytest.raises(InputError, match=f"line {line}: .*{fix}"):
        (file := MachineFile(text)).check_names(FAN_CHANNELS)
        file.applied(FAN_CHANNELS, {}, 10)


def test_the_draft_and_the_example_are_valid_files(cli, tmp_path):
    saved("fan.csv", fan(4000))
    cli("inspect", "fan.csv", "--describe", "machine.toml")
    draft = (tmp_path / "machine.toml").read_text()
    MachineFile(draft).check_names(FAN_CHANNELS)
    assert all(name in draft for name in FAN_CHANNELS[1:])
    assert "may hold your work" in cli("inspect", "fan.csv", "--describe=machine.toml", code=2).err
    example = MachineFile((ROOT / "examples" / "wind_turbine.toml").read_text())
    assert example.causes(["wind_speed", "oil_temp"]) == ["wind_speed"]


@pytest.mark.slow
def test_a_logged_fault_is_left_out_and_named_and_the_knowledge_ships(cli, tmp_path):
    values = fan(9000)
    values[ONSET : ONSET + 600, 3] *= 0.7
    times = saved("fan.csv", values)
    (tmp_path / "log.csv").write_text(
        f"start,end,name\n{times[ONSET]},{times[ONSET + 600]},blocked"
    )
    (tmp_path / "machine.toml").write_text('[channel.flow]\nexplained_by = ["speed"]\nunit = "l/s"')
    cli("train", "fan.csv", "--faults", "log.csv", "--machine", "machine.toml", "--max-steps", 20)
    cli("export")
    detector = Detector.load("model")
    event = detector.score(fan(4000, 3, wear={"flow": lambda x: 0.7 * x})).events[-1]
    assert (event.known_as, event.unit) == ("blocked", "l/s")
    of_flow = [own for own in detector.spec.watched.each if own.target == 3 and own.kind == 0]
    assert {i for own in of_flow for i in own.inputs(6)} - {3} == {1}


@pytest.mark.slow
def test_expected_values_and_the_time_to_a_limit_are_written(cli, tmp_path):
    healthy = fan(30_000, 2)
    saved("wear.csv", fan(30_000, 2, wear={"casing": lambda x: x + np.linspace(0, 19, len(x))}))
    cli("score", V4 / "model", "wear.csv", "-o", "scores.parquet", "--expected", "expected.csv")
    assert (pd.read_csv("expected.csv").casing - healthy[:, 4]).abs().median() < 0.5
    cli("score", V4 / "model", "wear.csv", "-o", "scores.csv")
    as_csv, as_parquet = pd.read_csv("scores.csv"), pd.read_parquet("scores.parquet")
    assert (
        list(as_csv) == list(as_parquet) and (pd.to_datetime(as_csv.time) == as_parquet.time).all()
    )
    np.testing.assert_allclose(as_csv.score, as_parquet.score, 1e-6)
    cli("report", V4 / "model", "wear.csv", "-o", "report.html")
    assert "Fan casing reaches its limit of 70 °C between" in (tmp_path / "report.html").read_text()
