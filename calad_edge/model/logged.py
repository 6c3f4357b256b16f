"""Names the faults of a maintenance log, once the model is trained."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from calad_edge.data.fault_log import Logged, rows_of
from calad_edge.data.messages import Notify
from calad_edge.data.table import Table
from calad_runtime import InputError, NamedFault
from calad_runtime.engines.naming import example_of
from calad_runtime.model.spec import Spec


def logged_faults(
    spec: Spec, tables: Sequence[Table], log: Sequence[Sequence[str]], notify: Notify
) -> Iterator[NamedFault]:
    """Their ids are negative, since those of marks count up."""
    states = {own.name: own.states for own in spec.channels}
    for number, fault in enumerate((Logged(*own) for own in log), 1):
        parts = [tables[place][rows] for place, rows in rows_of(fault, tables)]
        title = f"{fault.name!r} of {fault.start}"
        if not parts:
            notify(f"No row lies in {title}, so it is not named.")
            continue
        rows = max(parts, key=len)
        try:
            found = example_of(spec, rows.select(spec.names, states), rows.times_s, *fault[2:4])
        except InputError as error:
            notify(f"{title} is not named. {error}")
            continue
        notify(f"Named {title}, from {len(rows):,} rows.")
        yield replace(found, id=-number)
