"""Real TensorRT. Building needs no GPU; only the tests marked `gpu` run an engine."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from calad_edge import CALAD
from calad_edge.model.trained import Model
from calad_runtime import BackendError, Detector, Profile
from calad_runtime.backends.cuda import require_driver
from calad_runtime.backends.engine import build_engine, import_tensorrt, new_logger
from calad_runtime.detector import LIVE_PROFILE
from calad_runtime.model.memory import buffer_bytes
from calad_runtime.model.onnx_file import read_model
from support import faulty_pump, package, pump


def has_gpu():
    try:
        return bool(require_driver())
    except BackendError:
        return False


needs_gpu = pytest.mark.skipif(not has_gpu(), reason="there is no NVIDIA GPU")


def test_export_says_whether_the_engine_was_verified(cli, model):
    package("tensorrt_rtx")
    said = cli("export", model / "model.onnx", "--trt").out
    assert ("built, not verified" in said) != has_gpu()
    assert 20 < int(re.search(r"about (\d+) MB", said)[1]) < 1000
    (engine,) = model.glob("*.engine")
    assert engine.stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 55])
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_engines_build_in_fp32_and_fp16(cli, tmp_path, preset, channels):
    package("tensorrt_rtx")
    random = np.random.default_rng(0)
    values = np.sin(np.arange(1200)[:, None] / random.uniform(3, 20, channels))
    np.save(tmp_path / "data.npy", values + 0.1 * random.normal(size=values.shape))
    cli("train", "data.npy", "--preset", preset, "--max-steps", 40, "--device", "cpu")
    for precision in ([], ["--fp16"]):
        cli("export", "--trt", *precision)
        (engine,) = (tmp_path / "model").glob("*.engine")
        assert engine.stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("channels", [55, 500])
def test_the_builders_activation_memory_keeps_to_the_budget(tmp_path, channels):
    package("tensorrt_rtx")
    values = np.random.default_rng(0).normal(size=(400, channels))
    model = read_model(CALAD(window=64, max_steps=1).fit(values).save(tmp_path))
    trt = import_tensorrt()
    for profile, least_mb, most_mb in ((model.profile, 500, 1000), (LIVE_PROFILE, 1, 30)):
        build_engine(trt, replace(model, profile=profile), logger := new_logger(trt))
        taken_bytes = logger.activation_bytes + buffer_bytes(model.spec, profile)
        assert least_mb < taken_bytes / 1e6 < most_mb


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("precision", [[], ["--fp16"]])
@pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
def test_a_gpu_gives_the_cpus_results(cli, model, detector, backend, precision):
    if backend == "tensorrt":
        try:
            import_tensorrt()
        except BackendError as error:
            pytest.skip(str(error))
    cli("export", *precision)
    machines = np.stack([faulty_pump(seed=seed) for seed in range(20)])
    with Detector.load(model, backend, profile=Profile(16, 64)) as gpu:
        found, expected = (each.streams(20).push(machines) for each in (gpu, detector))
    np.testing.assert_allclose(found.score, expected.score, rtol=0.05, atol=0.02)
    assert (found.label == expected.label).mean() > 0.995


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="PyTorch finds no GPU")
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_model_trained_on_cuda_opens_on_a_cpu(tmp_path, preset):
    folder = (
        CALAD(preset=preset, device="cuda", max_steps=300)
        .fit(pump(900, 0))
        .save(tmp_path / "model")
    )
    assert {t.device.type for t in Model.load(folder).scorer.state_dict().values()} == {"cpu"}
    result = Detector.load(folder, "cpu").score(faulty_pump())
    assert np.isfinite(result.score[200:]).all() and (preset == "paper" or result.label[305])
