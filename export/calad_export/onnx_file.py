"""Turns a scorer into the one file to ship, and refuses unless that file agrees with PyTorch."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import onnx
import torch
from torch import nn

from calad_runtime.backends.interface import INPUT, Outputs, Profile, Singles
from calad_runtime.backends.onnx_runtime import OnnxRuntime
from calad_runtime.errors import ModelError
from calad_runtime.model_file import ModelFile, parse_model, seal
from calad_runtime.self_test import TOLERANCE, SelfTest, deviation, summary
from calad_runtime.spec import ABSENT, Spec

OPSET = 18
CHECKED_SHAPES = ((1, 1), (1, 7), (3, 1), (5, 4))  # (streams, windows); none is the traced one
MOST_FP16_SHIFT = 0.1


@dataclass(frozen=True)
class Exported:
    model: ModelFile
    deviation: float  # from PyTorch in FP32, as a share of score plus threshold


def export_onnx(
    scorer: nn.Module, spec: Spec, example: Singles, *, source: str, profile: Profile, fp16_part: str | None = None
) -> Exported:
    """`example` is one normal window. `fp16_part` names the submodule that runs in FP16."""
    traced = copy.deepcopy(scorer).cpu().eval()
    if fp16_part:
        traced.get_submodule(fp16_part).half()
    series = _test_series(example, spec)
    graph = _trace(traced, torch.from_numpy(np.stack([series[: spec.window + 2]] * 2)))
    backend = OnnxRuntime(graph.SerializeToString())
    loop = np.concatenate([series, series[: spec.window - 1]])
    pieces = [loop[None, first : first + spec.window + 63] for first in range(0, len(series), 64)]
    self_test = SelfTest(series, np.concatenate([summary(backend.run(piece))[0] for piece in pieces]))

    allowed, worst = MOST_FP16_SHIFT if fp16_part else TOLERANCE["fp32"], 0.0
    for inputs in [*pieces, *(self_test.tile(*shape, spec.window)[0] for shape in CHECKED_SHAPES)]:
        with torch.no_grad():
            expected = summary(Outputs(*(output.numpy() for output in scorer(torch.from_numpy(inputs)))))
        worst = max(worst, deviation(summary(backend.run(inputs)), expected, spec, allowed))
        if worst > allowed:
            fix = "Export without --fp16." if fp16_part else "Upgrade torch, onnxscript and onnxruntime."
            raise ModelError(f"The ONNX graph differs from PyTorch by {worst:.1%} at shape {inputs.shape}, so nothing was written. {fix}")

    precision = "fp16" if fp16_part else "fp32"
    draft = ModelFile(data=b"", spec=spec, source=source, precision=precision, profile=profile, self_test=self_test)
    onnx.helper.set_model_props(graph, draft.metadata())
    return Exported(parse_model(seal(graph.SerializeToString())), worst)


def _test_series(example: Singles, spec: Spec) -> Singles:
    """Three windows: a normal one, one with a step, and one with an absent value."""
    series = np.concatenate([example, example[::-1], example])
    place, channel = next((i, c) for i, c in enumerate(spec.channels) if c.role == "monitored")
    series[spec.window * 5 // 4 : spec.window * 7 // 4, place] += 6 * channel.scale
    series[-spec.window // 2, -1] = ABSENT
    return series


def _trace(scorer: nn.Module, example: torch.Tensor) -> onnx.ModelProto:
    """`example` has two streams and several windows: the exporter would freeze a size of 1."""
    axes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    with _quietly():
        program = torch.onnx.export(
            scorer, (example,), dynamo=True, opset_version=OPSET, dynamic_shapes=(axes,),
            input_names=[INPUT], output_names=Outputs._fields, external_data=False, verbose=False,
        )  # fmt: skip
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    graph = model.graph
    del graph.value_info[:]
    for item in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del item.metadata_props[:]  # stack traces, with the paths of this machine
    for tensor in (*graph.input, *graph.output):
        streams, second = tensor.type.tensor_type.shape.dim[:2]
        streams.dim_param, second.dim_param = "streams", "rows" if tensor.name == INPUT else "windows"
    model.ir_version = 8  # all that opset 18 needs, and what older runtimes on devices read
    onnx.checker.check_model(model, full_check=True)
    return model


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on PyTorch's own internals, which a user can do nothing about."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
