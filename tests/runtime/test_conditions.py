import json
import shutil
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c_stream import in_python
from calad_runtime import Detector, InputError
from calad_runtime.cli.app import main
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.model.onnx_file import read_model
from machine import ONSET, V2, fan
from support import PERIOD_S, V1, clock_s, compiled_core

ROWS = 9000


@pytest.fixture(scope="module", params=["cpu", "native"])
def backend(request):
    if request.param == "native":
        compiled_core()
    return request.param


@pytest.fixture(scope="module")
def watcher(backend):
    return (
        in_python(read_model(V2 / "model"))
        if backend == "cpu"
        else Detector.load(V2 / "model", backend)
    )


def conditions(result):
    return [event for event in result.events if event.kind == "condition"]


def sketch(events):
    return sorted((e.start_row, e.end_row, e.kind, e.channels, e.cause) for e in events)


def test_a_healthy_machine_is_quiet(watcher):
    result = watcher.score(fan(40_000, seed=5))
    assert len(result.events) <= 1 and not result.condition.any()


@pytest.mark.parametrize(
    ("channel", "change", "cause", "within_rows"),
    [
        ("flow", lambda x: 0.9 * x, "deviation", 100),
        ("casing", lambda x: x + 3, "deviation", 100),
        ("power", lambda x: x * (1 + np.arange(len(x)) / 30_000), "deviation", 3000),
        ("hum", lambda x: 0 * x + x[0], "frozen", 100),
        ("hum", lambda x: 3 + 4 * (x - 3), "rough", 100),
        ("hum", lambda x: x + np.arange(len(x)) / 2000, "range", 3000),
    ],
)
def test_a_lasting_fault_is_one_condition_on_its_channel(
    watcher, channel, change, cause, within_rows
):
    result = watcher.score(fan(ROWS, wear={channel: change}))
    (event,) = conditions(result)
    assert (event.channels, event.cause, event.is_open) == ((channel,), cause, True)
    assert ONSET <= event.start_row <= ONSET + within_rows and event.end_row == ROWS - 1
    assert (
        result.condition[event.start_row :].all() and not result.condition[: event.start_row].any()
    )


def test_a_condition_gives_measured_against_expected_and_closes_when_the_channel_returns(watcher):
    values = fan(ROWS, wear={"casing": lambda x: x + 5 * (np.arange(len(x)) < 2000)})
    (event,) = conditions(watcher.score(values[: ONSET + 1900]))
    assert event.measured - event.expected == pytest.approx(5, abs=0.3)
    assert event.message.startswith("casing is ") and " above the expected " in event.message
    (event,) = conditions(watcher.score(values))
    assert not event.is_open and ONSET + 2000 < event.end_row < ONSET + 3500


def test_a_condition_stays_open_through_a_long_stop_and_a_gap(watcher):
    times_s = clock_s(12_000) + 1e6 * (np.arange(12_000) > 10_000)
    values = fan(12_000, wear={"flow": lambda x: 0.85 * x}, stop=slice(4500, 9000))
    (event,) = conditions(watcher.score(values, times_s))
    assert event.is_open and event.start_row < ONSET + 100


def test_a_second_fault_during_a_condition_still_alarms(watcher):
    late = lambda x: x + 4 * (np.arange(len(x)) > 3000)  # noqa: E731
    values = fan(ROWS, wear={"flow": lambda x: 0.85 * x, "casing": late})
    values[8000:8005, 5] += 3
    result = watcher.score(values)
    assert [event.channels[0] for event in conditions(result)] == ["flow", "casing"]
    assert result.label[8001]


def test_a_machine_that_runs_while_off_is_a_condition(watcher):
    (event,) = conditions(
        watcher.score(fan(ROWS, wear={"on": lambda x: x * (np.arange(len(x)) > 500)}))
    )
    assert "on" not in event.channels and event.start_row < ONSET + 100 and not event.is_open


def test_an_anomaly_starts_and_ends_with_its_cause(watcher):
    values = fan(4000)
    values[3200:3206, 5] += 1.5
    (event,) = watcher.score(values).events
    assert (event.kind, event.channels[0], event.start_row) == ("anomaly", "hum", 3200)
    assert 3205 <= event.end_row <= 3205 + 8


def test_a_start_after_a_stop_is_scored_at_once(watcher):
    values, times_s = fan(3000), clock_s(3000) + 1e5 * (np.arange(3000) >= 1000)
    values[2000:2200] = np.nan
    score = watcher.score(values, times_s).score
    assert np.isnan(score[: watcher.window - 1]).all() and np.isnan(score[2100])
    assert not np.isnan(score[watcher.window : 2000]).any() and not np.isnan(score[2200:]).any()


def test_a_spike_between_two_ticks_is_not_lost(watcher):
    values = fan(1000).repeat(5, axis=0)
    values[2501, 5] += 3
    (event,) = watcher.score(values, clock_s(1) + PERIOD_S / 5 * np.arange(5000)).events
    assert event.channels[0] == "hum" and 2501 <= event.start_row <= 2506


