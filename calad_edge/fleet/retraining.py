"""Trains a site's model again from its record. It takes over only if it is shown to be no worse."""

from __future__ import annotations

import glob
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calad_edge.data.excluding import ends_of, excluding, stamps_of
from calad_edge.data.fault_log import Logged, without_faults
from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import NANOSECONDS, Table
from calad_edge.method.optimise import Progress
from calad_edge.model.manifest import read_manifest
from calad_edge.model.options import Options
from calad_edge.model.trained import Model
from calad_runtime import Detector, InputError
from calad_runtime.arrays import Flags
from calad_runtime.engines.events import PRIORITIES
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.model.files import write_bytes
from calad_runtime.model.onnx_file import (
    MANIFEST_FILE,
    ONNX_FILE,
    ModelFile,
    fleet_path,
    onnx_path,
    read_model,
)
from calad_runtime.model.spec import Choices, Spec
from calad_runtime.site.catch_up import replay
from calad_runtime.site.models import load_model
from calad_runtime.site.record.reader import Reader, Recorded
from calad_runtime.site.settings import Machine
from calad_runtime.sources.timeline import on_one_clock

RECENT_SHARE = 0.15  # of the normal rows; neither model has learnt them
LEAST_WINDOWS, LEAST_RECENT_WINDOWS = 30, 5
HIGH = PRIORITIES.index("high")
LEAD_WINDOWS = 4  # a fault begins before its event does
SHOWN_SHARE = 0.8  # of the rows of a confirmed fault that the old model shows
MOST_CELLS = 50_000_000  # the latest values that are read


class Noise(NamedTuple):
    incidents: int = 0
    rows: int = 0  # under an anomaly or a condition
    fault_rows: tuple[int, ...] = ()  # for each fault, its rows that the model shows

    @property
    def faults_shown(self) -> int:
        return sum(map(bool, self.fault_rows))


class Fault(NamedTuple):
    """An incident that nobody called normal."""

    first: int
    last: int
    title: str
    must_show: bool  # a person has confirmed it, or it is of high priority and was not accepted


@dataclass(frozen=True)
class Past:
    """One machine's rows."""

    machine: Machine
    recorded: Recorded
    faults: list[Fault]
    is_normal: Flags  # it has values, and is under no fault and in no period that is left out
    is_left_out: Flags
    first_recent: int


@dataclass(frozen=True)
class Outcome:
    training_rows: int
    recent_rows: int
    faults: int
    old: Noise
    new: Noise
    kept_in: Path | None  # None: the old model stays
    refusal: str = ""


def retrain(
    record: Reader,
    machines: Sequence[Machine],
    notify: Notify,
    progress: Progress,
    added: Sequence[Table] = (),
    exclude: Sequence[str] = (),
) -> Outcome:
    """The machines share one model. `added` is more data to learn from, such as its first."""
    path = Path(machines[0].model)
    old = read_model(path)
    most_cells = MOST_CELLS // len(machines)
    pasts = [_past(record, own, old.spec, most_cells, exclude) for own in machines]
    tables = _added(added, pasts, old.spec, path, exclude)
    added_rows = sum(
        len(own) - (0 if own.labels is None else int(own.labels.sum())) for own in tables
    )
    tables += [table for past in pasts for table in _tables(past, old.spec)]
    rows = sum(int(past.is_normal[: past.first_recent].sum()) for past in pasts)
    recent = sum(int(past.is_normal[past.first_recent :].sum()) for past in pasts)
    rows += added_rows
    _check_enough(pasts, rows, recent, old.spec.window)
    model = _train(tables, path, old, rows, notify, progress)
    data = model.export(fp16=old.precision == "fp16", gpu_memory_mb=old.gpu_memory_mb).model.data
    marks = onnx_path(path).with_suffix(".marks")
    with tempfile.TemporaryDirectory() as folder:
        write_bytes(candidate := Path(folder, ONNX_FILE), data)
        if marks.exists():
            shutil.copy(marks, candidate.with_suffix(".marks"))
        before, after = (_noise(pasts, own) for own in (path, candidate))
    faults, kept_in = [own for past in pasts for own in past.faults], None
    if not (refusal := _why_worse(faults, before, after)):
        had_siblings = fleet_path(path) != onnx_path(path)
        kept_in = _swap(path, old, model, data)
        for own in machines:
            if had_siblings:
                notify(
                    f"{own.name} now runs without its siblings. `train --siblings` joins it again."
                )
            note = f"The model before is in {kept_in}."
            record.add_action(own.name or "", None, "retrained", note)
    return Outcome(rows, recent, len(faults), before, after, kept_in, refusal)


