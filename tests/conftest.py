import os
import shutil
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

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
