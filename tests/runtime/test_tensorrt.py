"""Our calls to TensorRT and CUDA, against the fake device."""

import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from calad_runtime import BackendError, Detector, Profile
from calad_runtime.backends import engine, onnx_runtime
from calad_runtime.backends.cuda import require_driver
from calad_runtime.cli import shared as commands
from calad_runtime.cli import speed, verify
from calad_runtime.cli.app import main
from calad_runtime.model.memory import needed_bytes
from calad_runtime.model.onnx_file import read_model
from support import ROOT, faulty_pump, outline, pump, shared

SMALL = Profile(streams=4, windows=16)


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
def test_an_engine_that_is_wrong_at_one_shape_is_never_used_or_kept(
    trt, model, no_gpu, streams, monkeypatch
):
    monkeypatch.setattr(verify, "read_model", lambda path: replace(read_model(path), profile=SMALL))
    trt._wrong_at_streams = streams
    if streams != SMALL.streams:  # then the engine of one fixed shape is right
        with pytest.warns(UserWarning, match="one fixed shape"), load(model):
            assert trt._builds == 2
        return
    with pytest.raises(BackendError, match="wrong results"):
        load(model)
    auto = load(model, "auto")
    assert auto.backend == "cpu" and "self-test" in auto.passed_over["tensorrt"]
    assert not list(model.glob("*.engine")) and trt._builds == 2
    trt._wrong_at_streams = None
    main(["verify", str(model)])
    load(model).close()


def test_an_engine_that_is_wrong_where_shapes_vary_gets_one_fixed_shape(trt, model, detector):
    trt._wrong_if_varying = True
    with pytest.warns(UserWarning, match="one fixed shape"):
        load(model).close()
    trt._shapes_run.clear()
    with load(model) as gpu:
        found = gpu.score(faulty_pump()).score
    np.testing.assert_allclose(found, detector.score(faulty_pump()).score, atol=1e-3)
    assert trt._builds == 2 and len(trt._shapes_run) == 1
    assert trt._workspace_bytes == needed_bytes(detector.spec, SMALL)


def test_out_of_memory_names_the_fix(trt, model):
    trt._cuda.free_bytes = 300
    with pytest.raises(BackendError, match=r"out of memory.*--gpu-memory"):
        load(model)


@pytest.mark.parametrize("short_of", ["activations", "buffers"])
def test_a_smaller_profile_is_tried_when_memory_runs_out(trt, model, detector, short_of):
    if short_of == "buffers":
        trt._cuda.free_bytes = 200_000
    else:
        trt._most_windows = 500
    with pytest.warns(UserWarning, match="no room"), load(model, profile=Profile(64, 64)) as gpu:
        assert outline(gpu.score(faulty_pump()).events) == outline(
            detector.score(faulty_pump()).events
        )


def test_a_live_stream_asks_for_little_memory(trt, model):
    trt._most_windows = 16
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Detector.load(model, "tensorrt", live=True).close()


def test_copies_overlap_with_compute(trt, model):
    with load(model) as gpu:
        (log := trt._cuda.log).clear()
        gpu.scorer.backend.run(np.zeros((3 * SMALL.streams, 40, 4), np.float32))
        steps = [kind for kind, _ in log]
        streams = {kind: {stream for own, stream in log if own == kind} for kind in steps}
    assert steps[:19] == (["in", "compute"] + ["out"] * 4) * 3 + ["wait"]
    assert len(streams["in"]) == 3 and len(streams["compute"] - streams["in"]) == 1


@pytest.mark.parametrize("can_capture", [True, False])
def test_a_repeated_small_call_becomes_a_graph(trt, model, detector, can_capture):
    trt._cuda.can_capture, values = can_capture, faulty_pump(340)
    warns = nullcontext() if can_capture else pytest.warns(UserWarning, match="CUDA graphs: none")
    with warns, load(model) as gpu:
        stream, scores = gpu.stream(), []
        for first, end in ((0, 100), (100, 340)):  # the block between them changes the shape
            scores += stream.push(values[first : end - 20]).score.tolist()
            trt._cuda.log.clear()
            scores += [stream.push(row).score[0] for row in values[end - 20 : end]]
            assert [kind for kind, _ in trt._cuda.log].count("graph") == 18 * can_capture
    np.testing.assert_allclose(scores, detector.score(values).score, atol=1e-3)


