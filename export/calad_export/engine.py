"""Compiles an exported model with the runtime's builder, and verifies it if a GPU is there."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from calad_runtime.backends.choice import within_memory
from calad_runtime.backends.cuda import Cuda
from calad_runtime.backends.engine import (
    EngineCache,
    build_engine,
    check_fit,
    import_tensorrt,
    new_logger,
)
from calad_runtime.backends.tensorrt import tested_engine
from calad_runtime.errors import BackendError
from calad_runtime.model.graph import Profile
from calad_runtime.model.memory import buffer_bytes, needed_bytes
from calad_runtime.model.onnx_file import ModelFile, read_model


@dataclass(frozen=True)
class Compiled:
    path: Path
    builder: str
    verified_on: str | None  # the GPU on which it passed the self-test
    memory_bytes: int = 0  # activations, weights and our buffers
    profile: Profile = field(default_factory=Profile)


def compile_engine(onnx_file: Path, gpu: int = 0) -> Compiled:
    model, trt = read_model(onnx_file), import_tensorrt()
    try:
        cuda = Cuda(gpu)
    except BackendError:
        if gpu:
            raise
        cuda = None

    def compile_at(model: ModelFile) -> Compiled:
        cache = EngineCache(onnx_file, model, trt, cuda.gpu if cuda else "no GPU")
        if cuda:
            plan, backend = tested_engine(trt, cuda, model, cache)
            activation_bytes = backend.activation_bytes
            backend.close()
        else:
            plan = build_engine(trt, model, logger := new_logger(trt))
            activation_bytes = logger.activation_bytes
        memory_bytes = (
            activation_bytes + len(plan) + buffer_bytes(model.spec, model.profile)
            if activation_bytes
            else needed_bytes(model.spec, model.profile)
        )
        builder = f"{trt.__name__} {trt.__version__}"
        verified_on = cuda.gpu if cuda else None
        return Compiled(cache.store(plan), builder, verified_on, memory_bytes, model.profile)

    if cuda:
        check_fit(trt, cuda)
    return within_memory(compile_at, model)
