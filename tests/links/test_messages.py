"""The same rows give the same events, however a file or a sender writes them."""

import csv
import io
import json
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_edge.data.reading.api import read_table
from calad_runtime import InputError
from calad_runtime.sources.lines import LineParser
from calad_runtime.sources.payloads import Payloads
from dialects import TIME_FORMS
from servers import Replay, outlined, watched
from support import CHANNELS, outline


def events_of(detector, source):
    return outlined(own for own in watched(detector, source) if own["type"] == "alarm_closed")


@settings(max_examples=120)
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    form=st.sampled_from(TIME_FORMS),
    missing=st.sampled_from(["", "NaN", "Bad Input", "#N/A"]),
    habits=st.sets(st.sampled_from(["quotes", "title", "units", "trailing", "long", "quality"])),
)
@pytest.mark.slow
def test_watch_and_score_agree_in_any_dialect(
    detector, replay, tmp_path, marks, encoding, line_end, form, missing, habits
):
    values, (separator, decimal) = replay[0].round(4), marks
    values[200:203, 1] = np.nan
    times_s = replay[1] - replay[1][0] % 60
    stamps = [datetime.fromtimestamp(own, UTC).replace(tzinfo=None) for own in times_s]
    if form(stamps[0]) == form(stamps[1]):
        form = TIME_FORMS[0]  # it has no seconds
    cells = [
        [missing if np.isnan(own) else repr(own).replace(".", decimal) for own in row]
        for row in values.tolist()
    ]
    rows = [["Time", *CHANNELS], *([form(t), *own] for t, own in zip(stamps, cells, strict=True))]
    if "long" in habits:
        rows = [["Time", "Tag", "Value"]] + [
            [stamp, *pair] for stamp, *own in rows[1:] for pair in zip(CHANNELS, own, strict=True)
        ]
    else:
        if "quality" in habits:
            rows = [[*row, "Good"] for row in rows]
            rows[0][-1], rows[251][-1], rows[251][1] = "flow_quality", "Bad", "900"
        rows[1:1] = [["", "m³/h", "bar", "l", "-"]] * ("units" in habits)
    text = io.StringIO("", newline="")
    quoting = csv.QUOTE_ALL if "quotes" in habits else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([["Pump house export"], []] * ("title" in habits))
    writer.writerows(row + [""] * ("trailing" in habits) for row in rows)
    (tmp_path / "data").write_bytes(data := text.getvalue().encode(encoding))

    table = read_table(tmp_path / "data")
    parser = LineParser(Payloads(CHANNELS, table.reading))
    items = [item for line in data.splitlines() for item in parser.items(line)]
    recorded = outline(detector.score(table.select(CHANNELS, {}), table.times_s).events)
    assert events_of(detector, Replay(items)) == recorded and len(recorded) >= 2


def on_change(ms, named, before):
    return [(k, {"value": v, "time": ms}) for k, v in named.items() if before.get(k) != v]


def with_a_bad_reading(ms, named, before):
    is_bad = ms % 2_500_000 == 0
    return [
        (k, {"v": 900 if is_bad and k == "flow" else v, "q": not (is_bad and k == "flow"), "t": ms})
        for k, v in named.items()
    ]


SENDERS = {
    "nested": lambda ms, named, _: [("up", {"ts": ms, "count": 1, "object": {"pump": named}})],
    "tags": lambda ms, named, _: [
        ("gate", {"values": [{"id": f"Line.{k}", "v": v, "t": ms} for k, v in named.items()]})
    ],
    "a logger lags": lambda ms, named, _: [
        ("a", {"time": ms, "flow": named["flow"], "mode": named["mode"]}),
        ("b", {"time": ms - 50, "pressure": named["pressure"], "counter": named["counter"]}),
    ],
    "on change": on_change,
    "one channel or several": lambda ms, named, _: [
        ("up", {"time": ms, **{name: named[name] for name in part}})
        for part in ([CHANNELS], [CHANNELS[:1], CHANNELS[1:]])[ms // 10_000 % 2]
    ],
    "quality": with_a_bad_reading,
}


@pytest.mark.parametrize("sender", SENDERS)
def test_any_sender_gives_the_events_of_score(detector, replay, sender):
    (values, times_s, events), payloads, items, before = replay, Payloads(CHANNELS), [], {}
    for time_s, row in zip(times_s, values.tolist(), strict=True):
        named = dict(zip(CHANNELS, row, strict=True))
        for topic, payload in SENDERS[sender](int(time_s * 1000), named, before):
            items += payloads.messages(payload, f"pump/{topic}")
        before = named
    assert events_of(detector, Replay(items, is_network=True)) == events


def test_a_source_without_one_readable_row_is_an_error(detector):
    parser = LineParser(CHANNELS)
    with pytest.raises(InputError, match="Nothing in the source can be read"):
        events_of(detector, Replay(parser.items(json.dumps({"other": 1}).encode())))
