import shutil
import sys

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calad_edge.model.trained import Model
from calad_export import onnx_file
from calad_runtime import Detector, ModelError
from calad_runtime.model.memory import needed_bytes
from calad_runtime.model.onnx_file import parse_model, read_model, seal
from support import ROOT, V1, as_csv, faulty_pump, pump


def test_export_leaves_the_model_and_holds_nothing_of_this_machine(detector):
    model = Model.load(V1 / "model")
    before = model.weights
    exported = model.export().model
    assert model.weights == before
    assert str(ROOT).encode() not in exported.data and b"site-packages" not in exported.data
    graph = onnx.load_from_string(exported.data)
    assert [output.name for output in graph.graph.output] == [
        "score",
        "label",
        "probabilities",
        "contribution",
    ]
    np.testing.assert_allclose(
        Detector(exported).score(faulty_pump()).score,
        detector.score(faulty_pump()).score,
        rtol=1e-3,
        atol=1e-3,
    )


def test_a_graph_that_differs_from_pytorch_is_refused(cli, model, monkeypatch):
    to_graph, before = onnx_file.to_graph, (model / "model.onnx").read_bytes()

    def miscompiled(scorer, *more):
        scorer.gain *= 1.2
        return to_graph(scorer, *more)

    monkeypatch.setattr(onnx_file, "to_graph", miscompiled)
    assert "differs from PyTorch" in cli("export", code=2).err
    assert (model / "model.onnx").read_bytes() == before


def test_fp16_halves_only_the_network_and_reports_the_shift(cli, model, detector):
    assert "FP16 moved" in cli("export", "--fp16", "--max-streams", 8).out
    tensors = {t.name: t.data_type for t in onnx.load(model / "model.onnx").graph.initializer}
    assert tensors["network.class_head.weight"] == onnx.TensorProto.FLOAT16
    assert tensors["evidence.patterns.bank"] == tensors["gain"] == onnx.TensorProto.FLOAT
    assert read_model(model).profile.streams == 8
    np.testing.assert_allclose(
        Detector.load(model).score(faulty_pump()).score,
        detector.score(faulty_pump()).score,
        rtol=0.03,
    )
    assert Detector.load(model).score(pump(100) * 1e9).label[-1]


def test_retraining_never_leaves_the_old_onnx_file_in_use(cli, model, tmp_path):
    (tmp_path / "data.csv").write_text(as_csv(pump(900)))
    cli("train", "data.csv", "--max-steps", 2)
    assert sorted(path.suffix for path in model.iterdir()) == [".json", ".safetensors"]
    shutil.copy(V1 / "model" / "model.onnx", model)
    with pytest.raises(ModelError, match="not from the model in its folder"):
        Detector.load(model)
    assert "exported first" in cli("score", "model", "data.csv", "-o", "scores.csv").err
    assert Detector.load(model).spec.period_s is None


def test_without_tensorrt_the_onnx_file_is_still_written(cli, model, monkeypatch):
    (model / "model.onnx").unlink()
    for name in ("tensorrt", "tensorrt_rtx"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install tensorrt-rtx cuda-bindings" in cli("export", "--trt", code=2).err
    assert Detector.load(model).score(faulty_pump()).events


@pytest.mark.parametrize("foreign", ["file", "operator"])
def test_a_graph_that_reaches_outside_is_refused_despite_a_valid_checksum(foreign):
    graph = onnx.load(V1 / "model" / "model.onnx")
    assert parse_model(seal(graph.SerializeToString()))
    if foreign == "file":
        graph.graph.initializer[0].external_data.add(key="location", value="other.bin")
    else:
        graph.graph.node[0].domain = "custom"
    with pytest.raises(ModelError, match="altered"):
        parse_model(seal(graph.SerializeToString()))


@given(
    place=st.floats(0, 0.99),
    flip=st.integers(0, 127),
    pattern=st.sampled_from(["*.json", "*.safetensors"]),
)
def test_a_damaged_folder_is_refused_or_means_the_same(model, place, flip, pattern):
    (path,) = model.glob(pattern)
    data = (V1 / "model" / path.name).read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + (bytes([data[at] ^ flip]) + data[at + 1 :] if flip else b""))
    try:
        manifest = Model.load(model).manifest
    except ModelError:
        pass
    else:  # one kind of blank for another
        assert pattern == "*.json" and manifest == Model.load(V1 / "model").manifest
    finally:
        path.write_bytes(data)


def test_the_gpu_budget_sets_the_profile_and_is_stored(cli, model):
    cli("export", "--gpu-memory", 100)
    found = read_model(model)
    assert found.gpu_memory_mb == 100 and 80e6 < needed_bytes(found.spec, found.profile) <= 100e6
    assert "too small" in cli("export", "--gpu-memory", 1, code=2).err
