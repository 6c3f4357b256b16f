"""Named faults, what the engineer knows, and the time to a limit, in both engines."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c_stream import CStream, assert_as_python, in_python, troubled
from calad_runtime import Detector, InputError
from calad_runtime.engines.trend import outlook_of
from calad_runtime.model.onnx_file import read_model
from machine import FAN_CHANNELS, ONSET, V4, fan
from support import clock_s, compiled_core

MODEL = read_model(V4 / "model")  # trained with the machine.toml beside it
BLOCKED = {"flow": lambda x: 0.7 * x}
RUBBING = {"power": lambda x: 1.4 * x, "hum": lambda x: x + 1}
CASING = FAN_CHANNELS.index("casing")


@pytest.fixture(params=["python", "compiled"])
def watcher(request):
    if request.param == "python":
        return in_python(MODEL)
    compiled_core()
    return Detector(MODEL, backend="native")


def name(detector, wear, text, advice=""):
    rows = (ONSET + 100, ONSET + 600)
    return detector.name_fault(fan(4000, wear=wear), rows=rows, name=text, advice=advice)


def conditions(detector, wear, seed=5):
    events = detector.score(fan(4500, seed, wear=wear)).events
    return [event for event in events if event.kind == "condition"]


def test_a_named_fault_is_recognised_and_another_gets_no_name(watcher):
    (before,) = conditions(watcher, BLOCKED)
    name(watcher, BLOCKED, "blocked inlet", "Clean the mesh.")
    (event,) = conditions(watcher, BLOCKED)
    assert event.known_as == "blocked inlet" and event.likeness > 0.8
    assert event.message.index("blocked inlet") < 15 and "Clean the mesh." in event.message
    assert (event.start_row, event.priority) == (before.start_row, before.priority)
    strangers = conditions(watcher, RUBBING)
    assert strangers and not any(own.known_as for own in strangers)


@pytest.mark.parametrize("seed", range(5, 10))
def test_a_fault_is_recognised_at_another_load(watcher, seed):
    leak = {"flow": lambda x: x - 9}
    watcher.name_fault(fan(4000, wear=leak), rows=(ONSET, ONSET + 110), name="leak")
    events = watcher.score(fan(ONSET + 120, seed, wear=leak)).events
    assert [event.known_as for event in events] == ["leak"]


def test_naming_the_same_rows_again_corrects_the_name(watcher):
    name(watcher, BLOCKED, "leak")
    name(watcher, RUBBING, "rubbing")
    name(watcher, BLOCKED, "blocked inlet")
    assert [conditions(watcher, own)[0].known_as for own in (BLOCKED, RUBBING)] == [
        "blocked inlet",
        "rubbing",
    ]
    with pytest.raises(InputError, match="longer stretch"):
        watcher.name_fault(fan(4000), rows=(ONSET, ONSET + 3), name="too short")


def test_a_hard_limit_is_urgent_has_the_engineers_words_and_is_never_accepted(watcher):
    values = fan(4500, wear={"casing": lambda x: 0 * x + 75 + 0.1 * np.sin(np.arange(len(x)))})
    stream = watcher.stream()
    stream.push(values)
    (event,) = [own for own in stream.open_events if own.kind == "condition"]
    assert (event.cause, event.priority, event.unit) == ("limit", "high", "°C")
    assert event.message.startswith("Fan casing") and "70" in event.message
    with pytest.raises(InputError, match="hard limit"):
        stream.mark_normal(event)


@pytest.mark.parametrize(
    ("channel", "change", "matters"),
    [("casing", 6, True), ("casing", -6, False), ("flow", 8, True), ("flow", 2.4, False)],
)
def test_only_the_side_and_the_size_that_matter_open_a_condition(watcher, channel, change, matters):
    found = conditions(watcher, {channel: lambda x: x + change})
    assert any(own.channels[0] == channel for own in found) == matters


def test_a_stream_says_whether_its_machine_is_stopped_or_its_rows_are_slower(watcher):
    stream, values = watcher.stream(), fan(4000, stop=slice(3500, None))
    stream.push(values[:3400], clock_s(4000)[:3400])
    assert (stream.is_stopped, stream.is_slower, stream.slower_ticks) == (False, False, 0)
    stream.push(values[3400::4], clock_s(4000)[3400::4])
    assert stream.is_stopped and stream.is_slower and stream.slower_ticks > 100


def test_a_stopped_machine_opens_no_condition(watcher):
    values = fan(5000, stop=slice(3600, 5000))
    values[3700:, FAN_CHANNELS.index("power")] += 5
    assert not watcher.score(values).condition.any()


@settings(max_examples=8)
@given(seed=st.integers(0, 999), restart_row=st.integers(0, 3000))
def test_c_applies_the_knowledge_as_python_does(seed, restart_row):
    compiled_core()
    values = troubled(fan(3700, seed), seed)
    assert assert_as_python(in_python(MODEL), MODEL, values, restart_row, None).events


@settings(max_examples=20)
@given(seed=st.integers(0, 999), days=st.floats(110, 180))
def test_steady_wear_gets_a_range_that_holds_the_truth_and_noise_gets_none(seed, days):
    times, noise = np.arange(0, 100, 0.25), np.random.default_rng(seed).normal(size=400)
    way = 70 - MODEL.spec.channels[CASING].centre
    outlook = outlook_of(MODEL.spec, CASING, times, way * times / days + noise)
    assert outlook.earliest < days < outlook.latest and outlook.limit == 70
    step = way / 2 * (times > 30)
    assert not any(outlook_of(MODEL.spec, CASING, times, own + noise) for own in (0, step))


def test_what_format_4_stored_opens(tmp_path):
    values, folder = fan(6000, wear=BLOCKED), shutil.copytree(V4 / "model", tmp_path / "model")
    shutil.copy(V4 / "model.marks", folder)
    result = (detector := Detector.load(folder)).score(values)
    np.testing.assert_allclose(result.score[100::100], np.loadtxt(V4 / "scores.txt"), 2e-3, 2e-3)
    assert result.events[-1].known_as == "blocked inlet"
    stream = detector.stream(V4 / "stream.state")
    assert stream.push(values[4000:], clock_s(6000)[4000:]).condition.all()
    compiled_core()
    assert CStream(MODEL).restore(np.fromfile(V4 / "core.state", np.uint8)) == "no error"
