"""Rows in time order, one per time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calad_edge.data.table import Table
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain, told_apart


def stack(tables: list[Table]) -> Table:
    """Like tables, end to end. It empties the list as it goes, so the data is in memory once."""
    last = tables[-1]
    if len(tables) == 1:
        return tables.pop()
    times_ns = (
        None
        if last.times_ns is None
        else np.concatenate([t.times_ns for t in tables if t.times_ns is not None])
    )
    labels = [np.zeros(len(t), bool) if t.labels is None else t.labels for t in tables]
    labelled = any(t.labels is not None for t in tables)
    values = np.empty((end := sum(map(len, tables)), len(last.names)))
    while tables:
        part = tables.pop().values
        values[end - len(part) : end], end = part, end - len(part)
    return replace(
        last, values=values, times_ns=times_ns, labels=np.concatenate(labels) if labelled else None
    )


def one_row_per_time(table: Table) -> tuple[Table, int]:
    """Sort, and merge equal times: a later value wins. Also counts the rows that lost a value."""
    if table.times_ns is None or (np.diff(table.times_ns) > 0).all():
        return table, 0
    if (np.diff(table.times_ns) < 0).any():
        table = table[np.argsort(table.times_ns, kind="stable")]
    assert table.times_ns is not None
    is_first = np.r_[True, np.diff(table.times_ns) > 0]
    if is_first.all():
        return table, 0
    merged, group = table[np.flatnonzero(is_first)], np.cumsum(is_first) - 1
    overruled = np.zeros(len(table), bool)
    for column, values in enumerate(table.values.T):
        rows = np.flatnonzero(np.isfinite(values))
        last = rows[np.diff(group[rows], append=-1) != 0]
        merged.values[group[last], column] = values[last]
        overruled[rows] |= values[rows] != merged.values[group[rows], column]
    if table.labels is not None:
        merged = replace(
            merged, labels=np.logical_or.reduceat(table.labels, np.flatnonzero(is_first))
        )
    return merged, int(overruled.sum())


def about_overruled(overruled: int, rows: int) -> list[str]:
    if overruled > max(10, rows / 4):
        raise InputError(
            f"{overruled:,} of {rows:,} rows share their time with a row of other values. "
            "If they are "
            "different machines, name their column with --by, or export one per file. "
            "If the times lost their seconds, give --time-column none."
        )
    return (
        [f"{overruled:,} row(s) share their time with a later row of other values, which is used."]
        if overruled
        else []
    )


def join_clocks(parts: Sequence[Table], source: str, *, share_names: bool = False) -> Table:
    """Columns or sheets of one file that each came with a time column."""
    if not all(part.named for part in parts):
        numbers = itertools.count(1)
        parts = [
            replace(p, names=tuple(f"channel_{next(numbers)}" for _ in p.names)) for p in parts
        ]
    given = [name for part in parts for name in part.names]
    names = iter(given if share_names else told_apart(given))
    renamings = [{name: next(names) for name in part.names} for part in parts]
    parts = [
        replace(p, names=tuple(new.values()), states={new[n]: own for n, own in p.states.items()})
        for p, new in zip(parts, renamings, strict=True)
    ]
    notes = (*parts[0].notes, f"Layout: {len(parts)} time columns, joined by time.")
    warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
    return replace(join(parts, source), notes=notes, warnings=warnings, of_input=None)


def named_by_source(tables: Sequence[Table]) -> Sequence[Table]:
    """Files of one value each, through one time, that name their tag in a column: a channel
    each.
    """
    if len(tables) < 2 or any(len(t.names) != 1 for t in tables) or not _overlap(tables):
        return tables
    for words in zip(*(table.constants for table in tables), strict=False):
        if len(set(words)) > 1:
            return [
                replace(
                    t,
                    warnings=tuple(w for w in t.warnings if repr(word) not in w),
                    names=(word,),
                    states=dict.fromkeys([word] * bool(t.states), *t.states.values()),
                )
                for t, word in zip(tables, words, strict=True)
            ]
    return tables


def _overlap(tables: Sequence[Table]) -> tuple[Table, Table] | None:
    """Two that hold the same channel through mostly the same time."""
    timed = sorted(
        (
            (t.times_ns[0], t.times_ns[-1], t)
            for t in tables
            if t.times_ns is not None and len(t) > 4
        ),
        key=lambda own: own[:2],
    )
    for place, (_, end, table) in enumerate(timed):
        for start, last, other in timed[place + 1 :]:
            if start >= end:
                break
            if min(end, last) - start > (last - start) / 2 and set(table.names) & set(other.names):
                return table, other
    return None


def join(tables: Sequence[Table], source: str) -> Table:
    """Several files as one table. They may hold different channels."""
    if len({table.times_ns is None for table in tables}) > 1:
        raise InputError(
            f"{source}: some files have times and some have none. Give them one by one."
        )
    if (pair := _overlap(tables)) and np.isin(pair[1].times_ns, pair[0].times_ns).mean() < 0.25:  # type: ignore[arg-type]
        raise InputError(
            f"{pair[0].source} and {pair[1].source} hold the same channels through the same time, "
            "so "
            "they are different machines. Give them one by one."
        )
    spelled = {plain(name): name for table in reversed(tables) for name in table.names}
    names = tuple(dict.fromkeys(spelled[plain(name)] for table in tables for name in table.names))
    words: dict[str, dict[str, str]] = {}
    for table in tables:
        for name, found in table.states.items():
            for word in found:
                words.setdefault(spelled[plain(name)], {}).setdefault(plain(word), word)
    states = {name: tuple(found.values()) for name, found in words.items()}
    wide = []
    for table in tables:
        own = [spelled[plain(name)] for name in table.names]
        values = np.full((len(table), len(names)), np.nan)
        values[:, [names.index(name) for name in own]] = table.select(own, states)
        wide.append(replace(table, names=names, values=values, states=states))
    joined, overruled = one_row_per_time(stack(wide))
    warnings = [f"{table.source}: {warning}" for table in tables for warning in table.warnings]
    order = "in the order of their names" if joined.times_ns is None else "by time"
    try:
        warnings += [
            f"{len(tables)} files are joined {order}.",
            *about_overruled(overruled, sum(map(len, tables))),
        ]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    units = {name: unit for table in reversed(tables) for name, unit in table.units.items()}
    reading = dict(joined.reading or {})
    for key in ("units", "columns"):
        each = [(table.reading or {}).get(key, {}) for table in reversed(tables)]
        reading[key] = {name: own for part in each for name, own in part.items()}
    reading = {key: value for key, value in reading.items() if value}
    return replace(
        joined, source=source, warnings=tuple(warnings), units=units, reading=reading or None
    )
