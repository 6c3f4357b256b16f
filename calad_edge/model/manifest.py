"""The readable half of a model folder. Reading it needs no PyTorch."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from calad_edge.method.config import Config, Schedule, Sizes
from calad_edge.model.options import Options
from calad_runtime.errors import ModelError
from calad_runtime.model.files import check_version, read_bytes
from calad_runtime.model.onnx_file import FORMAT_VERSION, MANIFEST_FILE
from calad_runtime.model.spec import Spec

OPTIONS_SINCE = {
    "false_alarms": 2,
    "angle": 3,
    "exclude": 3,
    "machine": 4,
    "faults": 4,
}  # a format version


@dataclass(frozen=True, kw_only=True)
class Manifest:
    spec: Spec
    options: Options
    config: Config
    lasso_coefficients: tuple[float, ...]
    relevant_channels: tuple[str, ...]
    training_rows: int
    weights_sha256: str
    format_version: int = 1
    in_fleet: Spec | None = None  # the same model, with what its siblings do as further channels

    @property
    def weights_file(self) -> str:
        """Named after its content, so that new weights never overwrite those in use."""
        return f"weights-{self.weights_sha256[:12]}.safetensors"

    @property
    def checksum(self) -> str:
        """Names this trained model, in the manifest and in every ONNX file made from it."""
        return _checksum(self._fields())

    def _fields(self) -> dict[str, Any]:
        """As its own format wrote them, since the checksum must not change."""
        fields = {"format_version": 0, **asdict(self), "spec": self.spec.to_dict()}
        del fields["in_fleet"]
        fields |= {"in_fleet": self.in_fleet.to_dict()} if self.in_fleet else {}
        for name, version in OPTIONS_SINCE.items():
            if self.format_version < version:
                del fields["options"][name]
        return fields

    def to_json(self) -> bytes:
        fields = {**self._fields(), "checksum": self.checksum}
        return json.dumps(fields, indent=2, ensure_ascii=False).encode() + b"\n"

    def read_weights(self, folder: Path) -> bytes:
        data = read_bytes(folder / self.weights_file, "weights file")
        if hashlib.sha256(data).hexdigest() != self.weights_sha256:
            raise _damaged(folder / self.weights_file)
        return data


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    if not path.is_file():
        raise ModelError(
            f"There is no model at {folder}. Train one: calad-edge train DATA -o {folder}"
        )
    data = read_bytes(path, "manifest")
    try:
        fields = json.loads(data)
        check_version(fields["format_version"], FORMAT_VERSION, path)
        if fields.pop("checksum") != _checksum(fields):
            raise _damaged(path)
        config = fields["config"]
        schedules = {
            name: Schedule(**config[name]) for name in ("autoencoder", "resnet", "contrastive")
        }
        return Manifest(
            spec=Spec.from_dict(fields["spec"]),
            in_fleet=Spec.from_dict(fields["in_fleet"]) if "in_fleet" in fields else None,
            options=Options(**fields["options"]),
            config=Config(**{**config, **schedules, "sizes": Sizes(**config["sizes"])}),
            lasso_coefficients=tuple(fields["lasso_coefficients"]),
            relevant_channels=tuple(fields["relevant_channels"]),
            format_version=fields["format_version"],
            training_rows=fields["training_rows"],
            weights_sha256=bytes.fromhex(fields["weights_sha256"]).hex(),  # so it names no path
        )
    except ModelError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise _damaged(path) from error


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def _damaged(path: Path) -> ModelError:
    return ModelError(f"{path} is damaged or was edited. Restore it from a copy, or train again.")
