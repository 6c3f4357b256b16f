"""Recordings of a fleet, each with what its siblings did at the time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calad_edge.data.messages import Notify
from calad_edge.data.table import Table
from calad_runtime import InputError
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.fleet import Board
from calad_runtime.model.spec import Spec

LEAST_TOLD_SHARE = 0.01


def with_consensus(
    specs: Mapping[str, Spec], tables: Mapping[str, Table], notify: Notify
) -> dict[str, Table]:
    """A machine that was trained without siblings keeps its table."""
    board, rows = Board(specs), {}
    for name in board.members:
        own, table = specs[name].alone, tables[name]
        if table.times_s is None:
            raise InputError(f"{table.source} has no times, and siblings are matched by time.")
        values = table.select(own.names, {each.name: each.states for each in own.channels})
        rows[name] = Codes(own).blank(values), table.times_s
    found = dict(tables)
    for name, values in board.widened(rows).items():
        table, count = tables[name], specs[name].own_count
        if (alone := float(np.mean(values[:, -1] == 0))) > LEAST_TOLD_SHARE:
            notify(
                f"{name}: {alone:.0%} of its rows have no sibling's, and are judged without them."
            )
        names, values = (
            (*table.names, *specs[name].names[count:]),
            np.c_[table.values, values[:, count:]],
        )
        found[name] = replace(table, names=names, values=values)
    return found
