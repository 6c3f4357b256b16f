"""The rule for conditions on a model of today's format, in both engines."""

import numpy as np
import pytest

from c_stream import in_python
from calad_runtime import Detector, Event
from calad_runtime.engines.rule import MOST_LEARNT
from calad_runtime.model.onnx_file import read_model
from machine import ONSET, V3, turbine
from support import PERIOD_S, clock_s, compiled_core

MODEL = read_model(V3 / "model")


@pytest.fixture(scope="module", params=["python", "compiled"])
def watcher(request):
    if request.param == "python":
        return in_python(MODEL)
    compiled_core()
    return Detector(MODEL, backend="native")


def conditions(result):
    return [event for event in result.events if event.kind == "condition"]


def during(first, rows, size):
    return lambda x: x + size * ((np.arange(len(x)) - first) // rows == 0)


def test_angles_pass_north_and_counters_wrap_or_reset_without_an_event(watcher):
    values = turbine(9000, seed=4)
    values[:, 8] = (values[:, 8] + 3900) % 4096
    values[7000:, 8] -= values[7000, 8]
    assert (np.diff(values[:, 8]) < 0).sum() == 2 and watcher.score(values).events == ()


def test_an_angles_offset_is_told_as_the_short_way_round(watcher):
    values = turbine(7000)
    values[ONSET:, 7] = (values[ONSET:, 7] + 20) % 360
    (event,) = conditions(watcher.score(values))
    assert event.is_open and set(event.channels) == {"wind_dir", "yaw_dir"}
    assert abs(event.measured - event.expected) == pytest.approx(20, abs=1)
    assert 0 <= event.expected < 360


def test_a_gap_alone_is_no_event(watcher):
    values, times_s, is_kept = turbine(6000, seed=3), clock_s(6000), np.ones(6000, bool)
    for place, rows in enumerate((5, 9, 12, 30, 60, 200)):
        is_kept[1000 + 700 * place :][:rows] = False
    result = watcher.score(values[is_kept], times_s[is_kept])
    assert result.events == () and not np.isnan(result.score[watcher.window :]).any()


def test_a_channel_that_stays_dead_is_a_condition_and_a_dead_machine_is_none(watcher):
    values = turbine(5000)
    values[2000:2400] = values[ONSET:, 4] = np.nan
    (event,) = watcher.score(values).events
    assert (event.cause, event.channels, event.is_open) == ("dead", ("casing",), True)
    assert event.message == "casing has no values, while other channels do"


def test_one_fault_is_one_incident_and_ends_soon_after_it(watcher):
    wear = {"hum": during(0, 300, 2), "casing": during(3000, 300, 12)}
    events = sorted(watcher.score(turbine(8000, wear=wear)).events, key=lambda e: e.start_row)
    assert {(e.incident, e.channels[0]) for e in events} == {(1, "hum"), (2, "casing")}
    assert {event.kind for event in events[:2]} == {"anomaly", "condition"}
    assert max(event.end_row for event in events[:2]) < ONSET + 300 + 150


def test_a_repeated_fault_never_trains_it_deaf(watcher):
    again = lambda x: x + 1.0 * (np.arange(len(x)) % 1000 < 200)  # noqa: E731
    found = conditions(watcher.score(turbine(ONSET + 12_000, wear={"hum": again})))
    assert [event.channels[0] for event in found] == ["hum"] * 12
    assert {round(event.learnt, 6) for event in found} == {1}  # a gross fault teaches nothing


def test_a_strong_anomaly_that_keeps_returning_always_alarms(watcher):
    values, spikes = turbine(6000), range(ONSET, 4200, 100)
    values[spikes, 2] += 80
    assert watcher.score(values).label[spikes].all()


def test_a_brief_second_fault_is_told_under_its_own_name(watcher):
    values = turbine(6000, wear={"hum": lambda x: x + 6})
    values[5000:5012, 2] += 25 * (-1) ** np.arange(12)
    later = [event for event in watcher.score(values).events if event.start_row >= 5000]
    assert [(event.kind, event.channels[0]) for event in later] == [("anomaly", "power")]


def test_limits_learn_from_small_passing_changes_unless_they_are_fixed():
    values = turbine(
        ONSET + 12_000, wear={"hum": lambda x: x + 0.1 * (np.arange(len(x)) % 1000 < 200)}
    )
    learning, fixed = (
        conditions(Detector(MODEL, threshold=t).score(values)) for t in ("auto", "fixed")
    )
    assert 2 * len(learning) <= len(fixed) >= 8
    assert {round(event.learnt, 6) for event in fixed} == {1}
    assert max(event.learnt for event in learning) <= MOST_LEARNT


def test_slow_wear_is_not_learnt_away():
    wear = {"casing": lambda x: x + np.arange(len(x)) / 100_000}
    result = Detector(MODEL).score(turbine(250_000, wear=wear))
    assert result.condition[-50_000:].all() and conditions(result)[-1].channels[0] == "casing"


def test_a_stop_is_told_as_a_stop():
    rows = dict.fromkeys(("start_row", "end_row", "peak_row"), 0)
    times = dict.fromkeys(("start_s", "end_s", "peak_s"))
    event = Event(
        **rows | times, peak_score=2, threshold=1, channels=("power",), kind="condition",
        cause="deviation", measured=-0.3, expected=1136.0,
    )  # fmt: skip
    assert event.message == "power has stopped or dropped out: it reads 0, where 1136 is expected"


def test_version_3_files_still_give_their_results(watcher, tmp_path):
    values, times_s = turbine(6000, wear={"casing": lambda x: x + 3}), clock_s(6000)
    result = watcher.stream(V3 / "stream.state").push(values[4000:], times_s[4000:])
    np.testing.assert_allclose(result.score[::50], np.loadtxt(V3 / "scores.txt"), 2e-3, 2e-3)
    assert result.condition.all() and MODEL.spec.period_s == PERIOD_S
    assert not conditions(Detector(MODEL, V3 / "model.onnx").score(values))  # with its marks
