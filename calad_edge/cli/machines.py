"""A fleet in the commands: a recording, and perhaps a model, for each machine."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from calad_edge.cli.shared import notify
from calad_edge.data.messages import listed
from calad_edge.data.reading.options import ReadOptions, as_trained
from calad_edge.data.table import Table
from calad_runtime import InputError
from calad_runtime.fleet import machines_in
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE, fleet_path, read_model
from calad_runtime.model.siblings import FLEET_FILE


def folder_name(machine: str) -> str:
    """A machine's name is the user's text, and must not lead out of the folder."""
    return re.sub(
        r'[%/\\:*?"<>|\x00-\x1f]|^\.',
        lambda found: quote(found[0], safe="").replace(".", "%2E"),
        machine,
    )


def is_fleet(models: Path, reading: ReadOptions) -> bool:
    """Whether the data has many machines: by a column, or a file for each model in a folder."""
    return bool(reading.by) or (not _is_one(models) and bool(machines_in(models)))


def each_machine(
    models: Path, data: str, reading: ReadOptions
) -> Iterator[tuple[str, Path, Table]]:
    """`models` is one model for all machines, or the folder that `train --by` or `--each` wrote."""
    from calad_edge.data.reading.api import read_machines, read_table
    from calad_edge.fleet.jobs import files_by_machine
    from calad_edge.model.together import with_consensus

    is_one = _is_one(models)
    first = models if is_one else next(iter(machines_in(models).values()), None)
    if first is None:
        raise InputError(
            f"There are no models at {models}. Train them: calad-edge train DATA --by COLUMN"
        )
    if first.is_file() or (first / ONNX_FILE).exists():
        reading = as_trained(reading, read_model(first).spec)
    if reading.by:
        tables = read_machines([data], reading)
    else:
        tables = {n: read_table(own, reading) for n, own in files_by_machine(data, models).items()}
    folder_of = folder_name if reading.by else str
    paths = {machine: models if is_one else models / folder_of(machine) for machine in tables}
    if unknown := [machine for machine, folder in paths.items() if not folder.exists()]:
        raise InputError(
            f"{models} has no model for {listed(unknown)}. Train with their data, or leave them "
            "out."
        )
    wide = (
        {}
        if is_one
        else {n: fleet_path(own) for n, own in paths.items() if fleet_path(own).name == FLEET_FILE}
    )
    tables = with_consensus(
        {name: read_model(own).spec for name, own in wide.items()}, tables, notify
    )
    return ((machine, (paths | wide)[machine], table) for machine, table in tables.items())


def _is_one(models: Path) -> bool:
    return models.is_file() or any((models / name).exists() for name in (MANIFEST_FILE, ONNX_FILE))
