"""Batches on the fake device give a stream's results, however they overlap."""

import threading
from ctypes import byref, c_float
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from c_stream import CStream, assert_same, irregular, troubled
from calad_runtime import BackendError, Detector, Profile
from calad_runtime.backends import choice
from calad_runtime.backends.native import Native, address, memory
from calad_runtime.backends.overlap import ahead
from calad_runtime.engines import structs
from calad_runtime.model.onnx_file import read_model
from machine import V3, turbine
from support import PERIOD_S, clock_s, compiled_core

MODEL = replace(read_model(V3 / "model"), profile=Profile(8, 32))


@pytest.fixture(autouse=True)
def _compiled():
    compiled_core()


def launches(trt):
    return [kind for kind, _ in trt._cuda.log if kind in ("compute", "graph")]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("lends", [True, False], ids=["tensorrt", "any other"])
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 999), cut=st.integers(1, 3600))
def test_a_pipeline_gives_a_streams_results_and_state(trt, threads, lends, seed, cut):
    values, times_s = troubled(turbine(3700, seed), seed), irregular(3700, seed)
    values[200:206, 5] += 2
    with Detector(MODEL, backend="tensorrt" if lends else "cpu", threads=threads) as gpu:
        gpu.scorer.backend.name = "tensorrt"
        results, remembered = [], []
        for detector in (gpu, Detector(MODEL, backend="native")):
            detector.mark_normal(values[:300], rows=(190, 230))
            stream = detector.stream()
            results.append([stream.push(values[s], times_s[s]) for s in np.s_[:cut, cut:]])
            remembered.append(stream.remembered()[0])
    assert_same(*results)
    np.testing.assert_array_equal(*remembered)


def test_the_host_fills_on_while_the_device_works(trt):
    with Detector(MODEL, backend="tensorrt") as gpu:
        trt._cuda.log.clear()
        gpu.score(turbine(2000))
        steps = [kind for kind, _ in trt._cuda.log if kind in ("compute", "wait")]
    assert steps[:8] == ["compute"] * 4 + ["wait", "compute"] * 2


def test_outages_bring_no_shape_that_the_self_test_has_not_run_and_few_calls(trt):
    pauses = np.random.default_rng(0).random(3000) < 1 / 30
    times_s = clock_s(3000) + 1000 * PERIOD_S * np.cumsum(pauses)
    with Detector(MODEL, backend="tensorrt") as gpu:
        tested = set(trt._shapes_run)
        trt._cuda.log.clear()
        gpu.score(turbine(3000), times_s)
        assert len(launches(trt)) < 25 < 90 < pauses.sum()
        for rows in (65, 70, 100, 131):
            gpu.streams(3).push(np.stack([turbine(rows)] * 3))
    assert trt._shapes_run == tested and len(tested) <= 12


def test_machines_of_any_length_share_a_batch(trt):
    machines = [troubled(turbine(3700, 1), 1), turbine(1)[:0], *(turbine(60, n) for n in range(20))]
    times_s = [irregular(3700, 1), *[None] * 21]
    native = Detector(MODEL, backend="native")
    with Detector(MODEL, backend="tensorrt", threads=2) as gpu:
        found = gpu.score_each(machines, times_s)
        trt._cuda.log.clear()
        gpu.score_each(machines[2:])
        gpu.streams(8).push(np.stack([own[0] for own in machines[2:10]]))
        assert len(launches(trt)) == 20 * 2 / 8 + 1
    assert_same(found, native.score_each(machines, times_s))
    assert_same(found[:1], [native.score(machines[0], times_s[0])])


@pytest.mark.parametrize("threads", [1, 2])
def test_a_failure_in_the_middle_ends_all_threads_and_the_next_call_works(trt, threads):
    with Detector(MODEL, backend="tensorrt", threads=threads) as gpu:
        before, trt._launch_fails = threading.active_count(), True
        with pytest.raises(BackendError, match="illegal memory access"):
            gpu.score(turbine(2000))
        trt._launch_fails = False
        assert threading.active_count() == before and gpu.score(turbine(2000)).score[-1] > 0


def test_auto_takes_a_gpu_only_for_large_input(trt, monkeypatch):
    monkeypatch.setattr(choice, "LEAST_GPU_CELLS", 90_000)
    for small in ({"live": True}, {"rows": 9000}):
        assert Detector.load(V3 / "model", **small).backend == "native" and not trt._builds
    with Detector(MODEL, rows=10_000) as auto:
        trt._cuda.log.clear()
        (stream := auto.stream()).push(turbine(500))
        stream.push(turbine(1)[0])
        assert auto.backend == "tensorrt" and not launches(trt)
        stream.push(turbine(5000))
        assert launches(trt)


def test_a_c_program_can_score_with_a_backend_of_its_own():
    own, values, backend = CStream(MODEL), turbine(500), Native(MODEL)
    channels, score = values.shape[1], np.empty(500, np.float32)

    def view(place, *shape):
        return np.ctypeslib.as_array((c_float * np.prod(shape)).from_address(place)).reshape(shape)

    def scorer(_, series, streams, windows, scores, each):
        outputs = backend.run(view(series, streams, windows + MODEL.spec.window - 1, channels))
        view(scores, streams, windows)[:] = outputs.score
        view(each, streams, windows, channels)[:] = outputs.contribution
        return 0

    work = memory(own.calls.calad_work_bytes(backend.core.model, 1, 96))
    helpers = structs.Helpers(
        score=structs.Score(scorer), work=address(work), work_bytes=work.nbytes, windows=96
    )
    rows = structs.Rows(500, address(values), score=address(score))
    assert not own.calls.calad_push_rows(byref(own.stream), 1, byref(rows), byref(helpers))
    np.testing.assert_allclose(score, Detector(MODEL).score(values).score, 2e-3, 2e-3)


@given(length=st.integers(0, 20), count=st.integers(1, 4), in_thread=st.booleans())
def test_work_ahead_keeps_its_order_and_its_distance(length, count, in_thread):
    made = []
    items = (made.append(own) or own for own in range(length))
    for place, item in enumerate(ahead(items, count, in_thread=in_thread)):
        assert item == place and len(made) <= place + count
    assert made == list(range(length))
