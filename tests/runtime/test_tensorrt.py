"""Our calls to TensorRT and CUDA, against the fake device."""

import gc
import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fake_gpu
from calad_runtime import BackendError, Detector, Profile, verify
from calad_runtime.backends import engine, onnx_runtime
from calad_runtime.backends.cuda import require_driver
from calad_runtime.cli import main
from support import ROOT, faulty_pump, pump, shared

SMALL = Profile(streams=4, windows=16)


@pytest.fixture
def trt(monkeypatch):
    cuda = fake_gpu.Cuda()
    module = fake_gpu.TensorRT(cuda)
    monkeypatch.setitem(sys.modules, "tensorrt", module)
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", cuda)
    yield module
    gc.collect()
    assert not (cuda.device or cuda.pinned or cuda.streams or module._alive), "something leaked"


@pytest.fixture
def no_gpu():
    try:
        require_driver()
    except BackendError:
        return
    pytest.skip("this machine has a GPU")


def load(model, backend="tensorrt", profile=SMALL):
    return Detector.load(model, backend, profile=profile)


def test_it_gives_the_cpus_results_for_inputs_beyond_the_profile(trt, model, detector):
    machines = np.stack([pump(70, seed) for seed in range(9)])
    with load(model, "auto") as gpu:
        assert gpu.backend == "tensorrt"
        allocations = trt._cuda.allocations
        result, batch = gpu.score(faulty_pump()), gpu.streams(9).push(machines)
        assert trt._cuda.allocations == allocations
    assert not trt._cuda.device and not trt._alive
    np.testing.assert_allclose(result.score, detector.score(faulty_pump()).score, atol=1e-3)
    np.testing.assert_allclose(batch.score, detector.streams(9).push(machines).score, atol=1e-3)
    with pytest.raises(BackendError, match="closed"):
        gpu.score(pump(50))


def test_threads_share_one_engine(trt, model, detector):
    series = [pump(300, seed) for seed in range(6)]
    with load(model) as gpu, ThreadPoolExecutor(6) as pool:
        found = [result.score for result in pool.map(gpu.score, series)]
    np.testing.assert_allclose(
        found, [detector.score(values).score for values in series], atol=1e-3
    )


def test_an_engine_is_built_once_and_again_when_stale_or_damaged(trt, model):
    def builds(profile=SMALL):
        before = trt._builds
        load(model, profile=profile).close()
        return trt._builds - before

    assert (builds(), builds()) == (1, 0)
    (cached,) = model.glob("*.engine")
    cached.write_bytes(cached.read_bytes()[:-9])
    assert (builds(), builds(), builds(Profile(2, 8))) == (1, 0, 1)
    trt.__version__ = "11.4.0"
    assert builds() == 1
    trt._cuda.name = b"Another GPU"
    assert (builds(), builds()) == (1, 0)


def test_two_starts_at_once_leave_a_usable_cache(trt, model):
    with ThreadPoolExecutor(2) as pool:
        for started in list(pool.map(load, [model, model])):
            started.close()
    before = trt._builds
    load(model).close()
    assert trt._builds == before


def test_a_read_only_folder_costs_only_the_cache(trt, model, monkeypatch):
    def refuse(path, data):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(engine, "write_bytes", refuse)
    with pytest.warns(UserWarning, match="cannot be cached"), load(model) as gpu:
        assert gpu.score(faulty_pump()).events


@pytest.mark.parametrize("streams", [1, SMALL.streams])
def test_an_engine_that_is_wrong_at_one_shape_is_never_used_or_kept(trt, model, no_gpu, streams):
    trt._wrong_at_streams = streams
    with pytest.raises(BackendError, match="wrong results"):
        load(model)
    auto = load(model, "auto")
    assert auto.backend == "cpu" and "self-test" in auto.passed_over["tensorrt"]
    assert not list(model.glob("*.engine"))


def test_out_of_memory_names_the_fix(trt, model):
    trt._cuda.free_bytes = 3000
    with pytest.raises(BackendError, match=r"out of memory.*--max-streams"):
        load(model)


def test_a_failed_launch_gives_its_reason_and_the_next_call_works(trt, model):
    with load(model) as gpu:
        trt._launch_fails = True
        with pytest.raises(BackendError, match=r"could not launch.*illegal memory access"):
            gpu.score(pump(50))
        trt._launch_fails, trt._cuda.fails_on_sync = False, True
        with pytest.raises(BackendError, match="cudaErrorLaunchFailure"):
            gpu.score(pump(50))
        trt._cuda.fails_on_sync = False
        assert gpu.score(faulty_pump()).events


def test_the_fake_rejects_what_a_device_would(trt, model):
    with load(model) as gpu:
        backend = gpu.scorer.backend
        with pytest.raises(BackendError, match="could not take shape"):
            backend.run(np.zeros((SMALL.streams + 1, 40, 4), np.float32))
        with pytest.raises(AssertionError, match="no input shape"):
            backend._objects[-1].execute_async_v3(1)
        backend._objects[-1].set_input_shape("series", (1, 40, 4))
        backend._buffers["score"].free()
        with pytest.raises(AssertionError, match="was freed"):
            backend._objects[-1].execute_async_v3(1)


def test_every_name_that_we_call_is_in_all_four_versions(trt, model):
    versions = json.loads(shared("reference/tensorrt-api.json").read_text())
    load(model).close()
    source = "".join(path.read_text() for path in ROOT.glob("*/calad_*/**/*.py"))
    on_errors = {
        ("OnnxParser", name) for name in re.findall(r"\bparser\.(get_\w+|num_\w+)", source)
    }
    members = {(kind, name) for kind, name in trt._used if kind != "TensorRT"} | on_errors
    assert len(versions) == 4 and len(members) >= 20
    for version in versions.values():
        assert [
            (kind, name) for kind, name in members if name not in version["classes"][kind]
        ] == []
    # That file lists classes only. These two have been in the module since TensorRT 8.
    assert {name for kind, name in trt._used if kind == "TensorRT"} - set(version["classes"]) == {
        "ILogger",
        "nptype",
    }


@pytest.mark.parametrize("backend", ["cuda", "tensorrt"])
def test_a_named_backend_never_falls_back(model, no_gpu, backend):
    with pytest.raises(BackendError, match=r"driver|not installed"):
        Detector.load(model, backend)


@pytest.mark.filterwarnings("ignore")
def test_onnx_runtimes_own_silent_fallback_is_caught(model, no_gpu, monkeypatch):
    monkeypatch.setattr(onnx_runtime, "require_driver", lambda: 13000)
    with pytest.raises(BackendError, match="CUDA"):
        Detector.load(model, "cuda")


def test_verify_reports_each_backend(model, no_gpu, capsys):
    assert main(["verify", str(model)]) == 0
    out = capsys.readouterr().out
    assert (
        "GPU: none" in out
        and "tensorrt: not usable" in out
        and re.search(r"cpu: within .* windows/s", out)
    )


def test_verify_finds_two_onnx_runtimes_and_an_old_driver(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        verify,
        "_version",
        {"onnxruntime": "1.20", "onnxruntime-gpu": "1.20", "cuda-bindings": "13.0"}.get,
    )
    monkeypatch.setattr(verify, "require_driver", lambda: 12020)
    assert main(["verify"]) == 1
    out = capsys.readouterr().out
    assert (
        "overwrite each other" in out
        and "driver is too old" in out
        and "cuda-bindings==12.*" in out
    )
