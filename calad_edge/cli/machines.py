"""What `--by` adds to the commands: a recording, and perhaps a model, for each machine."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from calad_edge.data.messages import listed
from calad_edge.data.reading.options import ReadOptions, as_trained
from calad_edge.data.table import Table
from calad_runtime import InputError
from calad_runtime.model.onnx_file import MANIFEST_FILE, ONNX_FILE, read_model


def folder_name(machine: str) -> str:
    """A machine's name is the user's text, and must not lead out of the folder."""
    return re.sub(
        r'[%/\\:*?"<>|\x00-\x1f]|^\.',
        lambda found: quote(found[0], safe="").replace(".", "%2E"),
        machine,
    )


def each_machine(
    models: Path, data: str, reading: ReadOptions
) -> Iterator[tuple[str, Path, Table]]:
    """`models` is one model for all machines, or the folder that `train --by` wrote."""
    from calad_edge.data.reading.api import read_machines

    is_one = models.is_file() or any(
        (models / name).exists() for name in (MANIFEST_FILE, ONNX_FILE)
    )
    first = models if is_one else next(models.glob(f"*/{ONNX_FILE}"), None)
    if first is None:
        raise InputError(
            f"There are no models at {models}. Train them: calad-edge train DATA --by COLUMN"
        )
    if first.is_file() or (first / ONNX_FILE).exists():
        reading = as_trained(reading, read_model(first).spec)
    tables = read_machines([data], reading)
    folders = {machine: models if is_one else models / folder_name(machine) for machine in tables}
    if unknown := [machine for machine, folder in folders.items() if not folder.exists()]:
        raise InputError(
            f"{models} has no model for {listed(unknown)}. Train with their data, or leave them "
            "out."
        )
    return ((machine, folders[machine], table) for machine, table in tables.items())
