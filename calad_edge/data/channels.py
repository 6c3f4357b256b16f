"""Which columns become channels, and in which role."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import Table
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain

UNIT_IN_NAME = re.compile(r"[\[(]\s*([^\[\]()\d\s][^\[\]()\s]{0,9})\s*[\])]\s*$")


def matching(names: Sequence[str], patterns: Sequence[str], option: str) -> NDArray[np.bool_]:
    """Which names fit any glob. A name's own text always fits, brackets and all."""
    chosen = np.zeros(len(names), bool)
    for pattern in map(plain, patterns):
        fits = np.array([plain(n) == pattern or fnmatchcase(plain(n), pattern) for n in names])
        if not fits.any():
            raise InputError(
                f"--{option} {pattern!r} matches no channel. The channels are: {listed(names)}."
            )
        chosen |= fits
    return chosen


def choose_channels(
    tables: Sequence[Table], ignore: Sequence[str], notify: Notify
) -> tuple[str, ...]:
    first = tables[0].names
    names = [n for n, out in zip(first, matching(first, ignore, "ignore"), strict=True) if not out]
    filled = np.zeros(len(names), bool)
    known = set(map(plain, first))
    for table in tables:
        wanted = names if table.named else first
        columns = dict(zip(wanted, table.columns_of(wanted), strict=True))
        filled |= np.array([np.isfinite(table.values[:, columns[n]]).any() for n in names], bool)
        if table.named and (extra := [n for n in table.names if plain(n) not in known]):
            notify(f"Left out, because {tables[0].source} lacks them: {listed(extra)}.")
            known.update(map(plain, extra))
    if not filled.any():
        raise InputError("No channel with values is left to train on. Check the data and --ignore.")
    if empty := [name for name, full in zip(names, filled, strict=True) if not full]:
        notify(f"Left out, because they hold no value: {listed(empty)}.")
    return tuple(name for name in names if name not in empty)


def all_states(
    tables: Sequence[Table], names: Sequence[str], columns: list[list[int]]
) -> dict[str, tuple[str, ...]]:
    words: dict[str, dict[str, str]] = {}
    for table, places in zip(tables, columns, strict=True):
        for name, place in zip(names, places, strict=True):
            for word in table.states.get(table.names[place], ()):
                words.setdefault(name, {}).setdefault(plain(word), word)
    return {name: tuple(found.values()) for name, found in words.items()}


def blank_error_codes(
    names: Sequence[str], segments: list[NDArray[np.float64]], notify: Notify
) -> None:
    """One wild value would set its channel's scale, and leave the model deaf to that channel."""
    for column, name in enumerate(names if segments else ()):
        values = np.concatenate([segment[:, column] for segment in segments])
        if len(codes := error_codes(values[np.isfinite(values)])):
            for segment in segments:
                segment[np.isin(segment[:, column], codes), column] = np.nan
            notify(
                f"{name!r}: {len(codes):,} value(s) such as {codes[0]:g} lie far out, "
                "and are left out of training."
            )


def error_codes(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values of 999 or more, a hundred times further out than the channel's usual range is wide."""
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 0)
    is_far = np.abs(values - (low + high) / 2) > 100 * (high - low)
    return values[is_far & (np.abs(values) >= 999) & (high > low)]


def monitored_channels(
    names: Sequence[str],
    segments: list[NDArray[np.float64]],
    states: dict[str, tuple[str, ...]],
    notify: Notify,
    *,
    monitor: Sequence[str],
    context: Sequence[str],
    finds_flags: bool,
) -> NDArray[np.bool_]:
    forced = matching(names, monitor, "monitor")
    allowed = forced | ~matching(names, context, "context")
    if not allowed.any():
        raise InputError(
            "--context covers every channel, so nothing could raise an alarm. Leave one out."
        )
    if not finds_flags:
        return allowed
    flags = np.ones(len(names), bool)
    for segment in segments:
        flags &= ((segment == 0) | (segment == 1) | np.isnan(segment)).all(axis=0)
    monitored: NDArray[np.bool_] = forced | (allowed & ~flags & ~np.isin(names, list(states)))
    if not monitored.any():
        notify("Every channel is a flag or a state, so they are monitored and not just context.")
        return allowed
    return monitored


def units_of(
    names: Sequence[str], tables: Sequence[Table], known: Mapping[str, str] | None = None
) -> tuple[str, ...]:
    """Those that are `known`; or from the cells, a row of units, or the end of the name."""
    given = ChainMap(dict(known or {}), *(dict(table.units) for table in tables))
    named = (UNIT_IN_NAME.search(name) for name in names)
    units = tuple(
        given.get(name) or (found[1] if found else "")
        for name, found in zip(names, named, strict=True)
    )
    return units if any(units) else ()
