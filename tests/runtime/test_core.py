import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from c_stream import CStream, assert_as_python, in_python, troubled
from calad_runtime import BackendError, Detector
from calad_runtime.backends import native
from calad_runtime.cli.app import main
from calad_runtime.model.onnx_file import read_model
from machine import V2, V3, fan, turbine
from support import V1, clock_s, compiled_core

MODEL = read_model(V2 / "model")


@pytest.fixture(autouse=True)
def _compiled():
    compiled_core()


@settings(max_examples=15)
@given(
    seed=st.integers(0, 999),
    restart_row=st.integers(0, 3000),
    kernel=st.sampled_from([None, "avx2", "sse2", "portable"]),
    options=st.sampled_from([{}, {"sensitivity": 2}, {"false_alarms": 200}, {"threshold": 1.2}]),
)
def test_c_gives_pythons_scores_labels_and_events(seed, restart_row, kernel, options):
    assume(CStream(MODEL, kernel).has_kernel)
    values = troubled(fan(3000, seed), seed)
    assert assert_as_python(
        in_python(MODEL, **options), MODEL, values, restart_row, kernel, **options
    ).events


@pytest.mark.parametrize("threads", [1, 3])
def test_the_native_backend_gives_the_references_results_and_shares_its_states(threads, tmp_path):
    values = troubled(fan(6000), 3)
    reference = in_python(MODEL)
    fast = Detector(MODEL, backend="native", threads=threads)
    expected = reference.score(values)
    for first, second in ((fast, reference), (reference, fast)):
        stream = first.stream()
        before = stream.push(values[:3333])
        stream.save(tmp_path / "state")
        after = second.stream(tmp_path / "state").push(values[3333:])
        for field in ("score", "contribution", "label", "condition"):
            found = np.concatenate([getattr(before, field), getattr(after, field)])
            np.testing.assert_allclose(found, getattr(expected, field), 3e-3, 3e-3)


@given(place=st.floats(0, 1), flip=st.integers(0, 255))
def test_a_damaged_model_or_state_is_refused(place, flip):
    def damaged(data):
        at = int(place * (len(data) - 1))
        return (
            data[: at + 1][:-1] + (bytes([data[at] ^ flip]) + data[at + 1 :] if flip else b"")
            or b"x"
        )

    with pytest.raises(BackendError, match=r"damaged|newer"):
        native.Core(dataclasses.replace(MODEL, native=damaged(MODEL.native)))
    stream = CStream(MODEL)
    stream.push(fan(100))
    state = stream.save()
    assert stream.restore(np.frombuffer(damaged(state.tobytes()), np.uint8).copy()) != "no error"
    np.testing.assert_array_equal(stream.save(), state)


def test_a_stored_c_state_resumes_and_bad_options_are_refused():
    stream = CStream(MODEL)
    assert stream.restore(np.fromfile(V2 / "core.state", np.uint8)) == "no error"
    values = fan(6000, wear={"flow": lambda x: 0.85 * x})
    found = stream.push(values[4000:])
    np.testing.assert_allclose(found[:, 0], in_python(MODEL).score(values).score[4000:], 3e-3, 3e-3)
    assert found[:, 3].all() and [event[:1] for event in stream.open_events()] == [(3055,)]
    later, values = (
        CStream(read_model(V3 / "model")),
        turbine(6000, wear={"casing": lambda x: x + 3}),
    )
    assert later.restore(np.fromfile(V3 / "core.state", np.uint8)) == "no error"
    assert later.push(values[4000:4100], clock_s(4100)[4000:])[:, 3].all()
    assert CStream(MODEL, sensitivity=-1).status and CStream(MODEL, threshold=np.nan).status


def test_auto_prefers_the_core_and_says_why_it_cannot_serve(monkeypatch, capsys, tmp_path):
    assert Detector.load(V2 / "model").backend == "native"
    assert "format 2" in Detector.load(V1 / "model").passed_over["native"]
    monkeypatch.setattr(native, "LIBRARY", tmp_path / "absent")
    monkeypatch.setattr(native, "load_library", native.load_library.__wrapped__)
    assert Detector.load(V2 / "model").backend == "cpu"
    assert main(["verify", str(V2 / "model")]) == 0 and "C compiler" in capsys.readouterr().out


def test_a_core_that_fails_the_self_test_is_not_used():
    wrong = dataclasses.replace(MODEL.self_test, expected=MODEL.self_test.expected * 1.1)
    with pytest.raises(BackendError, match="self-test"):
        Detector(dataclasses.replace(MODEL, self_test=wrong), backend="native")
