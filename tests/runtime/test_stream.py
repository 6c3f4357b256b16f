import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calad_runtime import Detector, InputError
from support import (
    CHANNELS,
    PERIOD_S,
    V1,
    WINDOW,
    clock_s,
    faulty_pump,
    outline,
    pump,
)


def untidy(seed, rows=420):
    """Holes, infinities, a dead channel, and times that skip, repeat, step back and pause."""
    random, values = np.random.default_rng(seed), faulty_pump(rows, seed)
    values[random.random(values.shape) < 0.03] = random.choice([np.nan, np.inf])
    values[100:130, random.integers(4)] = np.nan
    steps = random.choice([1, 0, 0.3, 3, -2, 100], rows, p=[0.9, 0.03, 0.03, 0.02, 0.015, 0.005])
    return values, clock_s(1) + PERIOD_S * np.cumsum(steps)


def assert_same(results, whole):
    for field in ("score", "threshold", "contribution"):
        joined = np.concatenate([getattr(r, field) for r in results])
        np.testing.assert_allclose(joined, getattr(whole, field), rtol=1e-3, atol=1e-3)
    for field in ("label", "status", "stale", "drift"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(r, field) for r in results]), getattr(whole, field)
        )


@given(
    seed=st.integers(0, 99),
    timed=st.booleans(),
    cuts=st.lists(st.integers(0, 420), max_size=12),
    singles=st.integers(0, 380),
)
def test_any_cut_into_pushes_gives_the_results_of_score(detector, seed, timed, cuts, singles):
    values, times_s = untidy(seed)
    whole, stream = detector.score(values, times_s if timed else None), detector.stream()
    edges = sorted([0, *cuts, *range(singles, singles + 40), len(values)])
    results = [
        stream.push(values[a:b], times_s[a:b] if timed else None) for a, b in pairwise(edges)
    ]
    assert_same(results, whole)
    assert outline([*(e for r in results for e in r.events), *stream.open_events]) == outline(
        whole.events
    )


@given(seed=st.integers(0, 99), cut=st.integers(0, 420))
def test_a_saved_stream_resumes_with_the_same_results(detector, tmp_path, seed, cut):
    values, times_s = untidy(seed)
    before = detector.stream()
    first = before.push(values[:cut], times_s[:cut])
    before.save(tmp_path / "state")
    after = detector.stream(tmp_path / "state")
    second, whole = after.push(values[cut:], times_s[cut:]), detector.score(values, times_s)
    assert_same([first, second], whole)
    assert outline(first.events + second.events + after.open_events) == outline(whole.events)


def test_warm_up_has_no_score_and_no_alarm(detector):
    result = detector.score(pump(100) + 1000)
    assert np.isnan(result.score[: WINDOW - 1]).all() and not result.label[: WINDOW - 1].any()
    assert list(result.status[WINDOW - 2 : WINDOW]) == ["warming_up", "good"]


def test_a_score_depends_on_its_window_alone(detector):
    values = pump(4000)
    np.testing.assert_allclose(
        detector.score(values[3500:]).score[WINDOW:],
        detector.score(values).score[3500 + WINDOW :],
        atol=1e-3,
    )


def test_a_fault_is_one_event_that_blames_its_channel(detector):
    times_s = clock_s(600)
    result = detector.score(faulty_pump(), times_s)
    (event,) = result.events
    assert (event.start_row, event.start_s, event.channels[0]) == (300, times_s[300], "pressure")
    assert 329 <= event.end_row < 330 + WINDOW and not event.is_open
    assert event.peak_score == np.nanmax(result.score) == result.score[event.peak_row]
    assert not result.contribution[:, CHANNELS.index("mode")].any()


def test_an_event_is_announced_at_its_first_row(detector):
    stream = detector.stream()
    assert [i for i, row in enumerate(faulty_pump(400)) if stream.push(row).opened] == [300]


def test_mappings_words_and_datetimes_mean_the_same_as_arrays(detector):
    values, times_s, stream = pump(60), clock_s(60), detector.stream()
    for (flow, pressure, counter, mode), time_s in zip(values, times_s, strict=True):
        row = {
            "MODE ": ("idle", "RUN")[int(mode)],
            "pressure": str(pressure),
            "flow": flow,
            "counter": counter,
            "other": "x",
        }
        result = stream.push(row, datetime.fromtimestamp(time_s, timezone.utc))
    assert result.score[0] == pytest.approx(detector.score(values).score[-1], abs=1e-4)


def test_a_silent_channel_is_held_then_stale_then_back(detector):
    values, hold = pump(300), detector.spec.channels[0].hold_rows
    values[100:150, 0] = np.nan
    result = detector.score(values)
    assert list(np.flatnonzero(result.status == "degraded")) == list(
        range(100 + hold, 150 + WINDOW - 1)
    )
    assert (
        result.stale[130].tolist() == [True, False, False, False]
        and result.contribution[130, 0] == 0
    )
    assert not result.label[140:].any()
    np.testing.assert_allclose(result.score[200:], detector.score(pump(300)).score[200:], atol=1e-3)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf, 1e300, -1e38])
