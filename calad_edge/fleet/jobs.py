"""One model for each of many machines. A rerun does only what is missing."""

from __future__ import annotations

import hashlib
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calad_edge.data.reading.api import AS_SAVED, read_table
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.sources import find_files
from calad_edge.data.table import Table
from calad_edge.fleet.kinship import Kin, Kinship
from calad_edge.fleet.runner import Runner
from calad_edge.model import summary
from calad_edge.model.folder import save_model
from calad_edge.model.manifest import Manifest, read_manifest
from calad_edge.model.options import Options
from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import ONNX_FILE, read_model
from calad_runtime.model.siblings import FLEET_FILE

RECEIPT_FILE = "trained-from.txt"


@dataclass(frozen=True)
class Job:
    name: str
    data: bytes | Table  # a file's content, or what was read from it
    options: Options
    reading: ReadOptions = AS_SAVED
    in_fleet: bool = False  # it is trained with its siblings. Their data may change without it.
    kin: Kin | None = None

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((replace(self.options, device="auto"), self.reading)).encode())
        digest.update(b"siblings" * self.in_fleet)
        if isinstance(data := self.data, bytes):
            digest.update(data)
        else:
            for part in (np.array(data.names), data.values, data.times_ns, data.labels):
                digest.update(b"" if part is None else part.tobytes())
        return digest.hexdigest()


class Trained(NamedTuple):
    manifest: Manifest
    weights: bytes
    onnx: bytes
    notices: list[str]
    fleet_onnx: bytes | None = None


class Outcome(NamedTuple):
    name: str
    state: str  # "trained", "kept" or "failed"
    messages: list[str]


def files_by_machine(source: str, models: Path) -> dict[str, Path]:
    root = Path(source).resolve()
    files = [
        file
        for file in find_files(source)
        if models.resolve() == root or models.resolve() not in file.resolve().parents
    ]
    files = [file for file in files if file.name != RECEIPT_FILE]
    places = [file.relative_to(source) if root.is_dir() else Path(file.name) for file in files]
    names = [str(Path(str(place).removesuffix(".gz")).with_suffix("")) for place in places]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{count} files would train the model {name!r}. Rename or remove one.")
    return dict(zip(names, files, strict=True))


def train_each(
    source: str,
    models: Path,
    options: Options,
    reading: ReadOptions,
    runner: Runner,
    *,
    siblings: bool = False,
) -> Iterator[Outcome]:
    """One model per file, in a folder named after it."""
    files = files_by_machine(source, models)
    unreadable: list[Outcome] = []

    def jobs() -> Iterator[Job]:
        for name, file in files.items():
            try:
                yield Job(name, file.read_bytes(), options, reading, siblings)
            except OSError as error:
                unreadable.append(Outcome(name, "failed", [str(error)]))

    yield from train_all(jobs(), models, runner)
    yield from unreadable


def train_all(jobs: Iterable[Job], models: Path, runner: Runner) -> Iterator[Outcome]:
    kept: list[Outcome] = []

    def missing() -> Iterator[Job]:
        fleet = []
        for job in jobs:
            if is_done := _is_done(job, models / job.name):
                kept.append(Outcome(job.name, "kept", []))
            if job.in_fleet:
                fleet.append((job, is_done))
            elif not is_done:
                yield job
        yield from _with_kin(fleet, models)

    for job, result in runner.run(train_one, missing()):
        try:
            if isinstance(result, Exception):
                raise InputError(result)
            store(job, result, models / job.name)
            yield Outcome(job.name, "trained", result.notices)
        except (InputError, OSError) as error:
            yield Outcome(job.name, "failed", [str(error)])
    yield from kept


def _with_kin(fleet: list[tuple[Job, bool]], models: Path) -> Iterator[Job]:
    """Those that are not done. One that cannot be read goes on alone, and fails by itself."""
    if all(is_done for _, is_done in fleet):
        return
    tables, kept = {}, {}
    for job, is_done in fleet:
        with suppress(InputError):
            tables[job.name] = _table_of(job)
        if is_done and (spec := read_manifest(models / job.name).in_fleet) and spec.siblings:
            kept[job.name] = spec.siblings
    if len(tables) < 2:
        raise InputError("--siblings needs at least two machines that can be read. Leave it out.")
    kinship = Kinship(tables, fleet[0][0].options, kept)
    for job, is_done in fleet:
        if not is_done:
            yield replace(job, kin=kinship.of(job.name)) if job.name in tables else job


def train_one(job: Job) -> Trained:
    from calad_edge.model.trained import Model

    siblings, tables, notices = job.kin or (None, [_table_of(job)], [])
    notices = [*tables[-1].warnings, *notices]
    siblings = siblings if siblings and siblings.shared else None
    options = job.options.of_machine(job.name)
    model = Model.train(tables, options, notices.append, in_fleet=True, siblings=siblings)
    wide = model.export(in_fleet=True).model if model.manifest.in_fleet else None
    notices += summary.of_siblings(wide.spec) if wide else []
    onnx = model.export().model.data
    return Trained(model.manifest, model.weights, onnx, notices, wide.data if wide else None)


def store(job: Job, trained: Trained, folder: Path) -> None:
    save_model(folder, trained.manifest, trained.weights)
    write_bytes(folder / ONNX_FILE, trained.onnx)
    if trained.fleet_onnx:
        write_bytes(folder / FLEET_FILE, trained.fleet_onnx)
    write_bytes(folder / RECEIPT_FILE, _receipt(job, trained.manifest))


def _table_of(job: Job) -> Table:
    return _read(job.data, job.reading) if isinstance(job.data, bytes) else job.data


def _read(content: bytes, reading: ReadOptions) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(content)
        try:
            return replace(read_table(path, reading), source="the file")
        except InputError as error:
            raise InputError(str(error).replace(str(path), "The file")) from None


def _receipt(job: Job, manifest: Manifest) -> bytes:
    return f"data and options {job.fingerprint}\nmodel {manifest.checksum}\n".encode()


def _is_done(job: Job, folder: Path) -> bool:
    try:
        read_model(folder)
        manifest = read_manifest(folder)
        manifest.read_weights(folder)
        return (folder / RECEIPT_FILE).read_bytes() == _receipt(job, manifest)
    except (ModelError, OSError):
        return False
