"""A machine's model, which may be replaced while it runs."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from calad_runtime.detector import Detector
from calad_runtime.engines.rule import parse_threshold
from calad_runtime.errors import ModelError
from calad_runtime.model.onnx_file import fleet_path, onnx_path
from calad_runtime.model.spec import plain
from calad_runtime.site.settings import Machine
from calad_runtime.sources.payloads import Payloads


def load_model(machine: Machine, path: str | Path | None = None) -> Detector:
    """With the machine's own settings."""
    return Detector.load(
        path or (_file_of(machine) if onnx_path(machine.model).exists() else machine.model),
        machine.backend,
        sensitivity=machine.sensitivity,
        threshold=parse_threshold(None if machine.threshold is None else str(machine.threshold)),
        false_alarms=machine.false_alarms,
        live=True,
        gpu=machine.gpu,
    )


def _file_of(machine: Machine) -> str:
    """Only a machine of a site has siblings."""
    return str((fleet_path if machine.name else onnx_path)(machine.model))


class ModelOnDisk:
    """Loads a machine's model, and again whenever its file has changed."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._file = machine, _file_of(machine)
        self._stamp = stamp_of(self._file)
        # Its file, and not its folder, which is in between two models while one is trained.
        self.first = load_model(machine, self._file if self._stamp else None)
        self._names = set(map(plain, self.first.channels))
        self.payloads = Payloads.of(self.first.spec, machine.map)

    def renew(self) -> Detector | None:
        self._file = _file_of(self._machine)
        if (stamp := stamp_of(self._file)) in (None, self._stamp):
            return None
        self._stamp = stamp
        detector = load_model(self._machine, self._file)
        if not (names := set(map(plain, detector.channels))) & self._names:
            detector.close()
            raise ModelError(
                f"{self._file} has no channel of the model that runs, so that one goes on. "
                "If it is meant for this machine, restart `watch`."
            )
        self._names = names
        self.payloads.adopt(detector.spec.alone)
        return detector


def stamp_of(path: str) -> tuple[int, ...] | None:
    """It changes when the file does."""
    with suppress(OSError):
        found = os.stat(path)
        return found.st_mtime_ns, found.st_ino, found.st_size
    return None
