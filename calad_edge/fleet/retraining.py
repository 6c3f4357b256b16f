"""Trains a site's model again from its record, and swaps it in if it is no noisier."""

from __future__ import annotations

import glob
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import NANOSECONDS, Table
from calad_edge.method.optimise import Progress
from calad_edge.model.manifest import read_manifest
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_runtime import Detector, InputError
from calad_runtime.arrays import Flags, Ints
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE, ModelFile, onnx_path, read_model
from calad_runtime.model.spec import Choices, Spec
from calad_runtime.site.catch_up import replay
from calad_runtime.site.models import load_model
from calad_runtime.site.record.reader import Reader, Recorded
from calad_runtime.site.settings import Machine
from calad_runtime.sources.timeline import on_one_clock

RECENT_SHARE = 0.15  # of the normal rows; neither model has learnt them
LEAST_WINDOWS = 30
LEAD_WINDOWS = 4  # a fault begins before its event does
MOST_CELLS = 50_000_000  # the latest values that are read


class Noise(NamedTuple):
    incidents: int = 0
    rows: int = 0  # under an anomaly or a condition
    faults_shown: int = 0  # of the incidents that nobody accepted


@dataclass(frozen=True)
class Past:
    """One machine's rows."""

    machine: Machine
    recorded: Recorded
    faults: list[Ints]  # the first and the last row of each incident that nobody accepted
    is_fault: Flags
    first_recent: int


@dataclass(frozen=True)
class Outcome:
    training_rows: int
    recent_rows: int
    faults: int
    old: Noise
    new: Noise
    kept_in: Path | None  # None: the old model stays


