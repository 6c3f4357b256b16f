"""PyTorch -> an ONNX graph. Like models share one trace, which is nine tenths of an export."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import onnx
import onnxscript.optimizer
import torch
from onnxscript import ir
from torch import Tensor, nn

from calad_runtime.model.graph import INPUT, Outputs

OPSET = 18
TAPS = ("embedding", "restored")  # named inside the graph, for the report; no outputs
MOST_TRACES = 4
_traces: dict[Hashable, bytes] = {}


def to_graph(scorer: nn.Module, example: Tensor, architecture: Hashable) -> onnx.ModelProto:
    """Scorers of one `architecture`, with tensors of the same shapes, differ only in values."""
    tensors = dict([*scorer.named_parameters(), *scorer.named_buffers()])
    key = (architecture, example.shape, *((t.shape, t.dtype) for t in tensors.values()))
    with _quietly():
        _traces[key] = trace = _traces.pop(key, None) or _trace(scorer, example)
        if len(_traces) > MOST_TRACES:
            del _traces[next(iter(_traces))]
        model = onnx.load_from_string(trace)
        for stored in model.graph.initializer:
            if stored.name in tensors:
                stored.CopyFrom(
                    onnx.numpy_helper.from_array(tensors[stored.name].detach().numpy(), stored.name)
                )
        model = ir.to_proto(onnxscript.optimizer.optimize(ir.from_proto(model)))
    graph = model.graph
    del graph.value_info[:], graph.output[len(Outputs._fields) :]
    for item in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del item.metadata_props[:]  # stack traces, with the paths of the exporting machine
    for tensor in (*graph.input, *graph.output):
        streams, second = tensor.type.tensor_type.shape.dim[:2]
        streams.dim_param = "streams"
        second.dim_param = "rows" if tensor.name == INPUT else "windows"
    model.ir_version = 8  # all that opset 18 needs, and what older runtimes on devices read
    onnx.checker.check_model(model, full_check=True)
    return model


def _trace(scorer: nn.Module, example: Tensor) -> bytes:
    """`example` needs two streams and several windows: the exporter would freeze a size of 1."""
    axes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    program = torch.onnx.export(
        scorer,
        (example,),
        dynamo=True,
        opset_version=OPSET,
        dynamic_shapes=(axes,),
        optimize=False,
        input_names=[INPUT],
        output_names=[*Outputs._fields, *TAPS],
        external_data=False,
        verbose=False,
    )
    assert program is not None
    return bytes(program.model_proto.SerializeToString())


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