def _why_worse(faults: list[Fault], old: Noise, new: Noise) -> str:
    for fault, before, after in zip(faults, old.fault_rows, new.fault_rows, strict=True):
        if fault.must_show and after < SHOWN_SHARE * before:
            return (
                f"The new model would show {fault.title} on {after:,} rows, where the old one does "
                f"on {before:,}, so the old one stays. The fault may have begun earlier: leave "
                "that period out with --exclude, or add the first training data with --data."
            )
    if new.incidents > old.incidents or new.rows > old.rows:
        return (
            "The new model is noisier, so the old one stays. Add the first training data with "
            "--data, or try again when the record is longer."
        )
    return ""


def _check_enough(pasts: Sequence[Past], rows: int, recent: int, window: int) -> None:
    if rows >= LEAST_WINDOWS * window and recent >= LEAST_RECENT_WINDOWS * window:
        return
    total = sum(len(past.is_normal) for past in pasts)
    left_out = sum(int(past.is_left_out.sum()) for past in pasts)
    empty = total - left_out - sum(int(past.is_normal.sum()) for past in pasts)
    lack = (
        f"{rows:,} normal rows to learn from, and needs {LEAST_WINDOWS * window:,}"
        if rows < LEAST_WINDOWS * window
        else f"{recent:,} normal rows to compare on, and needs {LEAST_RECENT_WINDOWS * window:,}"
    )
    if 2 * left_out > total:
        cause = (
            f"{left_out:,} are left out, or under incidents that nobody called normal. Waiting "
            "does not help while those are open: repair the fault, or `mark` what is normal"
        )
    elif 2 * empty > total:
        cause = f"{empty:,} have no values. Mend the source"
    else:
        cause = "too few are left. Let `watch` run for longer, or add data with --data"
    raise InputError(f"The model has only {lack}. Of the record's {total:,} rows, {cause}.")