@given(st.lists(st.integers(1, 59), unique=True, max_size=8), st.integers(0, 99))
def test_spikes_between_ticks_are_the_plain_loops(cuts, seed):
    values, times_s = np.random.default_rng(seed).normal(size=60), np.arange(60) / 3
    expected, before = [values[0]], 0
    for row in range(2, 60, 3):
        low, high = sorted(values[[before, row]])
        between = values[before + 1 : row + 1]
        spike = max(between, key=lambda x: max(low - x, x - high))
        expected.append(spike if not low <= spike <= high else values[row])
        before = row
    clock, edges = Clock(1, [10], 1.0, 8, keeps_spikes=True), [0, *sorted(cuts), 60]
    found = [
        clock.advance(values[None, a:b, None], times_s[a:b]).values for a, b in pairwise(edges)
    ]
    assert np.concatenate(found, axis=1).ravel().tolist() == expected


def untidy(seed):
    random = np.random.default_rng(seed)
    values = fan(
        5000,
        seed,
        wear={
            "flow": lambda x: x * (0.8 + 0.2 * (np.arange(len(x)) > 700)),
            "hum": lambda x: x + 0.8,
        },
    )
    values[random.random(values.shape) < 0.02] = np.nan
    values[1000:1100, random.integers(6)] = values[3400:3450] = np.nan
    steps = random.choice([1, 0, 0.3, 3, -2, 100], 5000, p=[0.97, 0.01, 0.01, 0.005, 0.004, 0.001])
    return values, clock_s(1) + PERIOD_S * np.cumsum(steps)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 99),
    timed=st.booleans(),
    cuts=st.lists(st.integers(0, 5000), max_size=8),
    singles=st.integers(2900, 3600),
)
def test_any_cut_and_any_restart_give_the_results_of_score(
    watcher, tmp_path, seed, timed, cuts, singles
):
    values, times_s = untidy(seed)
    whole, stream, results = watcher.score(values, times_s if timed else None), watcher.stream(), []
    for a, b in pairwise(sorted([0, *cuts, *range(singles, singles + 40), 5000])):
        results.append(stream.push(values[a:b], times_s[a:b] if timed else None))
        if b in cuts or b == singles + 7:
            stream.save(tmp_path / "state")
            stream = watcher.stream(tmp_path / "state")
    for field in ("score", "threshold", "label", "condition", "drift", "stale"):
        joined = np.concatenate([getattr(result, field) for result in results])
        np.testing.assert_allclose(joined * 1.0, getattr(whole, field) * 1.0, 2e-3, 2e-3)
    events = [*(event for result in results for event in result.events), *stream.open_events]
    assert conditions(whole) and sketch(events) == sketch(whole.events)


def test_a_group_gives_what_each_machine_gives_alone(watcher):
    machines = np.stack([untidy(seed)[0] for seed in range(3)])
    machines[1, 2000:2100] = np.nan
    together = watcher.streams(3).push(machines)
    for number, values in enumerate(machines):
        alone = watcher.score(values)
        np.testing.assert_array_equal(together.condition[number], alone.condition)
        np.testing.assert_array_equal(together.label[number], alone.label)


def test_a_mark_accepts_a_condition_until_it_grows(tmp_path, backend):
    detector = Detector.load(shutil.copytree(V2 / "model", tmp_path / "model"), backend)
    values = fan(ROWS, wear={"casing": lambda x: x + 3 + 5 * (np.arange(len(x)) > 4000)})
    stream = detector.stream()
    (event,) = [e for e in stream.push(values[:5000]).opened if e.kind == "condition"]
    stream.save(tmp_path / "state")
    assert (
        main(
            [
                "mark",
                str(tmp_path / "model"),
                "--state",
                str(tmp_path / "state"),
                "--condition",
                "CASING",
            ]
        )
        == 0
    )
    detector.marks.refresh()
    later = stream.push(values[5000:])
    assert [closed.start_row for closed in conditions(later)] == [event.start_row]
    assert later.marked[20:2000].all() and not later.condition[20:2000].any()
    assert later.condition[2200:].all()


def test_the_budget_changes_without_retraining():
    loose, usual, strict = (Detector.load(V2 / "model", false_alarms=n) for n in (3000, None, 0.01))
    assert loose.rule.base < usual.rule.base < strict.rule.base
    assert Detector.load(V2 / "model", false_alarms=0.5).rule.base == pytest.approx(usual.rule.base)
    month_rows = 30 * 86_400 / PERIOD_S
    per_month = (
        len(
            Detector.load(V2 / "model", threshold="fixed", false_alarms=300)
            .score(fan(30_000))
            .events
        )
        * month_rows
        / 30_000
    )
    assert 100 < per_month < 600
    for model, budget, message in ((V1, 1, "no false-alarm budget"), (V2, 0, "Choose")):
        with pytest.raises(InputError, match=message):
            Detector.load(model / "model", false_alarms=budget)


def test_version_2_files_still_give_their_results(tmp_path, backend):
    model = shutil.copytree(V2 / "model", tmp_path / "model")
    values = fan(6000, wear={"flow": lambda x: 0.85 * x})
    expected = json.loads((V2 / "results.json").read_text())
    result = Detector.load(model, backend).stream(V2 / "stream.state").push(values[4000:])
    np.testing.assert_allclose(result.score[::50], expected["score"], 2e-3, 2e-3)
    assert result.condition.all()
    shutil.copy(V2 / "model.marks", model)
    assert not conditions(Detector.load(model, backend).score(values))