def test_no_value_poisons_later_scores(detector, poison):
    values = pump(200)
    values[80] = poison
    score = detector.score(values).score
    assert np.isfinite(score[WINDOW:]).all()
    np.testing.assert_allclose(
        score[81 + WINDOW :], detector.score(pump(200)).score[81 + WINDOW :], atol=1e-3
    )


def test_a_long_gap_restarts_the_window_and_a_short_one_does_not(detector):
    times_s = clock_s(300)
    times_s[100:] += 3 * PERIOD_S
    times_s[200:] += 100 * PERIOD_S
    warming = np.flatnonzero(detector.score(pump(300), times_s).status == "warming_up")
    assert list(warming) == [*range(WINDOW - 1), *range(200, 200 + WINDOW - 1)]


def test_late_and_repeated_rows_are_counted_and_repeat_the_last_result(detector):
    stream, times_s = detector.stream(), clock_s(51)
    last = stream.push(pump(50), times_s[:50]).score[-1]
    assert stream.push(pump(1)[0], times_s[49]).score[0] == last
    assert stream.push(pump(1)[0] + 99, times_s[3]).score[0] == last
    assert (stream.late_rows, stream.repeated_rows) == (1, 1)
    assert stream.push(pump(51)[50], times_s[50]).score[0] < 1.5


def test_one_time_far_in_the_future_does_not_stop_the_stream(detector):
    times_s = clock_s(300)
    times_s[100] += 1e8
    assert detector.score(pump(300), times_s).status[-1] == "good"


def test_a_slower_channel_is_held_on_the_models_clock(detector):
    sparse, held = pump(200), pump(200)
    sparse[1::2, 1], held[1::2, 1] = np.nan, held[::2, 1]
    np.testing.assert_array_equal(
        detector.score(sparse, clock_s(200)).score, detector.score(held).score
    )


def test_a_counter_keeps_its_precision_however_far_it_runs(detector):
    values = pump(400)
    values[300:, 2] += np.arange(100) * 0.5  # it counts twice as fast
    near, far = detector.score(values), detector.score(values + np.array([0, 0, 3e9, 0]))
    np.testing.assert_allclose(far.score, near.score, rtol=0.02, atol=0.02)
    assert [event.channels[0] for event in far.events] == ["counter"]


def test_many_streams_give_what_each_gives_alone(detector, tmp_path):
    machines = np.stack([untidy(seed)[0] for seed in range(5)])
    machines[2, :200] = np.nan
    group = detector.streams(5)
    ticks = [group.push(machines[:, row]) for row in range(310)]
    group.save(tmp_path / "state")
    rest = detector.streams(5, tmp_path / "state").push(machines[:, 310:])
    for number, values in enumerate(machines):
        alone = detector.score(values)
        np.testing.assert_allclose(
            np.r_[[t.score[number] for t in ticks], rest.score[number]],
            alone.score,
            rtol=1e-3,
            atol=1e-3,
        )
        np.testing.assert_array_equal(
            np.r_[[t.label[number] for t in ticks], rest.label[number]], alone.label
        )
    assert {event.stream for event in rest.events} == set(range(5))


def test_threads_share_a_detector_and_it_starts_none(detector, capfd):
    threads, series = threading.active_count(), [pump(900, seed) for seed in range(6)]
    alone = [Detector.load(V1 / "model").score(values).score for values in series]
    assert threading.active_count() == threads and capfd.readouterr() == ("", "")
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_allclose(
            [r.score for r in pool.map(detector.score, series)], alone, atol=1e-3
        )
    np.testing.assert_allclose(
        Detector.load(V1 / "model", "cpu", threads=2).score(series[0]).score, alone[0], atol=1e-3
    )


def test_results_and_inputs_belong_to_the_caller(detector):
    values, stream = faulty_pump(), detector.stream()
    values[50, 0] = np.nan
    kept = values.copy()
    first = stream.push(values[:310])
    first.score[:], first.label[:] = -1, 0
    np.testing.assert_array_equal(stream.push(values[310:]).label, detector.score(kept).label[310:])
    np.testing.assert_array_equal(values, kept)


@pytest.mark.parametrize(
    ("values", "time", "message"),
    [
        (np.zeros(3), None, "4 channels"),
        ({"nothing": 1}, None, "is a channel"),
        ({"flow": "fast"}, None, "'fast' is not a number"),
        (np.zeros(4), 1.7e12, "not milliseconds"),
        (np.zeros(4), np.nan, "valid time"),
        (np.zeros((2, 4)), 5.0, "each of the 2 rows"),
        (np.zeros((2, 2, 4)), None, "detector.streams"),
    ],
)
def test_a_bad_push_is_refused_and_changes_nothing(detector, values, time, message):
    stream = detector.stream()
    with pytest.raises(InputError, match=message):
        stream.push(values, time)
    assert stream.rows == 0


def test_too_few_rows_are_refused(detector):
    with pytest.raises(InputError, match="Too few rows"):
        detector.score(pump(5))
