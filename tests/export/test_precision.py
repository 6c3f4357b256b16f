"""Neither a GPU's TF32 nor the caller's settings may change results unnoticed."""

import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from onnx.helper import make_node

from calad_edge import CALAD
from calad_edge.fleet import runner
from calad_edge.model import devices, trained
from calad_runtime import BackendError, InputError, Profile
from calad_runtime.backends.onnx_runtime import OnnxRuntime
from calad_runtime.model import self_test
from calad_runtime.model.onnx_file import read_model
from support import V1

MEAN_TOLERANCE = self_test.MEAN_TOLERANCE["fp32"]


def in_tf32(data):
    """The graph, with the inputs of its matrix products rounded to 10 bits (Veltkamp's split)."""
    model, nodes = onnx.load_from_string(data), []
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.float32(2**13 + 1), "split"))
    for number, node in enumerate(model.graph.node):
        for place in range(2 * (node.op_type in ("MatMul", "Gemm", "Conv"))):
            whole, name = node.input[place], f"rounded {number} {place}"
            nodes += [
                make_node("Mul", [whole, "split"], [f"{name} a"]),
                make_node("Sub", [f"{name} a", whole], [f"{name} b"]),
                make_node("Sub", [f"{name} a", f"{name} b"], [name]),
            ]
            node.input[place] = name
        nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
    del model.graph.node[:]
    model.graph.node.extend(nodes)
    return model.SerializeToString()


@pytest.mark.parametrize("profile", [Profile(1, 16), Profile(96, 96)])
@pytest.mark.slow
def test_the_self_test_refuses_tf32(tmp_path, profile, monkeypatch):
    """The signal is calm at first, and has its large patterns later."""
    steps = np.where(np.arange(3000) % 700 > 600, 50, 0)[:, None] * [1, -2]
    values = steps + np.random.default_rng(0).normal(0, 0.05, steps.shape)
    for folder in (CALAD(max_steps=5).fit(values).save(tmp_path), V1 / "model"):
        model = read_model(folder)
        honest, rounding = OnnxRuntime(model.data), OnnxRuntime(in_tf32(model.data))
        honest.profile = rounding.profile = profile
        assert model.self_test.check(honest, model.spec, "fp32") < MEAN_TOLERANCE
        monkeypatch.setitem(self_test.TOLERANCE, "fp32", 1)  # the mean alone does it, with room
        monkeypatch.setitem(self_test.MEAN_TOLERANCE, "fp32", 3 * MEAN_TOLERANCE)
        with pytest.raises(BackendError, match="TF32"):
            model.self_test.check(rounding, model.spec, "fp32")


SCRIPT = """
import numpy as np, torch
from calad_edge import CALAD
from calad_edge.model import trained

def switches():
    own = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.matmul
    return [each.fp32_precision for each in own], torch.get_default_dtype()

def checked(*given, fit=trained.fit_scorer):
    assert switches() == (["ieee"] * 3, torch.float32), switches()
    return fit(*given)

trained.fit_scorer = checked
values = np.random.default_rng(0).normal(size=(300, 2))
expected = CALAD(window=8, max_steps=3).fit(values).model_.weights
for setting in (
    lambda: torch.set_float32_matmul_precision("medium"),
    lambda: setattr(torch.backends, "fp32_precision", "ieee"),
    lambda: torch.set_default_dtype(torch.float64),
    lambda: (torch.autocast("cpu").__enter__(), torch.set_grad_enabled(False)),
):
    setting()
    before = switches()
    fitted = CALAD(window=8, max_steps=3).fit(values)
    assert fitted.model_.weights == expected and switches() == before
assert np.isfinite(fitted.decision_function(values)[7:]).all() and switches() == before
"""


@pytest.mark.slow
def test_fit_neither_inherits_nor_changes_the_callers_precision():
    ran = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def test_few_workers_share_a_gpu(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    given = [{"device": "cpu"}, {"device": "auto"}, {"device": "cuda", "workers": 5}]
    assert [runner.Runner(**own).local_workers for own in given] == [64, 2, 5]


def test_a_gpu_without_kernels_is_passed_over_and_its_errors_are_explained(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nMore lines")

    with monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: True)
        patch.setattr(torch, "ones", fail)
        assert devices.choose_device("auto", (said := []).append).type == "cpu"
        assert "no kernel image" in said[0]
        with pytest.raises(InputError, match=r"no kernel image.*--device cpu"):
            devices.choose_device("cuda")
    monkeypatch.setattr(trained, "fit_scorer", fail)
    with pytest.raises(BackendError, match=r"failed on the GPU.*available\. .*--device cpu"):
        CALAD(window=8).fit(np.random.default_rng(0).normal(size=(300, 2)))


@pytest.mark.parametrize("text", ["cuFFT error: CUFFT_INTERNAL_ERROR", "cusolver error: 7"])
def test_the_errors_of_every_gpu_library_are_explained(text):
    with pytest.raises(BackendError, match="failed on the GPU"), devices.explaining_gpu_errors():
        raise RuntimeError(text)


def test_training_on_the_cpu_leaves_the_gpus_generators_alone(monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    monkeypatch.setattr(torch.cuda, "manual_seed", seeded.append)
    with devices.reproducibly(3, torch.device("cpu")):
        assert torch.initial_seed() == 3 and not seeded
