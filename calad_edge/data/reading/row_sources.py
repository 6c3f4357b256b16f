"""Rows of several sources: tags make a long table, and machines ask for --by."""

from __future__ import annotations

import shlex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.messages import listed
from calad_edge.data.reading.dates import NO_TIME
from calad_edge.data.reading.evenness import even_share
from calad_edge.data.reading.grid import words
from calad_edge.data.reading.interleaving import names_sources
from calad_edge.data.reading.roles import (
    as_numbers,
)
from calad_edge.data.reading.sheet import Sheet
from calad_runtime.arrays import Ints
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain

MOST_KEYS, MOST_PROBES, PROBED_ROWS = 40, 4, 2_000_000


def find_sources(sheet: Sheet, times_ns: Ints | None) -> None:
    """A column that names each row's source makes a long table, or asks for --by."""
    roles, sample, kept = sheet.roles, sheet.sample, set(map(plain, sheet.options.keep))
    is_steady = times_ns is None or (even_share(times_ns) > 0.8 and (np.diff(times_ns) > 0).all())
    numbers = {
        i: as_numbers(sample[i][:5000]) for i in sample if i not in (*roles.time, roles.label)
    }
    worded = [
        i
        for i, own in numbers.items()
        if np.isnan(own).all() and sample[i].null_count < len(sample[i])
    ]
    whole = [
        i
        for i, own in numbers.items()
        if np.isfinite(own).all() and not (own % 1).any() and len(set(own)) <= len(own) / 2
    ]
    keys = [i for i in worded + whole * (not is_steady) if plain(sheet.grid.names[i]) not in kept]
    taken = [*roles.tags, *roles.quality.values(), *(roles.channels if roles.tags else ())]
    keys = [i for i in keys if i not in taken][:MOST_KEYS]
    probes = sorted(
        (i for i in roles.channels if i not in worded or roles.tags), key=whole.__contains__
    )[:MOST_PROBES]
    if not keys or not probes:
        return
    columns = sheet.columns([*keys, *probes, *roles.tags[:1]], 1 if is_steady else PROBED_ROWS)
    count = len(columns[keys[0]])
    moments = np.arange(count) if times_ns is None else times_ns[:count]
    rows = np.flatnonzero(moments != NO_TIME)
    if roles.tags:  # within one tag, nothing may take turns
        tag = words(columns[roles.tags[0]])[1]
        rows = rows[tag[rows] == np.bincount(tag[rows]).argmax()]
    values = {i: as_numbers(columns[i])[rows] for i in probes}
    for i in keys:
        found, key = words(columns[i])
        # Packets that each bring other channels are one machine's.
        others = [
            own
            for probe, own in values.items()
            if probe != i and len(np.unique(key[rows][np.isfinite(own)])) > 1
        ]
        if others and names_sources(
            key[rows],
            moments[rows],
            np.stack(others, 1),
            is_text=i in worded,
            may_count=i not in worded and bool((as_numbers(columns[i]) <= 1).any()),
        ):
            return _take_as_source(sheet, i, found, worded, has_times=times_ns is not None)
    return None


def _take_as_source(
    sheet: Sheet, column: int, found: list[str], worded: list[int], *, has_times: bool
) -> None:
    roles, name = sheet.roles, sheet.grid.names[column]
    is_constant = {i: len(sheet.sample[i].unique()) == 1 for i in roles.channels}
    values = [i for i in roles.channels if i != column and i not in worded and not is_constant[i]]
    if len(values) == 1 and column in worded and has_times and not roles.tags:
        roles.tags = [column, *(i for i in roles.channels if i in worded and i != column)]
        roles.channels = {values[0]: "value"}
        return
    quoted = shlex.quote(name)
    raise InputError(
        f"It holds several machines, which the column {name!r} names: {listed(found, 4)}. "
        f"For a recording each, give --by {quoted}. If that column is a channel, give --keep "
        f"{quoted}."
    )


def tags_of(sheet: Sheet, rows: Ints, time: Ints) -> tuple[list[str], Ints]:
    """Each row's channel. Further text columns join the name if it takes them to be unique."""
    first, *others = (
        sheet.column(i).take(rows).cast(pa.string()).fill_null("") for i in sheet.roles.tags
    )
    names, tag = words(first)
    for other in others:
        longer = pc.binary_join_element_wise(other, first, ".")
        longer_names, longer_tag = words(longer)
        if len(np.unique(time * len(longer_names) + longer_tag)) > 1.2 * len(
            np.unique(time * len(names) + tag)
        ):
            first, names, tag = longer, longer_names, longer_tag
    return [name or "unnamed" for name in names], tag
