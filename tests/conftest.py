import gc
import os
import shutil
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

import fake_gpu
from calad_runtime import Detector
from support import V1

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # for the tests that import ONNX Runtime themselves
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def detector():
    return Detector.load(V1 / "model" / "model.onnx", backend="cpu")


@pytest.fixture
def model(tmp_path):
    """A copy of the stored model that a test may change."""
    return shutil.copytree(V1 / "model", tmp_path / "model")


@pytest.fixture
def trt(monkeypatch):
    """The fake device, in TensorRT's and CUDA's place."""
    cuda = fake_gpu.Cuda()
    module = fake_gpu.TensorRT(cuda)
    monkeypatch.setitem(sys.modules, "tensorrt", module)
    monkeypatch.setitem(sys.modules, "cuda.bindings.runtime", cuda)
    yield module
    gc.collect()
    assert not (cuda.device or cuda.pinned or cuda.streams or module._alive), "something leaked"
    assert not (cuda.events or cuda.graphs), "something leaked"


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs `calad-edge` in a new folder, and checks its exit code."""
    from calad_edge.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        capfd.readouterr()
        ran = Ran(main([str(argument) for argument in arguments]), *capfd.readouterr())
        assert ran.code == code, ran.err
        return ran

    return run
