import csv
import gzip
import io
import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.reading import decoding
from calad_edge.data.reading.api import read_blocks, read_table
from dialects import TIME_FORMS
from support import shared

START = datetime(2024, 3, 14, 11, 58)
NAMES = st.lists(
    st.sampled_from(["flow", "Temp °C", "a;b", "x,y", 'say "hi"', "tank/1/level", "=cmd()"]),
    min_size=1,
    max_size=4,
    unique=True,
)


def frame_of(names, seed, rows=12):
    random = np.random.default_rng(seed)
    values = (
        random.normal(size=(rows, len(names))) * 10.0 ** random.integers(-1, 6, len(names))
    ).round(4)
    values[1:][random.random((rows - 1, len(names))) < 0.1] = np.nan
    return pd.DataFrame(
        values, columns=names, index=pd.date_range(START, periods=rows, freq="min", name="time")
    )


def assert_is(table, frame):
    assert table.names == tuple(frame.columns)
    np.testing.assert_array_equal(table.values, frame.to_numpy())
    np.testing.assert_array_equal(table.times_ns, frame.index.as_unit("ns").asi8)


@settings(max_examples=300)
@given(
    names=NAMES,
    seed=st.integers(0, 99),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    form=st.sampled_from(TIME_FORMS),
    missing=st.sampled_from(["", "NaN", "Bad Input", "#N/A"]),
    habits=st.sets(
        st.sampled_from(
            [
                "quotes",
                "title",
                "units",
                "trailing",
                "short",
                "newest first",
                "gzip",
                "total",
                "long",
                "blank",
            ]
        )
    ),
)
def test_a_table_in_any_dialect_reads_back(
    tmp_path, names, seed, marks, encoding, line_end, form, missing, habits
):
    frame, (separator, decimal) = frame_of(names, seed), marks
    header = ["Time", *names]
    rows = [
        [
            form(t.to_pydatetime()),
            *(missing if np.isnan(v) else repr(v).replace(".", decimal) for v in own.tolist()),
        ]
        for t, own in frame.iterrows()
    ]
    if "newest first" in habits:
        rows.reverse()
    if "long" in habits:
        header = ["Time", "Tag", "Value"]
        rows = [
            [row[0], name, cell] for row in rows for name, cell in zip(names, row[1:], strict=True)
        ]
    elif "units" in habits:
        rows.insert(0, ["", *["m3/h"] * len(names)])
    if "short" in habits:
        rows = [row[:-1] if row[-1] == "" else row for row in rows]
    rows = [
        header,
        *rows[:5],
        *[[]] * ("blank" in habits),
        *rows[5:],
        *[["Total", "12"]] * ("total" in habits),
    ]
    text = io.StringIO("", newline="")
    writer = csv.writer(
        text,
        delimiter=separator,
        lineterminator=line_end,
        quoting=csv.QUOTE_ALL if "quotes" in habits else csv.QUOTE_MINIMAL,
    )
    writer.writerows([["Pump house export"], ["Created", "2024-04-01"], []] * ("title" in habits))
    writer.writerows(row + [""] * ("trailing" in habits) for row in rows)
    data = text.getvalue().encode(encoding)
    (tmp_path / "data").write_bytes(gzip.compress(data) if "gzip" in habits else data)
    assert_is(read_table(tmp_path / "data"), frame)


@given(
    names=NAMES,
    seed=st.integers(0, 99),
    kind=st.sampled_from(["xlsx", "parquet", "npz", "jsonl", "frame", "folder", "by tag"]),
)
def test_a_table_in_any_format_reads_back(tmp_path_factory, names, seed, kind):
    frame = frame_of([name.strip("=") for name in names], seed)
    folder = tmp_path_factory.mktemp("formats")
    source = folder / f"data.{kind}"
    if kind == "xlsx":
        frame.to_excel(source, startrow=2)
    elif kind == "parquet":
        frame.to_parquet(source)
    elif kind == "npz":
        np.savez(source, time=frame.index.to_numpy(), **frame)
    elif kind == "jsonl":
        source.write_text(
            "\n".join(json.dumps({"time": str(t), **row.dropna()}) for t, row in frame.iterrows())
        )
    else:
        parts = [frame[5:], frame[:5]] if kind == "folder" else [frame[[name]] for name in frame]
        for number, part in enumerate(parts):
            part.to_csv(folder / f"{number}.csv")
        source = {"frame": frame, "folder": folder, "by tag": f"{folder}/*.csv"}[kind]
    assert_is(read_table(source), frame)


def test_blocks_give_the_rows_of_the_whole_table(tmp_path, monkeypatch):
    frame = frame_of(["a", "b"], 0, rows=400)
    pd.concat([frame[["a"]], frame[["b"]]]).sort_index(kind="stable").to_csv(
        tmp_path / "packets.csv"
    )
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    blocks = list(read_blocks(tmp_path / "packets.csv"))
    assert len(blocks) > 5
    np.testing.assert_array_equal(
        np.concatenate([block.values for block in blocks]), frame.to_numpy()
    )


@pytest.mark.parametrize("folder", ["", "gaps"])
def test_every_reference_export_reads_to_its_clean_table(cli, folder):
    exports = shared("reference/exports") / folder
    clean = pd.read_csv(exports / "clean.csv")
    for path in exports.glob("*.*"):
        pd.testing.assert_frame_equal(
            pd.read_csv(io.StringIO(cli("inspect", path, "-o", "-").out)), clean, obj=path.name
        )