def retrain(
    record: Reader, machines: Sequence[Machine], notify: Notify, progress: Progress
) -> Outcome:
    """The machines share one model."""
    path = Path(machines[0].model)
    old = read_model(path)
    pasts = [_past(record, own, old.spec, MOST_CELLS // len(machines)) for own in machines]
    tables = [table for past in pasts for table in _tables(past, old.spec)]
    rows = sum(int((~past.is_fault[: past.first_recent]).sum()) for past in pasts)
    if rows < LEAST_WINDOWS * old.spec.window:
        raise InputError(
            f"The record has only {rows:,} normal rows to learn from, and this model needs at "
            f"least {LEAST_WINDOWS * old.spec.window:,}. Let `watch` run for longer."
        )
    model = _train(tables, path, old, rows, notify, progress)
    data = model.export(fp16=old.precision == "fp16", gpu_memory_mb=old.gpu_memory_mb).model.data
    marks = onnx_path(path).with_suffix(".marks")
    with tempfile.TemporaryDirectory() as folder:
        write_bytes(candidate := Path(folder, ONNX_FILE), data)
        if marks.exists():
            shutil.copy(marks, candidate.with_suffix(".marks"))
        before, after = (_noise(pasts, own) for own in (path, candidate))
    kept_in = None
    if after.incidents <= before.incidents and after.rows <= before.rows:
        kept_in = _swap(path, old, model, data)
        for own in machines:
            note = f"The model before is in {kept_in}."
            record.add_action(own.name or "", None, "retrained", note)
    recent = sum(int((~past.is_fault[past.first_recent :]).sum()) for past in pasts)
    return Outcome(rows, recent, sum(len(past.faults) for past in pasts), before, after, kept_in)


def _past(record: Reader, machine: Machine, spec: Spec, most_cells: int) -> Past:
    name = machine.name or ""
    found = record.rows(name, spec, record.next_row(name) - most_cells // len(spec.channels))
    found = found._replace(values=Codes(spec).blank(found.values))
    faults, is_fault = [], np.zeros(len(found.rows), bool)
    for incident in record.incidents(name):
        own = np.zeros(len(found.rows), bool)
        for event in () if incident.acceptance else incident.events:
            if event.first_row is not None and event.last_row is not None:
                last = found.rows.max(initial=0) if event.body["is_open"] else event.last_row
                ends = event.first_row - LEAD_WINDOWS * spec.window, last + spec.window
                own[slice(*found.rows.searchsorted(ends))] = True
        if own.any():
            faults.append(np.flatnonzero(own)[[0, -1]])
            is_fault |= own
    normal = np.flatnonzero(~is_fault)
    first_recent = int(normal[int((1 - RECENT_SHARE) * len(normal))]) if len(normal) else 0
    return Past(machine, found, faults, is_fault, first_recent)


def _tables(past: Past, spec: Spec) -> list[Table]:
    tables = []
    for rows in on_one_clock(past.recorded.times_s[: past.first_recent], spec):
        own, labels = past.recorded.part(rows), past.is_fault[rows]
        table = Table(
            names=spec.names,
            values=own.values,
            labels=labels,
            zoned=True,
            source=past.machine.name or "the record",
            finds_codes=False,
            reading=spec.reading,
            states={c.name: (*c.states, "(other)") for c in spec.channels if c.states},
        )
        if own.clock_s is not None:
            times_ns = np.round(own.clock_s * 1e6).astype(np.int64) * (NANOSECONDS // 10**6)
            table = replace(table, times_ns=times_ns)[np.unique(times_ns, return_index=True)[1]]
        if len(table) >= spec.window:
            tables.append(table)
    return tables


def _train(
    tables: list[Table], path: Path, old: ModelFile, rows: int, notify: Notify, progress: Progress
) -> Model:
    """With the old model's channels, roles, clock and choices."""
    spec, budget = old.spec, old.spec.budget
    options = Options(false_alarms=budget.per_month if budget else None)
    if (path / MANIFEST_FILE).is_file():
        manifest = read_manifest(path)
        options = manifest.options
        if 2 * rows < manifest.training_rows:
            notify(
                f"The old model learnt from {manifest.training_rows:,} rows, and the record has "
                f"{rows:,}. The new one knows no mode or season that these lack."
            )
    names = {
        role: [glob.escape(own.name) for own in spec.channels if own.role == role]
        for role in ("context", "monitored")
    }
    options = replace(
        options,
        window=spec.window,
        period_s=spec.period_s,
        context=names["context"],
        monitor=names["monitored"],
        angle=[glob.escape(spec.names[place]) for place, _ in spec.angles],
        ignore=(),
        exclude=(),
    )
    has_values = np.any([np.isfinite(own.values).any(axis=0) for own in tables], axis=0)
    if lost := [name for name, has in zip(spec.names, has_values, strict=True) if not has]:
        raise InputError(f"The record has no values of {listed(lost)}. Mend that, or use `train`.")
    model = Model.train(tables, options, notify, progress)
    manifest = replace(model.manifest, spec=replace(model.manifest.spec, codes=spec.codes))
    return Model(manifest, model.scorer).choosing(spec.saved or Choices())


def _noise(pasts: Sequence[Past], model: Path) -> Noise:
    total = np.zeros(len(Noise._fields), int)
    for past in pasts:
        with load_model(past.machine, model) as detector:
            total += _noise_of(past, detector)
    return Noise._make(total.tolist())


def _noise_of(past: Past, detector: Detector) -> Noise:
    """Each model runs through the whole record, as it would have live."""
    stream, recorded = detector.stream(history_rows=0), past.recorded
    results = list(replay(stream, detector, recorded.values, recorded.times_s))
    shows = np.concatenate([np.zeros(0, bool), *((r.label | r.condition) > 0 for r in results)])
    counts = ~past.is_fault & (np.arange(len(shows)) >= past.first_recent)
    incidents = {e.incident for own in results for e in own.opened if counts[e.start_row]}
    shown = sum(bool(shows[first : last + 1].any()) for first, last in past.faults)
    return Noise(len(incidents), int((shows & counts).sum()), shown)


def _swap(path: Path, old: ModelFile, model: Model, data: bytes) -> Path:
    """The old model is copied first. A running `watch` takes up the new file."""
    file = onnx_path(path)
    kept_in = file.parent / "previous" / old.source[:12]
    is_folder = (path / MANIFEST_FILE).is_file()
    others = [path / MANIFEST_FILE, path / read_manifest(path).weights_file] if is_folder else []
    for own in (file, file.with_suffix(".marks"), *others):
        if own.exists():
            write_bytes(kept_in / own.name, own.read_bytes())
    if is_folder:
        model.save(path)
    write_bytes(file, data)
    return kept_in
