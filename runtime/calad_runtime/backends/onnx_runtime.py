"""ONNX Runtime, on the CPU or with its CUDA provider."""

from __future__ import annotations

import io
import os
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from calad_runtime.backends.batches import fixed_sizes, padded
from calad_runtime.backends.cuda import LACKS_MEMORY, OUT_OF_MEMORY, keeping_context, require_driver
from calad_runtime.errors import BackendError, GpuMemoryError
from calad_runtime.model.graph import INPUT, Outputs, Profile, Singles
from calad_runtime.model.memory import needed_bytes
from calad_runtime.model.onnx_file import ModelFile

CUDA_PROVIDER = "CUDAExecutionProvider"
# By default its arena grows in powers of two, which can double what a profile needs.
CUDA_OPTIONS = {"use_tf32": "0", "device_id": "0", "arena_extend_strategy": "kSameAsRequested"}
LIBRARIES = 'For its CUDA and cuDNN libraries, run: pip install "onnxruntime-gpu[cuda,cudnn]"'
CPU_WINDOWS = 128  # per call and thread; more would fall out of the processor's cache
NO_TELEMETRY = "ORT_DISABLE_TELEMETRY"  # read once, at import
FATAL_ONLY = 4  # its errors reach us as exceptions, and a host program's log stays its own


class OnnxRuntime:
    def __init__(
        self,
        graph: bytes,
        *,
        threads: int = 1,
        gpu_profile: Profile | None = None,
        gpu_options: dict[str, str] | None = None,
    ) -> None:
        self.name = "cuda" if gpu_profile else "cpu"
        self.profile = gpu_profile or Profile(CPU_WINDOWS * threads, CPU_WINDOWS * threads)
        self.batch_windows = self.profile.windows * (self.profile.streams if gpu_profile else 1)
        if gpu_profile:
            require_driver()
        ort = import_onnxruntime("onnxruntime-gpu" if gpu_profile else "onnxruntime")
        if gpu_profile and CUDA_PROVIDER not in ort.get_available_providers():
            raise BackendError(
                "This ONNX Runtime has no CUDA provider. Run: pip uninstall onnxruntime "
                "onnxruntime-gpu, then: "
                'pip install "onnxruntime-gpu[cuda,cudnn]"'
            )
        complaints = _preload(ort) if gpu_profile else ""
        options = ort.SessionOptions()
        options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
        options.log_severity_level = FATAL_ONLY
        on_gpu = CUDA_OPTIONS | (gpu_options or {})
        providers = [(CUDA_PROVIDER, on_gpu)] if gpu_profile else ["CPUExecutionProvider"]
        try:
            self._session = ort.InferenceSession(graph, options, providers, enable_fallback=False)
        except Exception as error:  # its errors share no narrower base
            fix = f"{complaints} {LIBRARIES}".strip() if gpu_profile else "Upgrade it."
            raise self._failure(f"ONNX Runtime cannot load the model: {error}.", fix) from error
        self._session.disable_fallback()
        if gpu_profile and CUDA_PROVIDER not in self._session.get_providers():
            raise BackendError(
                f"ONNX Runtime's CUDA provider did not start. {complaints} {LIBRARIES}"
            )

    def run(self, series: Singles) -> Outputs:
        if self._session is None:
            raise BackendError("The detector is closed. Load the model again.")
        try:
            return Outputs(*self._session.run(Outputs._fields, {INPUT: series}))
        except Exception as error:
            fix = LIBRARIES if "cudnn" in str(error).lower() else "Run `calad-runtime verify`."
            raise self._failure(
                f"ONNX Runtime failed at shape {series.shape}: {error}.", fix
            ) from error

    def close(self) -> None:
        self._session = None

    def _failure(self, cause: str, fix: str) -> BackendError:
        if self.name == "cuda" and LACKS_MEMORY.search(cause):
            return GpuMemoryError(f"{cause} {OUT_OF_MEMORY}")
        return BackendError(f"{cause} {fix}")


class CudaProvider(OnnxRuntime):
    """On a few fixed shapes, within the model's budget, and leaving the caller on its own GPU."""

    def __init__(self, model: ModelFile, threads: int, gpu: int) -> None:
        self._lead_rows, self.fixed_sizes = model.spec.window - 1, fixed_sizes(model.profile)
        most_bytes = max(int(model.gpu_memory_mb * 1e6), needed_bytes(model.spec, model.profile))
        options = {"device_id": str(gpu), "gpu_mem_limit": str(most_bytes)}
        with keeping_context():
            super().__init__(
                model.data, threads=threads, gpu_profile=model.profile, gpu_options=options
            )

    def run(self, series: Singles) -> Outputs:
        streams, windows = len(series), series.shape[1] - self._lead_rows
        more = [
            padded(*own) - own[1] for own in zip(self.fixed_sizes, (streams, windows), strict=True)
        ]
        with keeping_context():
            outputs = super().run(
                np.pad(series, [(0, own) for own in (*more, 0)]) if any(more) else series
            )
        return Outputs._make(own[:streams, :windows] for own in outputs)


def _preload(ort: Any) -> str:
    """Pip's CUDA libraries are on no search path. Returns what it says of those that it lacks."""
    with redirect_stdout(io.StringIO()) as printed:
        getattr(ort, "preload_dlls", lambda: None)()
    return " ".join(printed.getvalue().split())[:400]


def import_onnxruntime(package: str = "onnxruntime") -> Any:
    """Its telemetry would start a thread and contact its maker, so it is off by default."""
    was_set = NO_TELEMETRY in os.environ
    os.environ.setdefault(NO_TELEMETRY, "1")
    try:
        import onnxruntime
    except ImportError as error:
        raise BackendError(f"ONNX Runtime is not installed. Run: pip install {package}") from error
    finally:
        if not was_set:
            os.environ.pop(NO_TELEMETRY, None)
    return onnxruntime
