"""Clocks that jump, gateways that gather, and senders that change."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calad_runtime.sources.interface import Message
from calad_runtime.sources.rows import Rows
from servers import Replay, outlined, watched
from support import CHANNELS, PERIOD_S, clock_s, pump

YEAR_S = 365 * 86_400


def messages(values, times_s, **how):
    pairs = zip(values.tolist(), times_s.tolist(), strict=True)
    return [Message(dict(zip(CHANNELS, row, strict=True)), time_s, **how) for row, time_s in pairs]


@pytest.mark.parametrize("repeats_values", [False, True])
@pytest.mark.parametrize("years", [1, 30, -40])
def test_a_clock_that_jumps_and_comes_back_costs_no_row(detector, replay, years, repeats_values):
    values, times_s, events = replay
    times_s[160:200] += years * YEAR_S
    source = Replay(messages(values, times_s), is_network=True)
    source.repeats_values = repeats_values
    records = watched(detector, source)
    closed = [own for own in records if own["type"] == "alarm_closed"]
    assert outlined(closed) == events and closed[1]["start"].startswith("2023-11-14")
    kinds = {own["type"] for own in records}
    assert "clock_jump" in kinds and "late" not in kinds


@given(
    wild=st.dictionaries(st.integers(1, 19), st.sampled_from([-50 * YEAR_S, -3600, 50 * YEAR_S])),
    repeats_values=st.booleans(),
)
def test_a_lone_wild_time_is_counted_and_moves_no_other(detector, wild, repeats_values):
    times_s, rows = clock_s(100), Rows(detector, repeats_values=repeats_values, is_network=True)
    items = messages(pump(100), times_s)
    for place, offset_s in sorted(wild.items(), reverse=True):
        items.insert(5 * place, Message(items[0].values, float(times_s[5 * place] + offset_s)))
    found = [row.time_s for item in items for row in rows.add(item)]
    assert found == times_s.tolist() and rows.timeline.strays == len(wild)
    assert (rows.timeline.gaps.total, rows.timeline.jumps.total) == (0, 0)


@pytest.mark.parametrize(("batch_rows", "most_late"), [(3, 0), (12, 12)])
def test_a_gateway_that_gathers_its_changes_is_waited_for(
    detector, monkeypatch, batch_rows, most_late
):
    now_s, found = [0.0], []
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    rows = Rows(detector, repeats_values=True, is_network=True)
    items = messages(pump(120), clock_s(120), single=True)
    for first in range(0, 120, batch_rows):
        found += [
            row.time_s for item in items[first : first + batch_rows] for row in rows.add(item)
        ]
        for _ in range(batch_rows * PERIOD_S):
            now_s[0] += 1
            found += [row.time_s for row in rows.overdue()]
    assert set(found) == set(clock_s(120)) and len(found) <= 120 + most_late
    now_s[0] += 1000  # now nothing changes
    assert len(rows.overdue()) > 60


def test_a_renamed_sender_takes_over_and_a_first_stray_holds_nothing(detector):
    rows, found = Rows(detector, repeats_values=None, is_network=True), []
    stray = Message({"flow": 55}, single=True, origin="cmd")
    old, new = (messages(pump(40), clock_s(40), origin=name) for name in ("old", "new"))
    for item in [stray, *old[:20], *new[20:]]:
        try:
            found += [row.time_s for row in rows.add(item)]
        except ValueError as error:
            assert "'new' is skipped" in str(error)
    np.testing.assert_array_equal(found[1:], np.r_[clock_s(20), clock_s(40)[27:]])


@pytest.mark.parametrize("time_s", [1.8e16, -9e10, np.nan])
def test_a_time_that_is_no_date_is_skipped(detector, replay, time_s):
    values, times_s, events = replay
    items = messages(values[:5], np.full(5, time_s)) + messages(values, times_s)
    records = watched(detector, Replay(items, is_network=True))
    assert outlined(own for own in records if own["type"] == "alarm_closed") == events
    assert [own["total"] for own in records if own["type"] == "malformed"][-1] == 5
