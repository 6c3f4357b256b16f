"""Turns a scorer into the one file to ship, and refuses unless that file agrees with PyTorch."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import onnx
import torch
from torch import nn

from calad_export.tracing import to_graph
from calad_runtime.backends.onnx_runtime import OnnxRuntime
from calad_runtime.errors import ModelError
from calad_runtime.model.graph import Outputs, Profile, Singles
from calad_runtime.model.memory import GPU_MEMORY_MB
from calad_runtime.model.onnx_file import ModelFile, parse_model, seal
from calad_runtime.model.self_test import SelfTest, deviation, summary
from calad_runtime.model.spec import ABSENT, Spec

CHECKED_SHAPES = ((1, 1), (1, 7), (3, 1), (5, 4))  # (streams, windows); none is the traced one
MOST_SHIFT, MOST_FP16_SHIFT = 0.02, 0.1


@dataclass(frozen=True)
class Exported:
    model: ModelFile
    deviation: float  # from PyTorch in FP32, as a share of score plus threshold


def export_onnx(
    scorer: nn.Module,
    spec: Spec,
    example: Singles,
    *,
    source: str,
    relevance: tuple[float, ...],
    architecture: Hashable,
    profile: Profile,
    gpu_memory_mb: float = GPU_MEMORY_MB,
    fp16_part: str | None = None,
    format_version: int = 1,
    native: bytes | None = None,
) -> Exported:
    """`example` is one normal window. `fp16_part` names the submodule that runs in FP16."""
    traced = copy.deepcopy(scorer).cpu().eval()
    if fp16_part:
        traced.get_submodule(fp16_part).half()
    series = _test_series(example, spec)
    graph = to_graph(
        traced, torch.from_numpy(np.stack([series[: spec.window + 2]] * 2)), architecture
    )
    backend = OnnxRuntime(graph.SerializeToString())
    loop = np.concatenate([series, series[: spec.window - 1]])
    pieces = [loop[None, first : first + spec.window + 63] for first in range(0, len(series), 64)]
    self_test = SelfTest(
        series, np.concatenate([summary(backend.run(piece))[0] for piece in pieces])
    )

    allowed, worst = MOST_FP16_SHIFT if fp16_part else MOST_SHIFT, 0.0
    for inputs in [*pieces, *(self_test.tile(*shape, spec.window)[0] for shape in CHECKED_SHAPES)]:
        with torch.no_grad():
            expected = summary(
                Outputs(*(output.numpy() for output in scorer(torch.from_numpy(inputs))[:4]))
            )
        worst = max(worst, deviation(summary(backend.run(inputs)), expected, spec, allowed))
        if worst > allowed:
            fix = (
                "Export without --fp16."
                if fp16_part
                else "Upgrade torch, onnxscript and onnxruntime."
            )
            raise ModelError(
                f"The ONNX graph differs from PyTorch by {worst:.1%} at shape {inputs.shape}, so "
                f"nothing was written. {fix}"
            )

    precision = "fp16" if fp16_part else "fp32"
    draft = ModelFile(
        data=b"",
        spec=spec,
        source=source,
        relevance=relevance,
        precision=precision,
        profile=profile,
        gpu_memory_mb=gpu_memory_mb,
        self_test=self_test,
        format_version=format_version,
        native=native,
    )
    onnx.helper.set_model_props(graph, draft.metadata())
    return Exported(parse_model(seal(graph.SerializeToString())), worst)


def _test_series(example: Singles, spec: Spec) -> Singles:
    """Three windows: a normal one, one with a step, and one with an absent value."""
    series = np.concatenate([example, example[::-1], example])
    place, channel = next((i, c) for i, c in enumerate(spec.channels) if c.role == "monitored")
    series[spec.window * 5 // 4 : spec.window * 7 // 4, place] += 6 * channel.scale
    series[-spec.window // 2, -1] = ABSENT
    return series
