"""Kinds of file that would be misread without a word: codes, several sources, odd clocks."""

import gzip
import json
import tracemalloc
from pathlib import Path

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.codes import find_codes
from calad_edge.data.reading.api import read_machines, read_table
from calad_edge.data.reading.options import ReadOptions
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_runtime import Detector, InputError
from support import outline, shared


def readings(rows=90, seed=0, start="2019-06-27 09:00", step="30min"):
    random, tick = np.random.default_rng(seed), np.arange(rows)
    columns = {"level": 20 + 3 * np.sin(tick / 9), "power": 300 + 40 * np.cos(tick / 7)}
    frame = pd.DataFrame(columns, pd.date_range(start, periods=rows, freq=step, name="time"))
    return (frame + random.normal(0, 0.1, frame.shape)).round(3)


def assert_is(table, frame):
    assert table.names == tuple(frame.columns)
    np.testing.assert_array_equal(table.values, frame.to_numpy())
    np.testing.assert_array_equal(table.times_ns, frame.index.as_unit("ns").asi8)


def stamped(layout):
    return lambda frame: frame.to_csv(date_format=layout)


def in_two_columns(day, clock):
    def write(frame):
        times = {"Date": frame.index.strftime(day), "Time": frame.index.strftime(clock)}
        return pd.DataFrame({**times, **frame.reset_index(drop=True)}).to_csv(index=False, sep=";")

    return write


def long(frame, names=("when", "thing", "now")):
    table = frame.melt(ignore_index=False).reset_index()
    return table.set_axis(list(names), axis=1)


FORMS = {
    **{
        layout: stamped(layout)
        for layout in (
            "%y/%m/%d %H:%M",
            "%y-%m-%d %H:%M:%S",
            "%y.%m.%d %H:%M",
            "%y%m%d%H%M",
            "%Y%m%d%H%M%S000",
        )
    },
    "dotted clock": in_two_columns("%d/%m/%Y", "%H.%M.%S"),
    "digits": in_two_columns("%Y%m%d", "%H%M%S"),
    "stray clock": lambda f: f.to_csv(date_format="%m/%d/%Y %H:%M").replace(
        "\n", "\n1:00:00,,\n", 1
    ),
    "unset clock": lambda f: f.to_csv().replace("\n", "\n1970-01-01 00:00:07,1,2\n", 1),
    "long, tag after tag": lambda f: long(f).to_csv(index=False),
    "long, in time": lambda f: long(f).sort_values("when", kind="stable").to_csv(index=False),
    "row names": lambda f: f.reset_index().set_axis(range(1, len(f) + 1)).to_csv(index_label=False),
    "own clocks": lambda f: pd.concat(
        [f[[c]].rename_axis(f"{c} time").reset_index() for c in f], axis=1
    ).to_csv(index=False),
    "label": lambda f: f.assign(LeakEventFlag=np.arange(len(f)) == 5).to_csv(),
    **{f"json {o}": lambda f, o=o: f.to_json(orient=o) for o in ("columns", "index", "split")},
    **{
        f"json {o} with time": lambda f, o=o: f.reset_index().to_json(
            orient=o, date_format="iso", indent=1
        )
        for o in ("records", "table", "columns")
    },
    "json lists": lambda f: json.dumps(f.reset_index().astype({"time": str}).to_dict("list")),
}


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=6)
@given(seed=st.integers(0, 99), day=st.integers(13, 26), rows=st.integers(100, 200))
def test_a_table_in_any_new_form_reads_back(tmp_path, form, seed, day, rows):
    frame = readings(rows, seed, f"2019-06-{day} 09:00")
    (tmp_path / "data").write_text(FORMS[form](frame))
    assert_is(read_table(tmp_path / "data"), frame)


@pytest.mark.parametrize("is_long", [False, True])
def test_rows_faster_than_their_stamps_are_all_kept(tmp_path, is_long):
    frame = readings(step="250ms")
    (long(frame) if is_long else frame.reset_index()).to_csv(
        tmp_path / "data", index=False, date_format="%Y-%m-%d %H:%M:%S"
    )
    assert_is(read_table(tmp_path / "data"), frame)


def fleet(names, offset_s, order):
    parts = {
        name: readings(400, seed).shift(seed * offset_s, "s") for seed, name in enumerate(names)
    }
    table = pd.concat(parts, names=["unit"]).reset_index()
    return parts, table.sort_values(order, kind="stable")


@pytest.mark.parametrize("order", ["time", "unit"])
@pytest.mark.parametrize("offset_s", [0, 7])
@pytest.mark.parametrize("names", ["abc", (101, 102, 103)])
def test_machines_are_never_interleaved(tmp_path, names, offset_s, order):
    parts, table = fleet(names, offset_s, order)
    table.to_csv(tmp_path / "data", index=False)
    with pytest.raises(InputError, match="--by unit"):
        read_table(tmp_path / "data")
    found = read_machines([tmp_path / "data"], ReadOptions(by="unit"))
    for name, frame in parts.items():
        assert_is(found[str(name)], frame)


def test_a_state_or_an_hour_names_no_source(tmp_path):
    random, frame = np.random.default_rng(0), readings(400)
    frame = frame.assign(wind=random.choice(list("NESW"), 400), hour=frame.index.hour)
    frame[random.random(400) < 0.7].to_csv(tmp_path / "data")
    assert read_table(tmp_path / "data").names == ("level", "power", "wind", "hour")