def test_tensorrt_rtx_keeps_its_kernels_and_leaves_an_rtx_20_to_the_classic_one(trt, model):
    trt.__name__ = "tensorrt_rtx"
    load(model).close()
    with load(model) as gpu:
        stream = gpu.stream()
        assert np.isfinite([stream.push(row).score[0] for row in pump(40)][-1])
        assert "RTX itself" in gpu.scorer.backend.graphs
    assert trt._kernels == [b"compiled kernels"]
    trt._cuda.capability = 7, 5
    with pytest.raises(BackendError, match=r"SM 7\.5.*pip install tensorrt cuda"):
        load(model)


def test_commands_say_why_auto_passed_over_a_gpu(model, no_gpu, monkeypatch):
    detector = Detector.load(model)
    assert commands.about_unused_gpu(detector) == []
    monkeypatch.setattr(commands, "has_driver", lambda: True)
    first, second = commands.about_unused_gpu(detector)
    assert detector.passed_over["tensorrt"] in first and detector.passed_over["cuda"] in second
    detector.backend, detector.passed_over = "cuda", {"tensorrt": "It is wrong."}
    assert commands.about_unused_gpu(detector) == ["TensorRT is not used. tensorrt: It is wrong."]


@pytest.mark.filterwarnings("ignore")
def test_pips_cuda_libraries_are_loaded_quietly_and_a_missing_one_is_named(
    model, no_gpu, monkeypatch, capsys
):
    ort = onnx_runtime.import_onnxruntime()
    monkeypatch.setattr(onnx_runtime, "require_driver", lambda: 13000)
    monkeypatch.setattr(ort, "get_available_providers", lambda: [onnx_runtime.CUDA_PROVIDER])
    monkeypatch.setattr(ort, "preload_dlls", lambda: print("No libcudart"), raising=False)
    with pytest.raises(BackendError, match=r"No libcudart.*\[cuda,cudnn\]"):
        Detector.load(model, "cuda")
    assert "libcudart" not in capsys.readouterr().out


def test_one_report_has_the_gpu_beside_the_cpu(trt, model, capsys):
    main(["verify", str(model), "--json"])
    report = json.loads(capsys.readouterr().out)
    gpu, cpu = (report["backends"][name] for name in ("tensorrt", "cpu"))
    assert report["auto"] == "tensorrt" and gpu["deviation"] < 1e-3
    assert gpu["times_one_cpu_core"] == round(gpu["windows_per_s"] / cpu["windows_per_s"], 2)


@pytest.mark.parametrize("is_jetson", [False, True])
def test_the_advice_for_an_old_driver_fits_the_machine(monkeypatch, tmp_path, is_jetson):
    installed = {"onnxruntime-gpu": "1.32.0", "tensorrt-cu13": "11.4", "torch": "2.13.0+cpu"}
    monkeypatch.setattr(verify, "_version", installed.get)
    monkeypatch.setattr(verify, "require_driver", lambda: 12060)
    monkeypatch.setattr(verify, "TEGRA", tmp_path if is_jetson else tmp_path / "absent")
    (problem,) = verify.examine(None)["problems"]
    assert ("JetPack" in problem, "tensorrt-cu12" in problem) == (is_jetson, not is_jetson)
    assert is_jetson or problem.endswith("pip uninstall onnxruntime-gpu tensorrt-cu13")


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
            backend.run(np.zeros((backend.profile.streams + 1, 40, 4), np.float32))
        assert not backend._objects[-1].set_input_shape("series", (SMALL.streams + 1, 40, 4))
        with pytest.raises(AssertionError, match="no input shape"):
            backend._objects[-1].execute_async_v3(1)
        backend._bind(backend._lanes[0], (1, 40, 4))
        backend._lanes[0].buffers["score"].free()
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


