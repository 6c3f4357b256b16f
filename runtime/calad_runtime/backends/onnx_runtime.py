"""ONNX Runtime, on the CPU or with its CUDA provider."""

from __future__ import annotations

import os
from typing import Any

from calad_runtime.backends.cuda import require_driver
from calad_runtime.backends.interface import INPUT, Outputs, Profile, Singles
from calad_runtime.errors import BackendError

CUDA_PROVIDER = "CUDAExecutionProvider"
CUDA_OPTIONS = {"use_tf32": "0", "device_id": "0"}
CPU_WINDOWS = 96  # per call and thread; more would fall out of the processor's cache
NO_TELEMETRY = "ORT_DISABLE_TELEMETRY"  # read once, at import
FATAL_ONLY = 4  # its errors reach us as exceptions, and a host program's log stays its own


class OnnxRuntime:
    def __init__(
        self, graph: bytes, *, threads: int = 1, gpu_profile: Profile | None = None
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
                "onnxruntime-gpu, then: pip install onnxruntime-gpu"
            )
        options = ort.SessionOptions()
        options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
        options.log_severity_level = FATAL_ONLY
        providers = [(CUDA_PROVIDER, CUDA_OPTIONS)] if gpu_profile else ["CPUExecutionProvider"]
        try:
            self._session = ort.InferenceSession(graph, options, providers, enable_fallback=False)
        except Exception as error:  # its errors share no narrower base
            raise BackendError(
                f"ONNX Runtime cannot load the model: {error}. Upgrade it."
            ) from error
        self._session.disable_fallback()
        if gpu_profile and CUDA_PROVIDER not in self._session.get_providers():
            raise BackendError(
                "ONNX Runtime's CUDA provider did not start. Install the CUDA and cuDNN libraries "
                'that it needs: pip install "onnxruntime-gpu[cuda,cudnn]"'
            )

    def run(self, series: Singles) -> Outputs:
        if self._session is None:
            raise BackendError("The detector is closed. Load the model again.")
        try:
            return Outputs(*self._session.run(Outputs._fields, {INPUT: series}))
        except Exception as error:
            raise BackendError(f"ONNX Runtime failed at shape {series.shape}: {error}") from error

    def close(self) -> None:
        self._session = None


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
