"""Stored telemetry and backlogs: late rows are scored in their place."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calad_runtime import Detector
from calad_runtime.site.watch import Watch
from calad_runtime.sources.interface import Message
from machine import ONSET, TURBINE_CHANNELS, V3, turbine
from servers import Replay, connected, outlined, send_rows, watched
from support import CHANNELS, as_csv, clock_s


def messages(values, times_s, order, names=CHANNELS):
    return [Message(dict(zip(names, values[i], strict=True)), float(times_s[i])) for i in order]


def in_passes(rows, length):
    """Each has a live frame, then what was stored since the pass before, then a live frame."""
    return np.arange(rows).reshape(-1, length)[:, [-2, *range(length - 2), -1]].ravel()


def slowly(detector, bursts, monkeypatch, repeats_values=False):
    """Long after each other, so that each burst has been scored when the next comes."""
    now_s = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now_s[0])
    source = Replay([], is_network=True)
    source.repeats_values = repeats_values
    watch = Watch(detector, source, (lines := []).append, silent_after_s=1e9)
    for burst in bursts:
        for item in burst:
            watch.inbox.put(item)
        for _ in range(2):
            watch.step()
            now_s[0] += 6
    watch.finish()
    return watch, lines


def of_type(lines, kind):
    return [own for own in lines if own["type"] == kind]


@settings(max_examples=15)
@given(length=st.sampled_from([3, 6, 14, 30, 70, 210]), is_network=st.booleans())
def test_passes_give_the_events_of_the_rows_in_time_order(detector, replay, length, is_network):
    values, times_s, events = replay
    source = Replay(messages(values, times_s, in_passes(420, length)), is_network=is_network)
    source.repeats_values = False
    lines = watched(detector, source)
    assert outlined(of_type(lines, "alarm_closed")) == events
    assert len(of_type(lines, "alarm_opened")) == 2
    assert not of_type(lines, "late") and not of_type(lines, "clock_jump")


@pytest.mark.parametrize("backwards", [False, True])
def test_a_backlog_long_after_live_rows_is_scored_and_nothing_is_told_twice(
    detector, replay, monkeypatch, backwards
):
    values, times_s, events = replay
    stored = [range(60, 110), range(110, 150), range(150, 200)][:: -1 if backwards else 1]
    orders = [range(60), range(200, 380), *stored[:1], [*stored[1], *stored[2]], range(380, 420)]
    bursts = [messages(values, times_s, own) for own in orders]
    watch, lines = slowly(detector, bursts, monkeypatch)
    opened, closed = (of_type(lines, f"alarm_{kind}") for kind in ("opened", "closed"))
    assert [own["channels"][0] for own in opened] == ["pressure", "flow"]  # the live one at once
    assert sorted(own["id"] for own in closed) == sorted(own["id"] for own in opened)
    watch.save()
    stored = watch.journal.track.recorder.read(lambda own: own.incidents())
    assert sorted(outlined(own.lead for own in stored)) == events
    np.testing.assert_array_equal(watch.journal.track.rows_from(0).times_s, times_s)
    assert watch.metrics()["filled_rows_total"] == 140


def test_an_open_condition_keeps_its_id_through_a_backlog(monkeypatch):
    detector, rows = Detector.load(V3 / "model"), ONSET + 1500
    values, times_s = turbine(rows, wear={"casing": lambda x: x + 3}), clock_s(rows)
    orders = range(ONSET - 200), range(ONSET + 400, rows), range(ONSET - 200, ONSET + 400)
    bursts = [messages(values, times_s, own, TURBINE_CHANNELS) for own in orders]
    _, lines = slowly(detector, bursts, monkeypatch)
    (wanted,) = (own for own in detector.score(values, times_s).events if own.cause)
    (opened,), (last,) = (
        [own for own in of_type(lines, kind) if own["kind"] == "condition"]
        for kind in ("alarm_opened", "alarm_still_open")
    )
    assert last["id"] == opened["id"] and last["start_row"] == wanted.start_row


def test_a_dump_that_repeats_the_live_rows_is_no_jump_of_the_clock(detector, replay, monkeypatch):
    values, times_s, events = replay
    orders = range(80), range(200, 280), range(280), range(280, 420)
    watch, lines = slowly(detector, [messages(values, times_s, own) for own in orders], monkeypatch)
    assert outlined(of_type(lines, "alarm_closed")) == events and watch.stream.rows == 420


def test_stored_changes_take_the_values_that_stood_before_them(detector, replay, monkeypatch):
    values, times_s, _ = replay
    stored = [Message({"flow": values[i, 0]}, float(times_s[i]), True) for i in range(60, 200)]
    live = [messages(values, times_s, own) for own in (range(60), range(200, 220))]
    watch, _ = slowly(detector, [*live, stored], monkeypatch, repeats_values=True)
    watch.save()
    recorded = watch.journal.track.rows_from(0).values
    np.testing.assert_array_equal(recorded[:, 0], values[:220, 0])
    assert (recorded[60:200, 1:] == values[59, 1:]).all()


def test_passes_on_standard_input_need_no_option(watch, replay):
    values, times_s, events = replay
    order = in_passes(420, 30)
    (watching := watch("-")).process.communicate(as_csv(values[order], times_s[order]).encode())
    assert watching.events(2) == events


def test_a_backlog_is_placed_after_a_kill(broker, watch, replay, tmp_path):
    values, times_s, events = replay
    server = broker()
    command = f"mqtt://127.0.0.1:{server.port}/pump", "--record", tmp_path / "site.db"
    (watching := watch(*command)).wait_for("connected")
    with connected(server.port) as client:
        live = np.r_[:60, 200:250]
        send_rows(client, "pump", values[live], times_s[live])
        watching.wait_for_metric("rows_total 110")
        watching.wait_for("gap")
        watching.process.kill()
        watching = watch(*command)
        for rows in (slice(60, 200), slice(250, 420)):
            send_rows(client, "pump", values[rows], times_s[rows])
    assert watching.events(2) == events
