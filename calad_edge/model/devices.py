"""Where training runs, and how it stays repeatable."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from calad_runtime.errors import BackendError, InputError


def choose_device(name: str, notify: Callable[[str], None] = lambda _: None) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"Cannot train on CUDA: this PyTorch {cause}. Use --device cpu or auto.")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    try:  # a GPU can be available and still too old for this build's kernels
        torch.ones(2, device="cuda").sum().item()
    except (RuntimeError, AssertionError) as error:
        cause = f"this PyTorch cannot run on the GPU ({_first_line(error)})"
        fix = "Install a PyTorch that is built for it, such as one for CUDA 12"
        if name == "cuda":
            raise InputError(
                f"Cannot train on CUDA: {cause}. {fix}, or use --device cpu."
            ) from None
        notify(f"Training on the CPU, since {cause}. {fix}.")
        return torch.device("cpu")
    return torch.device("cuda")


@contextmanager
def explaining_gpu_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not re.search(r"CUDA|(?i:cu(dnn|blas|fft|solver|sparse|rand))", str(error)):
            raise
        is_memory = isinstance(error, torch.OutOfMemoryError)
        fix = "Free its memory, or lower --jobs" if is_memory else "Check nvidia-smi and the driver"
        raise BackendError(
            f"Training failed on the GPU: {_first_line(error)}. {fix}; or use --device cpu."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".")


@contextmanager
def reproducibly(seed: int, device: torch.device) -> Iterator[None]:
    """Seeded, and on one thread, since the order of sums depends on their number.

    The caller's random state and thread count come back afterwards.
    """
    with (
        torch.random.fork_rng(devices=[device] if device.type == "cuda" else []),
        threadpool_limits(1),
        in_float32(),
        torch.enable_grad(),
        ExitStack() as undo,
    ):
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        for name, value in (("deterministic", True), ("benchmark", False)):
            undo.callback(setattr, torch.backends.cudnn, name, getattr(torch.backends.cudnn, name))
            setattr(torch.backends.cudnn, name, value)
        torch.default_generator.manual_seed(seed)  # `torch.manual_seed` would seed every GPU
        if device.type == "cuda":
            torch.cuda.manual_seed(seed)
        torch.set_num_threads(1)
        yield


@contextmanager
def in_float32() -> Iterator[None]:
    """Whatever precision the caller has set, which comes back afterwards.

    Only PyTorch's newer switches are touched: reading an older one raises once both are in use.
    """
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    with ExitStack() as undo:
        for own in (backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv):
            undo.callback(_restore_precision, own, own.fp32_precision)
            own.fp32_precision = "ieee"
        undo.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                undo.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def exportably() -> Iterator[None]:
    """The exporter reads cuDNN's older switch, which raises unless the newer ones agree with it."""
    cudnn: Any = torch.backends.cudnn
    with in_float32():
        try:
            _ = cudnn.allow_tf32
        except RuntimeError:  # it runs on the CPU, so this changes no result
            cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "tf32"
        yield


def _restore_precision(switch: Any, before: str) -> None:
    switch.fp32_precision = "none"  # so that one which followed its parent does so again
    if switch.fp32_precision != before:
        switch.fp32_precision = before