def _past(
    record: Reader, machine: Machine, spec: Spec, most_cells: int, exclude: Sequence[str]
) -> Past:
    name = machine.name or ""
    found = record.rows(name, spec, record.next_row(name) - most_cells // len(spec.channels))
    found = found._replace(values=Codes(spec).blank(found.values))
    faults, is_left_out = [], np.zeros(len(found.rows), bool)
    for period in exclude:
        start_s, end_s = ends_of(period)
        is_left_out |= (found.times_s >= start_s) & (found.times_s <= end_s)
    for incident in record.incidents(name):
        own = np.zeros(len(found.rows), bool)
        for event in () if incident.acceptance else incident.events:
            if event.first_row is not None and event.last_row is not None:
                last = found.rows.max(initial=0) if event.body["is_open"] else event.last_row
                ends = event.first_row - LEAD_WINDOWS * spec.window, last + spec.window
                own[slice(*found.rows.searchsorted(ends))] = True
        if own.any():
            first, last = np.flatnonzero(own)[[0, -1]].tolist()
            must_show = bool(incident.outcome) or incident.highest_rank == HIGH
            title = f'"{incident.lead["message"]}" (id {incident.id})'
            faults.append(Fault(first, last, title, must_show))
            is_left_out |= own
    monitored = [channel.role == "monitored" for channel in spec.channels]
    is_normal = ~is_left_out & np.isfinite(found.values[:, monitored]).any(axis=1)
    normal = np.flatnonzero(is_normal)
    first_recent = int(normal[int((1 - RECENT_SHARE) * len(normal))]) if len(normal) else 0
    return Past(machine, found, faults, is_normal, is_left_out, first_recent)


def _added(
    given: Sequence[Table], pasts: Sequence[Past], spec: Spec, path: Path, exclude: Sequence[str]
) -> list[Table]:
    """In the model's channels. What its first training left out stays out."""
    states = {own.name: own.states for own in spec.channels if own.states}
    tables = [
        replace(
            own,
            names=spec.names,
            values=Codes(spec).blank(own.select(spec.names, states)),
            states={name: (*words, "(other)") for name, words in states.items()},
            named=True,
            finds_codes=False,
            labelled_as="of the added data, labelled or excluded,",
        )
        for own in given
    ]
    earlier = read_manifest(path).options.exclude if (path / MANIFEST_FILE).is_file() else ()
    for period in (*earlier, *exclude):
        start_s, end_s = ends_of(period)
        clocks = [*map(stamps_of, tables), *(past.recorded.times_s for past in pasts)]
        is_inside = [((start_s <= own) & (own <= end_s)).any() for own in clocks]
        if any(is_inside[: len(tables)]):
            tables = excluding(tables, [period])
        elif period in exclude and not any(is_inside):
            raise InputError(f"No row of the record lies in --exclude {period}. Check its times.")
    return tables


def _tables(past: Past, spec: Spec) -> list[Table]:
    tables = []
    for rows in on_one_clock(past.recorded.times_s[: past.first_recent], spec):
        own, labels = past.recorded.part(rows), ~past.is_normal[rows]
        table = Table(
            names=spec.names,
            values=own.values,
            labels=labels,
            labelled_as="under incidents, in excluded periods or without values",
            units=dict(zip(spec.names, spec.units, strict=False)),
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
                f"{rows:,}. The new one knows no mode or season that these lack: add its "
                "first data with --data."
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
    # The log's periods stay out, where the rows still hold them. Its names stay in any case.
    tables = without_faults(tables, [Logged(*own) for own in options.faults])
    model = Model.train(tables, replace(options, faults=()), notify, progress, in_fleet=True)
    new = replace(model.manifest.spec, codes=spec.codes, faults=spec.faults)
    if spec.knowledge and not options.machine:  # a lone model.onnx has only what the file led to
        new = replace(new, knowledge=spec.knowledge if new.names == spec.names else None)
    manifest = replace(model.manifest, spec=new, options=options)
    return Model(manifest, model.scorer).choosing(spec.saved or Choices())


def _noise(pasts: Sequence[Past], model: Path) -> Noise:
    each = []
    for past in pasts:
        with load_model(past.machine, onnx_path(model)) as detector:
            each.append(_noise_of(past, detector))
    incidents, rows, fault_rows = zip(*each, strict=True)
    return Noise(sum(incidents), sum(rows), sum(fault_rows, ()))


def _noise_of(past: Past, detector: Detector) -> Noise:
    """Each model runs through the whole record, as it would have live."""
    stream, recorded = detector.stream(history_rows=0), past.recorded
    results = list(replay(stream, detector, recorded.values, recorded.times_s))
    shows = np.concatenate([np.zeros(0, bool), *((r.label | r.condition) > 0 for r in results)])
    counts = past.is_normal & (np.arange(len(shows)) >= past.first_recent)
    incidents = {e.incident for own in results for e in own.opened if counts[e.start_row]}
    shown = tuple(int(shows[own.first : own.last + 1].sum()) for own in past.faults)
    return Noise(len(incidents), int((shows & counts).sum()), shown)


def _swap(path: Path, old: ModelFile, model: Model, data: bytes) -> Path:
    """The old model is copied first. A running `watch` takes up the new file."""
    file = onnx_path(path)
    kept_in = file.parent / "previous" / old.source[:12]
    is_folder = (path / MANIFEST_FILE).is_file()
    others = [path / MANIFEST_FILE, path / read_manifest(path).weights_file] if is_folder else []
    for own in (file, fleet_path(path), file.with_suffix(".marks"), *others):
        if own.exists():
            write_bytes(kept_in / own.name, own.read_bytes())
    if is_folder:
        model.save(path)
    write_bytes(file, data)
    if fleet_path(path) != file:
        fleet_path(path).unlink()
    return kept_in
