import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calad_runtime import Detector, ModelError
from calad_runtime.model.files import load_arrays, save_arrays
from calad_runtime.model.onnx_file import seal
from support import V1, clock_s, faulty_pump, pump

ONNX = (V1 / "model" / "model.onnx").read_bytes()


def damage(data, place, flip):
    place = int(place * (len(data) - 1))
    return data[:place] + (bytes([data[place] ^ flip]) + data[place + 1 :] if flip else b"")


def test_version_1_files_still_give_their_results(model):
    expected = np.loadtxt(V1 / "scores.txt")
    np.testing.assert_allclose(
        Detector.load(model).score(faulty_pump()).score, expected, rtol=2e-3, atol=2e-3
    )
    stream = Detector.load(model).stream(V1 / "stream.state")  # saved in the middle of the fault
    result = stream.push(faulty_pump()[310:], clock_s(600)[310:])
    np.testing.assert_allclose(result.score, expected[310:], rtol=2e-3, atol=2e-3)
    assert [event.start_row for event in result.events] == [300]
    shutil.copy(V1 / "model.marks", model)
    marked = Detector.load(model)
    assert [mark.note for mark in marked.marks] == ["rinse"] and not marked.score(
        faulty_pump()
    ).events


@given(
    place=st.floats(0, 1),
    flip=st.integers(0, 255),
    name=st.sampled_from(["model/model.onnx", "stream.state", "model.marks"]),
)
def test_a_file_that_is_cut_short_or_altered_is_refused(tmp_path, place, flip, name):
    for stored in ("model/model.onnx", "stream.state", "model.marks"):
        data = (V1 / stored).read_bytes()
        (tmp_path / os.path.basename(stored)).write_bytes(
            damage(data, place, flip) if stored == name else data
        )
    with pytest.raises(ModelError, match="damaged"):
        Detector.load(tmp_path / "model.onnx", "cpu").stream(tmp_path / "stream.state")


@given(st.binary(max_size=200))
def test_junk_is_no_model(tmp_path, junk):
    (tmp_path / "junk.onnx").write_bytes(junk)
    with pytest.raises(ModelError):
        Detector.load(tmp_path / "junk.onnx")


def test_files_from_a_newer_release_ask_for_an_upgrade(detector, tmp_path):
    (tmp_path / "new.onnx").write_bytes(
        seal(ONNX.replace(b"format_version\x12\x011", b"format_version\x12\x019"))
    )
    with pytest.raises(ModelError, match="Upgrade"):
        Detector.load(tmp_path / "new.onnx")
    save_arrays(tmp_path / "state", "stream state", 9, {}, {})
    with pytest.raises(ModelError, match="Upgrade"):
        detector.stream(tmp_path / "state")


def test_state_of_another_model_or_another_group_is_refused(detector, tmp_path):
    header, arrays = load_arrays(V1 / "stream.state", "stream state", 1)
    save_arrays(tmp_path / "state", "stream state", 1, {**header, "model": "other"}, arrays)
    with pytest.raises(ModelError, match="another model"):
        detector.stream(tmp_path / "state")
    with pytest.raises(ModelError, match="3 stream"):
        detector.streams(3, V1 / "stream.state")


def test_a_kill_during_a_save_leaves_the_state_before(detector, tmp_path):
    state = shutil.copy(V1 / "stream.state", tmp_path)
    program = (
        "import os, sys; from calad_runtime import Detector\n"
        "os.fsync = lambda _: os._exit(9)\n"
        "Detector.load(sys.argv[1], 'cpu').stream().save(sys.argv[2])"
    )
    assert subprocess.run([sys.executable, "-c", program, V1 / "model", state]).returncode == 9
    assert detector.stream(state).rows == 310


def test_a_full_disk_leaves_the_state_before_and_no_litter(detector, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    state = shutil.copy(V1 / "stream.state", tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"stream\.state"):
        detector.stream().save(state)
    assert detector.stream(state).rows == 310 and os.listdir(tmp_path) == ["stream.state"]


def test_state_stays_the_same_size_however_long_the_stream(detector, tmp_path):
    stream, sizes = detector.stream(history_rows=500), []
    for round_ in range(4):
        stream.push(pump(1000, first=1000 * round_))
        stream.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert max(sizes) - min(sizes) < 1000


def test_the_runtime_loads_no_heavy_package_and_leaves_no_trace(tmp_path):
    program = (
        "import os, sys, numpy; from calad_runtime import Detector\n"
        "threads = lambda: len(os.listdir('/proc/self/task')) if sys.platform == 'linux' else 0\n"
        "before = dict(os.environ), threads()\n"
        "Detector.load(sys.argv[1], 'cpu').score(numpy.zeros((50, 4)))\n"
        "assert not {'torch', 'pandas', 'sklearn', 'onnx'} & set(sys.modules)\n"
        "assert before == (dict(os.environ), threads())"
    )
    environment = {
        k: v for k, v in os.environ.items() if k not in ("ORT_DISABLE_TELEMETRY", "XDG_CACHE_HOME")
    }
    subprocess.run(
        [sys.executable, "-c", program, V1 / "model"],
        check=True,
        cwd=tmp_path,
        env={**environment, "HOME": str(tmp_path)},
    )
    assert not os.listdir(tmp_path)