def test_files_of_one_tag_each_are_channels_and_files_of_machines_are_not_mixed(tmp_path):
    for folder in ("tags", "machines"):
        (tmp_path / folder).mkdir()
    for seed, name in enumerate(("level", "power")):
        frame = readings().shift(seed, "s")
        pd.DataFrame({"entity": name, "state": frame[name]}).to_csv(
            tmp_path / "tags" / f"{name}.csv"
        )
        frame.to_csv(tmp_path / "machines" / f"{seed}.csv")
    assert read_table(tmp_path / "tags").names == ("level", "power")
    with pytest.raises(InputError, match="different machines"):
        read_table(tmp_path / "machines")


@pytest.mark.slow
def test_every_command_follows_by(cli, tmp_path):
    _, table = fleet(["a", "../b"], 0, "time")
    table.to_csv("normal.csv", index=False)
    table["label"] = (table.unit == "a") & table.index.isin(range(200, 210))
    table.loc[table.label, "level"] += 30
    table.to_csv("data.csv", index=False)
    by = ("--by", "unit")
    assert "2 trained" in cli("train", "normal.csv", *by, "--max-steps", 5, "--jobs", 1).out
    assert (
        not (tmp_path / "b").exists() and cli("inspect", "data.csv", *by).out.count("400 rows") == 2
    )
    cli("score", "models", "data.csv", *by, "-o", "scores.csv", "--events", "events.csv")
    assert pd.read_csv("scores.csv").machine.value_counts().tolist() == [400, 400]
    assert ("a", 200) in set(
        pd.read_csv("events.csv")[["machine", "start_row"]].itertuples(index=False)
    )
    assert json.loads(cli("evaluate", "data.csv", *by, "--json").out)["a"]["events_found"] == 1
    cli("report", "models", "data.csv", *by)
    assert "report-a.html" in Path("report.html").read_text() and Path("report-a.html").exists()


def with_holes(frame, seed, share, filling):
    holes = np.random.default_rng(seed).random(len(frame)) < share
    return frame.assign(level=frame.level.mask(holes, filling))


@settings(max_examples=4)
@given(
    seed=st.integers(0, 99),
    share=st.sampled_from([0.01, 0.1, 0.5]),
    code=st.sampled_from([-200, -1, 85, -999.9, 999999, 3.4e38]),
)
@pytest.mark.slow
def test_planted_codes_give_the_events_that_blanks_give(seed, share, code):
    later = readings(500, seed + 1)
    later.iloc[300:320, 0] += 6
    found = []
    for filling in (code, np.nan):
        table = read_table(with_holes(readings(900, seed), seed, share, filling))
        detector = Detector(
            Model.train([table], Options(max_steps=3), lambda _: None).export().model
        )
        found.append(outline(detector.score(with_holes(later, seed, share, filling)).events))
    assert found[0] == found[1] != []


def test_a_stop_a_setting_and_a_limit_are_no_codes():
    random = np.random.default_rng(0)
    running, stopped = 1500 + random.normal(size=500), np.arange(500) < 100
    columns = [
        np.where(stopped, 0, running),
        np.where(stopped, 4, running / 100),
        random.choice([0, 50, 1500], 500).astype(float),
        np.minimum(running, 1500),
        np.where(stopped, 255, 0).astype(float),
    ]
    assert find_codes(columns) == [[]] * 5


def test_a_named_code_is_stored_and_missing_live(cli):
    readings(400).to_csv("data.csv")
    cli("train", "data.csv", "--missing", "21.5", "--max-steps", 2)
    cli("export")
    assert Detector.load("model").stream().push([21.5, 300]).stale.tolist() == [[True, False]]


def write_tdms(path, frame):
    clock = {
        "wf_start_time": frame.index[0].to_datetime64(),
        "wf_increment": 1800.0,
        "wf_start_offset": 0.0,
    }
    with nptdms.TdmsWriter(path) as file:
        file.write_segment(
            [nptdms.ChannelObject("rig", name, frame[name].to_numpy(), clock) for name in frame]
        )


def write_hdf5(path, frame):
    with h5py.File(path, "w") as file:
        for name in frame:
            file[f"{name}/time"], file[f"{name}/value"] = np.arange(len(frame)) * 30, frame[name]
            file[f"{name}/time"].attrs["units"] = "minutes since 2019-06-27 09:00:00"
        file["gain"] = [1, 2]


def write_matlab(path, frame):
    days = frame.index.as_unit("s").asi8 / 86_400 + 719_529
    scipy.io.savemat(
        path,
        {"run": {"time": days, **{name: frame[name].to_numpy() for name in frame}}},
        appendmat=False,
    )


@pytest.mark.parametrize("write", [write_tdms, write_hdf5, write_matlab])
def test_rig_formats_read_back_and_are_refused_when_cut_short(tmp_path, write):
    write(path := tmp_path / "data", readings())
    assert_is(read_table(path), readings())
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError):
        read_table(path)


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"SQLite format 3\0", "SQLite"), (b"ARROW1\0\0", "Feather"), (b"\1\2", "control bytes")],
)
def test_a_format_that_is_not_read_is_refused_by_its_name(tmp_path, start, name):
    (tmp_path / "data").write_bytes(start + b"x" * 3_000_000)
    with pytest.raises(InputError, match=name):
        read_table(tmp_path / "data")


def test_a_file_that_swells_past_the_limit_is_refused_without_being_held(tmp_path):
    (tmp_path / "data").write_bytes(
        gzip.compress(b"a,b\n") + gzip.compress(b"1,1\n" * 2_500_000) * 60
    )
    tracemalloc.start()
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "data")
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 50e6


def test_the_reference_cases_read_right():
    folder = shared("cases/files")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        table = read_table(folder / name)
        assert (len(table), len(table.names)) == (expected["rows"], expected["channels"]), name
        assert str(table.times_ns[0].astype("M8[ns]")).startswith(expected["first"]), name
