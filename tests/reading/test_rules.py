import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.reading import decoding
from calad_edge.data.reading.api import read_table
from calad_edge.data.reading.options import ReadOptions
from calad_runtime import InputError

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_bytes(
            text if isinstance(text, bytes) else text.replace("¶", "\n").encode()
        )
        return read_table(tmp_path / "data.csv", ReadOptions(**options))

    return read


def times(table):
    return [str(t) for t in table.times_ns.astype("M8[ns]").astype("M8[s]")]


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5,2¶3,4", ("channel_1", "channel_2"), [[1.5, 2], [3, 4]]),
        (
            ",¶1.5,2¶,¶3,4¶,¶",
            ("channel_1", "channel_2"),
            [[NAN, NAN], [1.5, 2], [NAN, NAN], [3, 4]][1:],
        ),
        ("0,1¶1.5,2.5¶3.5,4.5", ("channel_1", "channel_2"), [[1.5, 2.5], [3.5, 4.5]]),
        ("# a b¶ 1.5   2¶ 3  -4e1", ("a", "b"), [[1.5, 2], [3, -40]]),
        ("a b¶1,5 2,5¶3,5 4,5", ("a", "b"), [[1.5, 2.5], [3.5, 4.5]]),
        ("a;b¶1.234,5;1.000¶2,5;900", ("a", "b"), [[1234.5, 1000], [2.5, 900]]),
        ('a,b¶"1,234.5","2,000"¶2.5,3', ("a", "b"), [[1234.5, 2000], [2.5, 3]]),
        ("a,b¶(1.5),2.5-¶(2),3", ("a", "b"), [[-1.5, -2.5], [-2, 3]]),
        ("a,b¶45%,1.5 bar¶50%,2 bar", ("a", "b"), [[45, 1.5], [50, 2]]),
        ("a,b¶1,2¶a,b¶3,4¶Total,6", ("a", "b"), [[1, 2], [3, 4]]),
        ("a,b¶Bad Input,I/O Timeout¶1,2¶3,4", ("a", "b"), [[NAN, NAN], [1, 2], [3, 4]]),
        (
            "T,p¶20.1,1¶20.4,2¶20.2,3¶20.3,3",
            ("T", "p"),
            [[20.1, 1], [20.4, 2], [20.2, 3], [20.3, 3]],
        ),
        ("time,101,102¶2024-03-14,1,2¶2024-03-15,3,4", ("101", "102"), [[1, 2], [3, 4]]),
        ("a,a_quality¶1,Good¶2,Bad¶3,Uncertain", ("a",), [[1], [NAN], [NAN]]),
        (
            "time,tag,value,quality¶1,a,5,192¶1,b,6,0¶2,a,7,192¶2,b,8,192",
            ("a", "b"),
            [[5, NAN], [7, 8]],
        ),
        ("time,site,tag,value¶1,N,a,5¶1,S,a,6¶2,N,a,7¶2,S,a,8", ("N.a", "S.a"), [[5, 6], [7, 8]]),
        ("time,a,b¶2,3,¶1,1,2¶2,,4", ("a", "b"), [[1, 2], [3, 4]]),
    ],
)
def test_layouts(read, text, names, values):
    table = read(text)
    assert table.names == names
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("text", "option", "settled", "expected"),
    [
        (
            "time,a¶01/02/2024 08:00,1¶01/02/2024 09:00,2",
            "--date-order",
            {"date_order": "mdy"},
            "2024-01-02T09:00:00",
        ),
        ("time,a¶45365,1¶45366,2", "--time-unit", {"time_unit": "excel"}, "2024-03-15T00:00:00"),
        (
            "time\ta¶2024-03-14\t1,234¶2024-03-15\t2,345",
            "--decimal",
            {"decimal": ","},
            "2024-03-15T00:00:00",
        ),
        (
            "time,a¶"
            + "¶".join(
                f"2024-10-27 {t},{i}.5"
                for i, t in enumerate(["01:30", "02:00", "02:30", "02:00", "02:30"])
            ),
            "--timezone",
            {"timezone": "Europe/Berlin"},
            "2024-10-27T01:30:00",
        ),
    ],
)
def test_what_is_ambiguous_is_asked_and_the_option_settles_it(
    read, text, option, settled, expected
):
    with pytest.raises(InputError, match=option):
        read(text)
    table = read(text, **settled)
    assert times(table)[-1] == expected and len(table) == text.count("¶")


def test_a_late_row_decides_the_order_of_day_and_month(read, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 500)
    hours = pd.date_range("2016-07-04", periods=240, freq="h")
    table = read("DATETIME,L_T1,ATT_FLAG¶" + "¶".join(f"{t:%d/%m/%y %H},1.5,-999" for t in hours))
    assert (
        times(table)[0] == "2016-07-04T00:00:00"
        and table.names == ("L_T1",)
        and not table.labels.any()
    )


