"""Compiles an exported model with the runtime's builder, and verifies it if a GPU is there."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from calad_runtime.backends.cuda import Cuda
from calad_runtime.backends.engine import EngineCache, build_engine, import_tensorrt
from calad_runtime.backends.tensorrt import TensorRT
from calad_runtime.errors import BackendError
from calad_runtime.model_file import read_model


@dataclass(frozen=True)
class Compiled:
    path: Path
    builder: str
    verified_on: str | None  # the GPU on which it passed the self-test


def compile_engine(onnx_file: Path) -> Compiled:
    model, trt = read_model(onnx_file), import_tensorrt()
    try:
        cuda = Cuda()
    except BackendError:
        cuda = None
    plan = build_engine(trt, model)
    if cuda:
        TensorRT(trt, cuda, plan, model).close()
    path = EngineCache(onnx_file, model, trt, cuda.gpu if cuda else "no GPU").store(plan)
    return Compiled(path, f"{trt.__name__} {trt.__version__}", cuda.gpu if cuda else None)
