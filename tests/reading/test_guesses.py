"""No guess erases a real value, and the ordinary forms of times and numbers are read."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.codes import find_codes
from calad_edge.data.reading.api import read_machines, read_recordings, read_table
from calad_edge.data.reading.options import ReadOptions
from calad_runtime import Detector, InputError
from calad_runtime.sources.lines import LineParser
from calad_runtime.sources.payloads import Payloads
from machine import V3

TIMES = pd.date_range("2023-05-17", periods=60, freq="30min")
FLOW = np.round(20 + np.sin(np.arange(60)) * 3, 2)


def saved(folder, columns, name="data.csv", title="", **how):
    (folder / name).write_text(title + pd.DataFrame(columns).to_csv(index=False, **how), "utf-8")
    return folder / name


def live(path, table):
    """(times, values), as `watch` reads the same file."""
    parser = LineParser(Payloads(table.names, table.reading))
    messages = [m for line in path.read_bytes().splitlines() for m in parser.items(line)]
    return [m.time for m in messages], [own for m in messages for own in m.values.values()]


def assert_same_live(path, table):
    times_s, values = live(path, table)
    np.testing.assert_allclose(sorted(set(times_s)), table.times_ns / 1e9, rtol=0)
    np.testing.assert_allclose(np.array(values, float), table.values.ravel())


def stamps(layout, later="0min"):
    return (TIMES + pd.Timedelta(later)).strftime(layout)


def parts(**layouts):
    return {name: stamps(layout) for name, layout in layouts.items()}


CLOCKS = {
    "parts": parts(Year="%Y", Month="%m", Day="%d", Hour="%H", Minute="%M"),
    "a buoy's parts": parts(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "German parts": parts(Tag="%d", Monat="%m", Jahr="%Y", Stunde="%H", Minute="%M", Sekunde="%S"),
    "day of the year": parts(year="%Y", DOY="%j") | {"hour": TIMES.hour + TIMES.minute / 60},
    "a date and parts": parts(date="%Y-%m-%d", hour="%H", minute="%M"),
    "parts and a clock": parts(year="%Y", month="%b", day="%d", time="%H:%M"),
    "clock first": parts(time="%I:%M:%S %p %d/%m/%Y"),
    "interval": {"period": stamps("%d.%m.%Y %H:%M - ") + stamps("%d.%m.%Y %H:%M (CET)", "30min")},
    "interval of clocks": {"time": stamps("%Y-%m-%d %H:%M–") + stamps("%H:%M", "30min")},
    "ISO interval": {"time": stamps("%Y-%m-%dT%H:%MZ/") + stamps("%Y-%m-%dT%H:%MZ", "30min")},
    "start and end": {
        "time_start": stamps("%Y%m%d%H%M"),
        "time_end": stamps("%Y%m%d%H%M", "30min"),
    },
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_times_in_parts_and_intervals(tmp_path, clock):
    table = read_table(path := saved(tmp_path, CLOCKS[clock] | {"flow": FLOW}))
    assert table.names == ("flow",)
    np.testing.assert_array_equal(table.times_ns.astype("M8[ns]"), TIMES)
    assert_same_live(path, table)


def test_an_interval_without_spaces_is_no_zone(tmp_path):
    clock = {"date": stamps("%Y-%m-%d"), "time": stamps("%H:%M-") + stamps("%H:%M", "30min")}
    table = read_table(saved(tmp_path, clock | {"flow": FLOW}))
    np.testing.assert_array_equal(table.times_ns.astype("M8[ns]"), TIMES)


def test_times_in_parts_beside_an_empty_row_and_an_empty_column(tmp_path):
    lines = saved(tmp_path, CLOCKS["parts"] | {"flow": FLOW, "spare": ""}).read_text().splitlines()
    (tmp_path / "data.csv").write_text("\n".join([lines[0], "-,-,-,-,-,-,-", *lines[1:]]))
    table = read_table(tmp_path / "data.csv")
    assert table.names == ("flow", "spare")
    np.testing.assert_array_equal(table.times_ns.astype("M8[ns]"), TIMES)


def test_hours_beside_daily_rows_are_a_channel(tmp_path):
    days = pd.date_range("2023-05-17", periods=60).strftime("%Y-%m-%d")
    table = read_table(saved(tmp_path, {"date": days, "hours": np.arange(60) % 9, "flow": FLOW}))
    assert table.names == ("hours", "flow")


def test_autumns_hour_in_hourly_rows_asks_for_the_zone(tmp_path):
    times = pd.date_range("2023-10-28", periods=60, freq="h", tz="Europe/Oslo").tz_localize(None)
    path = saved(tmp_path, {"time": times, "flow": FLOW})
    with pytest.raises(InputError, match="--timezone"):
        read_table(path)
    assert len(read_table(path, ReadOptions(timezone="Europe/Oslo"))) == 60


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["950 W", "1.2 kW", "0.002 MW"], [950, 1200, 2000]),
        (["980mbar", "1.02bar", "1bar"], [0.98, 1.02, 1]),
        (["21.5℃", "22°C", "-3 °C"], [21.5, 22, -3]),
        (["1,5 kW", "900 W", "2,25 kW"], [1500, 900, 2250]),
        (["<0.2", "0.7", "> 40"], [0.2, 0.7, 40]),
        (["<5 µg/l", "0.02 mg/l", "≤5 µg/l"], [0.005, 0.02, 0.005]),
        (["<0,5", "<0,5", "0,75"], [0.5, 0.5, 0.75]),
        (["30 s", "2 min", "45 s"], [30, 120, 45]),
    ],
)
def test_units_and_limits_in_cells(tmp_path, cells, values):
    table = read_table(path := saved(tmp_path, {"time": TIMES, "x": cells * 20}, sep=";"))
    assert not table.states
    np.testing.assert_allclose(table.values[:, 0], values * 20)
    assert_same_live(path, table)


def test_a_channel_keeps_its_unit_from_file_to_file(tmp_path):
    for name, unit in (("1.csv", "W"), ("2.csv", "kW")):
        saved(tmp_path, {"power": [f"{own} {unit}" for own in FLOW]}, name)
    first, second = read_recordings([tmp_path])
    np.testing.assert_allclose(second.values, 1000 * first.values)


def test_a_machines_channel_keeps_its_unit_from_file_to_file(tmp_path):
    for name, unit in (("1.csv", "W"), ("2.csv", "kW")):
        saved(tmp_path, {"pump": "a", "power": [f"{own} {unit}" for own in FLOW]}, name)
    first, second = np.split(read_machines([tmp_path], ReadOptions(by="pump"))["a"].values, 2)
    np.testing.assert_allclose(second, 1000 * first)


def test_what_only_looks_like_units_stays_states_and_is_announced(tmp_path):
    table = read_table(saved(tmp_path, {"time": TIMES, "line": ["1A", "2A", "1B"] * 20}))
    assert table.states == {"line": ("1A", "1B", "2A")} and "text states" in table.warnings[0]


@pytest.mark.parametrize(
    ("statuses", "options", "is_blank"),
    [
        (["Normal", "High", "LoLo"], {}, [0, 0, 0]),
        (["Running", "Stopped", "Bad_NoCommunication"], {}, [0, 0, 1]),
        ([0, 0, 3], {}, [0, 0, 0]),
        ([0, 0, 3], {"bad_status": ["3"]}, [0, 0, 1]),
        ([192, 216, 24], {}, [0, 0, 1]),
        ([0, 0, 0x80000000], {}, [0, 0, 1]),
        (["Good", "Bad", "Bad"], {"keep": ["status"]}, [0, 0, 0]),
    ],
)
def test_only_a_status_that_is_known_as_bad_blanks(tmp_path, statuses, options, is_blank):
    columns = {"time": TIMES, "tag": "flow", "value": FLOW, "status": statuses * 20}
    table = read_table(path := saved(tmp_path, columns), ReadOptions(**options))
    np.testing.assert_array_equal(table.values[:, 0], np.where(is_blank * 20, np.nan, FLOW))
    assert any("count as missing" in own for own in table.warnings) == any(is_blank)
    assert_same_live(path, table)


def test_a_measured_quality_and_a_plants_own_flag_are_channels(tmp_path):
    flag = np.arange(60) // 50
    columns = {"link": FLOW, "link quality": 180 + np.arange(60) % 37, "Pump fault": flag}
    table = read_table(saved(tmp_path, {"time": TIMES, **columns, "is_event": flag}))
    assert table.names == tuple(columns) and np.isfinite(table.values).all()
    assert table.labels.sum() == 10 and "--label-column" in " ".join(table.warnings)


def test_titles_with_dates_and_numbers(tmp_path):
    title = "Begin,2023-05-17,\nEnd,2023-05-18,\nEvery,30 min,\n\n"
    table = read_table(saved(tmp_path, {"a": FLOW, "time": TIMES, "b": FLOW}, title=title))
    assert (len(table), table.names) == (60, ("a", "b"))
    columns = dict.fromkeys("abcde", FLOW)
    table = read_table(saved(tmp_path, columns, title="51.2 7.1 310 m\n", sep=" ", header=False))
    assert table.values.shape == (60, 5)


def test_repeated_names_get_a_suffix(tmp_path):
    columns = {"t": TIMES, "a": FLOW, "b": FLOW + 1, "c": FLOW + 2}
    table = read_table(path := saved(tmp_path, columns, header=["time", "amps", "amps", "amps_2"]))
    assert table.names == ("amps", "amps_3", "amps_2")
    assert_same_live(path, table)


def test_parquet_that_swells_past_the_limit_is_refused(tmp_path):
    import pyarrow.parquet

    zeros = pyarrow.table(dict.fromkeys("abcdefgh", np.zeros(1_000_000, np.int8)))
    with pyarrow.parquet.ParquetWriter(tmp_path / "data", zeros.schema) as file:
        for _ in range(8):
            file.write_table(zeros)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "data")


def test_a_threshold_that_nothing_reaches_is_warned_of():
    with pytest.warns(UserWarning, match="hardly any anomaly"):
        Detector.load(V3 / "model", threshold=1000)


NAMES = ["fan_hz", "Event_Running", "signal", "signal quality", "valve %", "min", "hours", "status"]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5, unique=True), st.integers(0, 9999))
def test_a_table_of_plausible_values_comes_back_whole(tmp_path_factory, names, seed):
    random, rows = np.random.default_rng(seed), 400

    def channel():
        level = random.choice([1, 20, 50, 60, 100, 400, 1500])
        noisy = np.round(level * (1 + 0.05 * random.normal(size=rows)), random.integers(3))
        is_on = np.arange(rows) // random.integers(5, 90) % 3 > 0
        kinds = (noisy, is_on * 1, is_on * level, is_on * noisy, np.minimum(noisy, level))
        return [*kinds, np.where(is_on, level, 0.6 * noisy)][random.integers(6)]

    columns = {name: channel() for name in names}
    times = pd.date_range("2023-05-17", periods=rows, freq="min")
    table = read_table(saved(tmp_path_factory.mktemp("plausible"), {"time": times} | columns))
    assert table.names == tuple(names) and table.labels is None
    np.testing.assert_allclose(table.values, np.column_stack(list(columns.values())))
    assert not any(find_codes(list(table.values.T)))
