"""The compiled engine against the Python reference, and what stands between them."""

import shutil
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from c_stream import (
    CStream,
    assert_as_python,
    assert_same,
    assert_same_events,
    in_python,
    irregular,
    troubled,
)
from calad_runtime import BackendError, Detector
from calad_runtime.model.onnx_file import read_model
from machine import V2, V3, fan, turbine
from support import compiled_core

MODELS = {2: (read_model(V2 / "model"), fan), 3: (read_model(V3 / "model"), turbine)}
ROWS = 3700


@pytest.fixture(autouse=True)
def _compiled():
    compiled_core()


def pair(model, **options):
    """Both get the same scores, so they must agree exactly on what follows from them."""
    return Detector(model, backend="native", **options), in_python(model, None, "native", **options)


@settings(max_examples=20, phases=[Phase.generate])  # to shrink would take minutes
@given(
    version=st.sampled_from([2, 3]),
    seed=st.integers(0, 999),
    timed=st.booleans(),
    cuts=st.lists(st.integers(400, ROWS), min_size=2, max_size=5),
    options=st.sampled_from(
        [{}, {}, {"sensitivity": 2}, {"false_alarms": 200}, {"threshold": 1.2}]
    ),
)
def test_the_engines_agree_and_take_each_others_state(
    tmp_path, version, seed, timed, cuts, options
):
    model, machine = MODELS[version]
    values, times_s = troubled(machine(ROWS, seed), seed), irregular(ROWS, seed) if timed else None
    clean = machine(ROWS, seed)
    for own in (values, clean):
        own[200:206, 5] += 2
    detectors = pair(model, **options)
    for own in detectors:
        own.mark_normal(clean[:300], rows=(190, 230))
    steady, moving, expected, found = detectors[1].stream(), detectors[0].stream(), [], []
    edges = sorted({0, *cuts, *range(cuts[0] - 20, cuts[0]), ROWS})
    for turn, (a, b) in enumerate(pairwise(edges), 1):
        rows = a if b == a + 1 else slice(a, b)
        given_now = values[rows], None if times_s is None else times_s[rows]
        expected.append(steady.push(*given_now))
        found.append(moving.push(*given_now))
        assert_same_events(moving.open_events, steady.open_events)
        if b in cuts[1:]:
            for event in (e for e in steady.open_events if e.kind == "condition"):
                steady.mark_normal(event)
                detectors[0].marks.accept(event)
        moving.save(tmp_path / "state")
        moving = detectors[turn % 2].stream(tmp_path / "state")
    assert_same(found, expected)
    assert (moving.late_rows, moving.repeated_rows) == (steady.late_rows, steady.repeated_rows)
    np.testing.assert_array_equal(moving.remembered()[0], steady.remembered()[0])
    assert any(result.opened for result in found)


@pytest.mark.parametrize("backend", ["native", "cpu"])
def test_many_streams_in_the_core_give_the_references_results(backend):
    model, machine = MODELS[3]
    machines = np.stack([troubled(machine(ROWS, seed), seed) for seed in range(3)])
    detectors = Detector(model, backend=backend), in_python(model, None, backend)
    found, expected = (own.streams(3).push(machines, irregular(ROWS, 1)) for own in detectors)
    assert_same([found], [expected])
    assert {event.stream for event in found.opened} == {0, 1, 2}


@settings(max_examples=8)
@given(seed=st.integers(0, 999), restart_row=st.integers(0, ROWS))
def test_c_takes_times_and_gives_pythons_messages(seed, restart_row):
    model, machine = MODELS[3]
    values, reference = troubled(machine(ROWS, seed), seed), pair(model)[1]
    assert_as_python(reference, model, values, restart_row, times_s=irregular(ROWS, seed))


def test_c_accepts_a_condition_and_remembers_that_in_a_padded_state():
    model, machine = MODELS[3]
    values = machine(9000, wear={"hum": lambda x: x + 0.5 + 1.5 * (np.arange(len(x)) > 4000)})
    first, second = CStream(model), CStream(model)
    assert first.push(values[:5000])[-1, 3] and first.accept_all() == [0]
    assert second.restore(np.r_[first.save(), np.full(4096, 255, np.uint8)]) == "no error"
    conditions = second.push(values[5000:])[:, 3]
    assert not conditions[16:2000].any() and conditions[2200:].all()


def test_undoing_a_mark_opens_its_condition_again(tmp_path):
    detector = Detector.load(shutil.copytree(V3 / "model", tmp_path / "model"))
    values, stream = turbine(7000, wear={"casing": lambda x: x + 3}), detector.stream()
    stream.push(values[:4000])
    mark = stream.mark_normal(next(e for e in stream.open_events if e.kind == "condition"))
    assert not stream.push(values[4000:5000]).condition[16:].any()
    detector.marks.remove(mark.id)
    assert stream.push(values[5000:]).condition[200:].all()


def test_a_backends_error_passes_through_the_core():
    detector = Detector(MODELS[3][0], backend="cpu")
    stream = detector.stream()
    detector.close()
    with pytest.raises(BackendError, match="closed"):
        stream.push(turbine(100))
