"""One format for each column, in files and live; odd loggers; and the options for any other."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.reading.api import read_table
from calad_edge.data.reading.options import ReadOptions
from calad_runtime import Detector, InputError
from calad_runtime.cli.scoring import as_arrays, rows_of
from calad_runtime.model.cells import CellFormat
from calad_runtime.sources.lines import LineParser
from calad_runtime.sources.payloads import Payloads
from machine import FAN_CHANNELS, V2, V3, V4, fan
from support import V1, as_csv, clock_s, faulty_pump, mixed_plant, shared

TIMES = pd.date_range("2023-11-20 06:00", periods=80, freq="15min")
FLOW = np.round(20 + 3 * np.sin(np.arange(80)), 2)
COUNTS = 1500 + 37 * np.arange(80) % 700
SPELLINGS = {  # of a number with three decimals; and what it then stands for
    "point": lambda x: (f"{x:.3f}", x),
    "comma": lambda x: (f"{x:.3f}".replace(".", ","), x),
    "grouped": lambda x: (f"{1000 * x:,.1f}", round(1000 * x, 1)),
    "spaced": lambda x: (
        f"{1000 * x:,.1f}".replace(",", " ").replace(".", ","),
        round(1000 * x, 1),
    ),
    "units": lambda x: (f"{x:.3f} kW" if x > 1 else f"{1000 * x:.1f} W", 1000 * x),
    "wide": lambda x: ("".join(chr(ord(own) + 0xFEE0) for own in f"{x:.3f}"), x),
    "limit": lambda x: (f"{x:.3f}", x) if x > 0.5 else ("<0.5", 0.5),
    "minus": lambda x: (f"({x:.3f})", -x),
    "hex": lambda x: (f"{round(1000 * x):04X}", round(1000 * x)),
    "gear": lambda x: ("12NR"[int(x * 1000) % 4], int(x * 1000) % 4),
    "switch": lambda x: (("OFF", "ON")[int(x * 1000) % 2], int(x * 1000) % 2),
}


def saved(folder, lines):
    (folder / "data").write_text("\n".join(lines) + "\n", "utf-8")
    return folder / "data"


def rows(layout="{t},{x},{n}"):
    return [layout.format(t=t, x=x, n=n) for t, x, n in zip(TIMES, FLOW, COUNTS, strict=True)]


def assert_same_live(path, table):
    parser = LineParser(Payloads(table.names, table.reading))
    messages = [m for line in path.read_bytes().splitlines() for m in parser.items(line)]
    formats = {name: CellFormat(states=table.states.get(name, ())) for name in table.names}
    values = [[formats[name].value(m.values[name]) for name in table.names] for m in messages]
    np.testing.assert_allclose(values, table.values, 1e-12)
    np.testing.assert_array_equal([m.time for m in messages], table.times_s)


@settings(max_examples=80)
@given(
    kinds=st.lists(st.sampled_from(list(SPELLINGS)), min_size=1, max_size=5),
    separator=st.sampled_from(";\t|"),
    blank=st.sampled_from(["", "NaN", "Bad Input", "---"]),
    seed=st.integers(0, 999),
)
def test_any_table_gives_the_same_values_in_a_file_and_live(
    tmp_path, kinds, separator, blank, seed
):
    numbers = np.random.default_rng(seed).uniform(0, 4, (len(TIMES), len(kinds))).round(3)
    numbers[0], numbers[1] = 1.234, 0.125  # the first shows no mark, and the second does
    pairs = [[SPELLINGS[k](x) for k, x in zip(kinds, row, strict=True)] for row in numbers.tolist()]
    pairs[40][0] = blank, np.nan
    lines = [[str(t), *(cell for cell, _ in row)] for t, row in zip(TIMES, pairs, strict=True)]
    header = ["time", *(f"{kind}_{place}" for place, kind in enumerate(kinds))]
    table = read_table(path := saved(tmp_path, map(separator.join, [header, *lines])))
    np.testing.assert_allclose(table.values, [[value for _, value in row] for row in pairs], 1e-9)
    assert_same_live(path, table)


def by_day(line_of_day, layout):
    lines = []
    for t, row in zip(TIMES, rows(layout), strict=True):
        lines += [t.strftime(line_of_day)] * (t == TIMES[0] or t == t.normalize()) + [row]
    return lines


HEAD, STAMPED = "time,flow,count", "{t:%Y-%m-%d %H:%M}"
INTERVALS = [
    f"{t:%d.%m.%Y %H:%M}-{t + pd.Timedelta('15min'):%H:%M},{x},{n}"
    for t, x, n in zip(TIMES, FLOW, COUNTS, strict=True)
]
EPOCHS = [f"{x},{t.value // 10**6},{n}" for t, x, n in zip(TIMES, FLOW, COUNTS, strict=True)]
LAYOUTS = {
    "intervals": ([HEAD, *INTERVALS], {}),
    "epoch": (["flow,logged,count", *EPOCHS], {}),
    "hex with 0x": ([HEAD, *rows("{t},{x},{n:#x}")], {}),
    "names over rows": ([",flow,count", "Time,Value,Value", *rows()], {}),
    "day lines": ([HEAD, *by_day("Day %d.%m.%Y", "{t:%H:%M},{x},{n}")], {}),
    "day digits": (["Time flow count", *by_day("Date (DDMMYY): %d%m%y", "{t:%H%M%S} {x} {n}")], {}),
    "zero bytes": (["Model,\0\0\0\0", HEAD, *rows()], {}),
    "given names": (rows(), {"column_names": HEAD}),
    "given rows": (
        ["x,y,z", HEAD, "2020-01-01,0,0", *rows()],
        {"header_rows": "2", "first_row": 4},
    ),
    "given format": (
        [HEAD, *rows("{t:%Hh%M on %j/%Y},{x},{n}")],
        {"time_format": "%Hh%M on %j/%Y"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_loggers_layout_reads_right_also_live(tmp_path, layout):
    lines, options = LAYOUTS[layout]
    table = read_table(path := saved(tmp_path, lines), ReadOptions(**options))
    assert table.names == ("flow", "count")
    np.testing.assert_array_equal(table.values, np.c_[FLOW, COUNTS])
    np.testing.assert_array_equal(table.times_ns, TIMES.as_unit("ns").asi8)
    assert_same_live(path, table)


def test_names_that_span_columns_are_joined_but_not_for_a_model_that_knows_the_old_ones(tmp_path):
    path = saved(
        tmp_path, [",Inlet,,Outlet,", "Time,Temp,Flow,Temp,Flow", *rows("{t},{x},{n},{n},{x}")]
    )
    table = read_table(path)
    assert table.names == ("Inlet Temp", "Inlet Flow", "Outlet Temp", "Outlet Flow")
    assert_same_live(path, table)
    released = ("Temp", "Flow", "Temp_2", "Flow_2")
    assert read_table(path, ReadOptions(keep=released)).names == released


@pytest.mark.parametrize(
    ("zone", "given", "hours"),
    [("AEDT", None, 11), ("IST", "Asia/Kolkata", 5.5), ("CST", "America/Chicago", -6)],
)
def test_a_zones_abbreviation_is_known_or_asked_for(tmp_path, zone, given, hours):
    path = saved(tmp_path, [HEAD, *rows(STAMPED + f" {zone}" + ",{x},{n}")])
    if given:
        with pytest.raises(InputError, match=r"several meanings.*--timezone"):
            read_table(path)
    table = read_table(path, ReadOptions(timezone=given))
    assert table.times_s[0] == TIMES[0].timestamp() - 3600 * hours
    assert_same_live(path, table)


def test_a_set_of_flags_blanks_only_for_a_bad_one(tmp_path):
    lines = rows('{t},{x},"{{ok}}"')
    lines[5], lines[6] = lines[5].replace("ok", "alarm,stale"), lines[6].replace("ok", "alarm")
    table = read_table(path := saved(tmp_path, ["time,flow,Status", *lines]))
    assert np.flatnonzero(np.isnan(table.values)).tolist() == [5]
    assert_same_live(path, table)
    assert np.isnan(read_table(path, ReadOptions(bad_status=["alarm"])).values).sum() == 2


def test_sheets_are_joined_and_a_flawed_workbook_opens(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for tag, values in (("flow", FLOW), ("count", COUNTS)):
            pd.DataFrame({"Time": TIMES, "Value": values}).to_excel(
                book, sheet_name=tag, index=False
            )
    data = bytearray(path.read_bytes())
    data[zipfile.ZipFile(path).getinfo("_rels/.rels").header_offset + 10] ^= 1  # its time
    path.write_bytes(data)
    table = read_table(path)
    assert table.names == ("flow", "count") and (table.values == np.c_[FLOW, COUNTS]).all()
    assert read_table(path, ReadOptions(sheets="count")).values.shape == (80, 1)


def test_a_refusal_shows_the_lines_and_the_ways_out(tmp_path):
    lines = [HEAD, *rows()]
    lines[31] = "around noon,1,2"
    with pytest.raises(InputError, match=r"(?s)--time-format.* 32 \| around noon,1,2.*--first-row"):
        read_table(saved(tmp_path, lines))


def test_a_file_that_shows_only_a_gears_numbers_is_numbered_as_in_training(tmp_path):
    table = read_table(saved(tmp_path, ["time,gear", *(f"{t},{1 + t.hour % 2}" for t in TIMES)]))
    assert set(table.select(["gear"], {"gear": ("1", "2", "N", "R")}).ravel()) == {0, 1}


@pytest.mark.parametrize("folder", [V1 / "mixed", V2 / "model", V3 / "model", V4 / "model"])
def test_a_model_of_each_format_reads_its_dialect_live(tmp_path, folder):
    detector = Detector.load(folder)
    columns = mixed_plant(80) | dict(zip(FAN_CHANNELS, fan(80).T, strict=True))
    frame = pd.DataFrame({name: columns.get(name, FLOW) for name in detector.channels}).round(4)
    frame.set_index(TIMES.rename("time")).to_csv(path := tmp_path / "data", sep=";", decimal=",")
    values, times_s = as_arrays(list(rows_of(path, detector)), detector)
    np.testing.assert_array_equal(values, detector.inputs.values(frame))
    np.testing.assert_array_equal(times_s, read_table(path).times_s)


def test_the_runtime_scores_a_file_as_the_workstation_does(tmp_path, detector):
    from calad_runtime.cli.app import main

    (tmp_path / "in.csv").write_text(as_csv(faulty_pump(), clock_s(600)))
    paths = [
        V1 / "model",
        tmp_path / "in.csv",
        "-o",
        tmp_path / "out.csv",
        "--events",
        tmp_path / "events",
    ]
    assert not main(["score", *map(str, paths)])
    result = detector.score(faulty_pump(), clock_s(600))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").score, result.score, 1e-4)
    lines = (tmp_path / "events").read_text().splitlines()
    assert [json.loads(own)["start_row"] for own in lines] == [e.start_row for e in result.events]
    assert main(["score", *map(str, paths[:2]), "-o", str(paths[1])]) == 2


def test_the_real_files_that_were_misread():
    folder = shared("cases/misread")
    also = json.loads((folder / "also.json").read_text())
    for name, right in json.loads((folder / "expected.json").read_text()).items():
        table, right = read_table(folder / name), right | also.get(name, {})
        found = {
            "rows": len(table),
            "channels": len(table.names),
            "first": str(table.times_ns[0].astype("M8[ns]"))[:13],
            "names": list(table.names),
            "missing": np.isnan(table.values).sum(),
        }
        assert {key: found[key] for key in right} == right, name