def test_date_and_clock_columns_join_and_clock_times_pass_midnight(read):
    assert times(read("Date,Time,a¶14.03.2024,11:59:00 PM,1¶15.03.2024,12:00:00 AM,2")) == [
        "2024-03-14T23:59:00",
        "2024-03-15T00:00:00",
    ]
    assert np.diff(read("time,a¶23:59:59,1¶00:00:01,2").times_ns).tolist() == [2 * 10**9]


def test_states_become_channels_and_an_unseen_state_gets_the_next_number(read):
    table = read("a,valve,mode¶1.5,ON,run¶2.5,off,idle¶3.5,Bad Input,Purge")
    assert table.states == {"valve": ("off", "ON"), "mode": ("idle", "Purge", "run")}
    np.testing.assert_array_equal(
        table.select(["mode", "valve"], {"mode": ("RUN", "idle")}), [[0, 1], [1, 0], [2, NAN]]
    )


def test_counters_and_labels_are_announced_and_can_be_kept(read):
    text = "n,a,anomaly,changepoint¶" + "¶".join(f"{i},1.5,{int(i == 3)},0" for i in range(30))
    table = read(text)
    assert table.names == ("a",) and list(np.flatnonzero(table.labels)) == [3]
    assert all(name in " ".join(table.warnings) for name in ("'n'", "'anomaly'", "'changepoint'"))
    assert read(text, keep=["n", "anomaly"]).names == ("n", "a", "anomaly")


def test_nothing_is_dropped_or_overruled_in_silence(read):
    table = read("time,a¶1,1.5¶2,about 2¶,3¶4,4¶4,5")
    np.testing.assert_array_equal(table.values, [[1.5], [NAN], [5]])
    assert all(
        part in " ".join(table.warnings) for part in ("'about 2'", "no time", "share their time")
    )


def test_numbers_in_an_unknown_form_are_not_taken_for_states_in_silence(read):
    assert "look like numbers" in read("a,b¶1,$1.50¶2,$2.50").warnings[0]


def test_one_stray_byte_does_not_spoil_utf_8(read):
    table = read("Temp °C,Größe,mode\n1.5,2,a\n2.5,3,b".encode() + b"\xff")
    assert table.names == ("Temp °C", "Größe", "mode") and "not valid UTF-8" in table.warnings[0]


def test_a_cyrillic_code_page_is_announced(read):
    table = read(
        "время;давление в насосе;температура подшипника\n2024-03-14;1,5;2\n".encode("cp1251"),
        encoding="cp1251",
    )
    assert table.names == ("давление в насосе", "температура подшипника")
    assert "--encoding" in read("time;Temp °C\n2024-03-14;1,5\n".encode("cp1252")).warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b¶", "no rows"),
        ("a,b¶1,2¶3,4,5¶6,7", "Line 3 has 3 cells"),
        ('a,b¶1,2¶3,"4¶5,6¶7,8¶', "quote"),
        ("time,a¶2024-03-14,1¶2024-03-15,1¶2024-13-45,2", "'2024-13-45'"),
        (
            "time,a¶"
            + "¶".join(f"2024-03-14 08:{i // 2:02},{i % 2 * 90 + i / 9}" for i in range(60)),
            "--by",
        ),
        ("a¶" + "1" * 2**21, "over 1 MiB"),
        (",".join(f"c{i}" for i in range(2001)) + "¶" + ",".join("1" * 2001), "limit is 2,000"),
        # Without the time in its header, or parallel workers would name this test differently.
        (gzip.compress(b"a,b\n" + b"1,2\n" * 999, mtime=0)[:-9], "cut short"),
        (b"PAR1 and no more", "damaged"),
        (b"\x93NUMPY\x01", "damaged"),
        (b"\x7fELF\x02\x01\x01\x00\x00", "no text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_pickles_and_packed_giants_are_refused(tmp_path):
    np.savez(tmp_path / "objects.npz", np.array([{}], object))
    with pytest.raises(InputError, match="pickle"):
        read_table(tmp_path / "objects.npz")
    with zipfile.ZipFile(tmp_path / "giant.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "x")
        archive.infolist()[0].file_size = 2**30
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(tmp_path / "giant.xlsx")


@settings(max_examples=400)
@given(
    st.lists(
        st.lists(
            st.sampled_from(
                [
                    "",
                    "1",
                    "2,5",
                    "-3.5",
                    "time",
                    "tag",
                    "value",
                    "label",
                    "ON",
                    "2024-03-14",
                    "08:00",
                    '"',
                    "#",
                    "Total",
                    "1e99",
                ]
            ),
            max_size=4,
        ),
        max_size=6,
    ),
    st.sampled_from(",;\t "),
)
def test_any_text_is_read_or_refused_and_never_crashes(read, rows, separator):
    try:
        table = read("¶".join(map(separator.join, rows)))
    except InputError as error:
        assert "damaged" not in str(error)
    else:
        assert table.values.shape == (len(table), len(table.names))
