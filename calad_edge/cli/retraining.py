"""`retrain`."""

from pathlib import Path
from typing import Annotated

import typer

from calad_edge.cli import shared
from calad_edge.cli.shared import notify, say
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.table import Table
from calad_runtime import InputError
from calad_runtime.cli.operating import opened
from calad_runtime.errors import CaladError
from calad_runtime.model.onnx_file import onnx_path
from calad_runtime.site.record.reader import Reader
from calad_runtime.site.settings import Machine


@shared.reads_data
def retrain(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="MACHINE", help="Default: all of the site.")
    ] = None,
    site: Annotated[Path | None, typer.Option(metavar="FILE", help="The site's TOML file.")] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: the site's.")
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="More to learn from, such as the first training data."),
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="START/END", help="A period to leave out.")
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Learn again from a site's record, without the incidents that nobody called normal.

    The new model takes over only if it is no noisier on recent rows, and still shows each
    confirmed fault. The old one is kept.

    Example: calad-edge retrain --site site.toml pump-1
    """
    from calad_edge.data.reading.api import read_recordings

    with opened(site, record) as (reader, operator):
        sharing: dict[Path, list[Machine]] = {}
        for machine in operator.machines.values():
            sharing.setdefault(onnx_path(machine.model).resolve(), []).append(machine)
        chosen = [onnx_path(operator.machine(name).model).resolve() for name in names or ()]
        if data and len(set(chosen or sharing)) > 1:
            raise InputError("--data belongs to one model. Name its machine.")
        added = read_recordings(data, reading) if data else []
        failed = [
            path
            for path in dict.fromkeys(chosen or sharing)
            if not _retrain(reader, sharing[path], added, exclude or [])
        ]
    if failed:
        raise InputError(f"{len(failed)} model(s) could not be retrained, and stay as they were.")


def _retrain(
    reader: Reader, machines: list[Machine], added: list[Table], exclude: list[str]
) -> bool:
    from calad_edge.fleet import retraining

    title = ", ".join(own.name or "The machine" for own in machines)
    try:
        with shared.progress_bars() as progress:
            found = retraining.retrain(reader, machines, notify, progress, added, exclude)
    except CaladError as error:
        notify(f"{title}: {error}")
        return False
    say(
        f"{title}: trained on {found.training_rows:,} rows, and compared on the "
        f"{found.recent_rows:,} normal rows after them."
    )
    shared.show_table(
        ("model", "incidents", "rows under an event", "unaccepted incidents that it shows"),
        [
            (name, f"{own.incidents}", f"{own.rows:,}", f"{own.faults_shown} of {found.faults}")
            for name, own in (("old", found.old), ("new", found.new))
        ],
    )
    if found.kept_in:
        say(f"The new model takes over. The old one is in {found.kept_in}.")
    else:
        say(found.refusal)
    return True