def test_the_chosen_gpu_serves_and_the_host_programs_stays_current(trt, model, monkeypatch):
    cuda = trt._cuda
    cuda.gpus = 3
    monkeypatch.setattr("calad_runtime.backends.cuda._driver", lambda: cuda)
    Detector.load(model, "tensorrt", profile=SMALL, gpu=2).close()
    assert cuda.opened_gpus == {2}
    cuda.cudaSetDevice(1)
    with (
        Detector.load(model, "tensorrt", profile=SMALL, gpu=2) as gpu,
        ThreadPoolExecutor() as pool,
    ):
        assert gpu.score(faulty_pump()).events and pool.submit(gpu.score, pump(50)).result()
    assert cuda.used_gpus == {2} and cuda.cudaGetDevice()[1] == 1
    with pytest.raises(BackendError, match="no GPU 3"):
        Detector.load(model, "tensorrt", gpu=3)


def test_engines_share_one_logger_and_are_tuned_for_their_batch(trt, model):
    with load(model), load(model, profile=Profile(8, 64)):
        assert len(trt._loggers) == 1 and trt._best_shape == (8, 64 + 31, 4)


def test_the_cuda_provider_gets_the_budget_the_gpu_and_few_shapes(model, detector, monkeypatch):
    ort, seen = onnx_runtime.import_onnxruntime(), {"shapes": set()}

    class Session(ort.InferenceSession):
        def __init__(self, graph, options, providers, **_):
            seen.update(providers[0][1])
            super().__init__(graph, options, ["CPUExecutionProvider"])

        def get_providers(self):
            return [onnx_runtime.CUDA_PROVIDER]

        def run(self, names, inputs):
            seen["shapes"].add(inputs["series"].shape)
            return super().run(names, inputs)

    monkeypatch.setattr(onnx_runtime, "require_driver", lambda: 13000)
    monkeypatch.setattr(onnx_runtime, "_preload", lambda _: "")
    monkeypatch.setattr(ort, "get_available_providers", lambda: [onnx_runtime.CUDA_PROVIDER])
    monkeypatch.setattr(ort, "InferenceSession", Session)
    gpu = Detector.load(model, "cuda", profile=SMALL, gpu=1)
    tested = set(seen["shapes"])
    for values in map(pump, (33, 45, 100, 333)):
        np.testing.assert_allclose(gpu.score(values).score, detector.score(values).score, atol=1e-3)
    assert (seen["device_id"], seen["gpu_mem_limit"], seen["shapes"]) == ("1", "1000000000", tested)


def test_verify_times_each_backend_and_fails_where_scores_differ(trt, model, capsys, monkeypatch):
    monkeypatch.setattr(speed, "TIMING_S", 0.01)
    monkeypatch.setattr(speed, "COMPARED_ROWS", 400)
    monkeypatch.setattr(verify, "TIMING_S", 0.01)
    monkeypatch.setattr(verify, "read_model", lambda path: replace(read_model(path), profile=SMALL))
    monkeypatch.setattr(Detector, "load", partial(Detector.load, profile=SMALL))
    assert main(["verify", str(model), "--speed"]) == 0
    out = capsys.readouterr().out
    assert all(re.search(rf"{own} +1 .* [\d,]+ .* agree", out) for own in ("tensorrt", "cpu"))
    assert "CUDA graphs: captured" in out
    score = Detector.score

    def wrong_on_a_gpu(detector, values):
        return score(detector, values + (detector.backend == "tensorrt"))

    monkeypatch.setattr(Detector, "score", wrong_on_a_gpu)
    assert main(["verify", str(model), "--speed"]) == 1 and "DIFFER" in capsys.readouterr().out
