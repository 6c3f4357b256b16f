"""Before a fleet is trained: its common scale, each machine's consensus, and borrowed history."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from calad_edge.data.circular import unwrap
from calad_edge.data.codes import find_codes
from calad_edge.data.excluding import ends_of
from calad_edge.data.messages import listed
from calad_edge.data.table import Table, sampling_period_s
from calad_edge.data.ticks import usual_window
from calad_edge.model.options import Options
from calad_edge.model.summary import duration
from calad_runtime.arrays import Floats, Ints
from calad_runtime.engines.consensus import Consensus, distances_from_fleet, moments_of
from calad_runtime.errors import InputError
from calad_runtime.model.ranges import UNLIMITED
from calad_runtime.model.siblings import COUNT_OF_SIBLINGS, OF_SIBLINGS, Shared, Siblings
from calad_runtime.model.spec import plain

LEAST_COMMON_MOMENTS = 100
TELLING_SPREAD = 0.7  # on the fleet's scale: a shorter stretch says less of a machine's size
STRAY, STRAY_MARGIN, LEAST_STRAY = 0.99, 1.3, 0.05
YOUNG_SHARE, MOST_DONORS = 1 / 3, 2  # of its siblings' history, a young machine has less


class Kin(NamedTuple):
    """What one machine trains on. Each table has the consensus as its last columns."""

    siblings: Siblings
    tables: list[Table]  # those that it borrows, then its own
    notices: list[str]


class Kinship:
    def __init__(
        self, tables: Mapping[str, Table], options: Options, kept: Mapping[str, Siblings]
    ) -> None:
        """Machines that are `kept` as they were trained keep their scale, and others take it."""
        self._tables, self._names = tables, list(tables)
        self._period_s = next(iter(kept.values())).period_s if kept else _period_s(tables, options)
        self._moments = [moments_of(_times_s(own), self._period_s) for own in tables.values()]
        self._levels = [_levels(own, options) for own in tables.values()]
        self._channels = sorted({name for own in self._levels for name in own})
        self._all: Ints = np.unique(np.concatenate(self._moments))
        spans = np.array([len(np.unique(own)) for own in self._moments])
        self._is_young = spans < YOUNG_SHARE * np.quantile(spans, 0.75)
        shared = [list(self._scales(name, kept)) for name in self._channels]
        self.members = [
            kept.get(name)
            or Siblings(period_s=self._period_s, shared=tuple(filter(None, (s[i] for s in shared))))
            for i, name in enumerate(self._names)
        ]
        self._consensus = Consensus(self.members)
        self._agreed = self._consensus.push(
            {
                member: (
                    np.reshape(
                        [levels.get(each.name, np.nan * times_s) for each in own.shared],
                        (-1, len(times_s)),
                    ).T,
                    times_s,
                )
                for member, (own, levels, times_s) in enumerate(
                    zip(self.members, self._levels, map(_times_s, tables.values()), strict=True)
                )
            }
        )

    def of(self, name: str) -> Kin:
        member = self._names.index(name)
        siblings = self.members[member]
        if not siblings.shared:
            why = "It shares too few times or channels with the others, so it is trained alone."
            return Kin(siblings, [self._tables[name]], [why])
        donors = self._donors(member) if self._is_young[member] else []
        tables = [self._as_member(donor, member) for donor in (*donors, member)]
        lengths = [duration(len(own) * self._period_s) for own in tables]
        borrowed = (
            f"It has only {lengths[-1]} of rows, so it borrows {listed(lengths[:-1])} from "
            f"{listed([self._names[own] for own in donors])}, scaled to its own size: the form of "
            "their relations, the seasons that it has not seen, and how far signals wander."
        )
        return Kin(siblings, tables, [borrowed] * bool(donors))

    def _on_grid(self, channel: str) -> Floats:
        """(moments, machines)"""
        grid = np.full((len(self._all), len(self._names)), np.nan)
        for member, (moments, levels) in enumerate(zip(self._moments, self._levels, strict=True)):
            if channel in levels:
                is_known = np.isfinite(values := levels[channel])
                grid[self._all.searchsorted(moments[is_known]), member] = values[is_known]
        return grid

    def _scales(self, channel: str, kept: Mapping[str, Siblings]) -> Iterator[Shared | None]:
        """Each machine is matched to the median of the established ones, where both have values."""
        grid = self._on_grid(channel)
        scales = np.array([_centre_and_spread(own) for own in grid.T])
        for member, name in enumerate(self._names):
            for own in kept[name].shared if name in kept else ():
                scales[member] = own[1:3] if own.name == channel else scales[member]
        is_kept = np.isin(self._names, list(kept))
        leads = is_kept if is_kept.sum() > 1 else ~self._is_young
        with warnings.catch_warnings(action="ignore"):  # of moments without any value
            fleet = np.nanmedian(((grid - scales[:, 0]) / scales[:, 1])[:, leads], axis=1)
            usual_scale = float(np.nanmedian(scales[leads, 1]))
        has_company = np.isfinite(grid).sum(axis=1) > 1
        for member in np.flatnonzero(~is_kept).tolist():
            values = np.where(has_company, grid[:, member], np.nan)
            scales[member] = _matched(
                values, fleet, usual_scale if self._is_young[member] else None
            )
        scaled = ((grid - scales[:, 0]) / scales[:, 1])[..., None]
        distances = np.abs(distances_from_fleet(scaled, np.zeros((2, *scaled.shape[1:]))))[..., 0]
        limits = STRAY_MARGIN * np.quantile(distances, STRAY, axis=1) + LEAST_STRAY
        limits[:, self._is_young] = limits[:, ~self._is_young].max(axis=1, keepdims=True)
        for numbers in np.c_[scales, np.where(distances.any(axis=1), limits, UNLIMITED).T]:
            yield Shared(channel, *numbers.tolist()) if np.isfinite(numbers).all() else None

    def _donors(self, member: int) -> list[int]:
        """Those that have all its channels, and are most like it in their common time."""
        own, unlikeness = self._tables[self._names[member]], {}
        for donor, table in enumerate(self._tables.values()):
            _, mine, theirs = np.intersect1d(
                self._moments[member], self._moments[donor], return_indices=True
            )
            if not self._is_young[donor] and set(own.names) <= set(table.names) and len(mine):
                gaps = (
                    self._as_member(donor, member).values[theirs, : len(own.names)]
                    - own.values[mine]
                )
                places = [own.names.index(each.name) for each in self.members[member].shared]
                scales = [each.scale for each in self.members[member].shared]
                unlikeness[donor] = float(
                    np.nan_to_num(np.abs(gaps[:, places]) / scales, nan=1).clip(0, 1).mean()
                )
        return sorted(unlikeness, key=lambda donor: unlikeness[donor])[:MOST_DONORS]

    def _as_member(self, donor: int, member: int) -> Table:
        """A machine's rows and consensus, in the channels and at the size of `member`."""
        own, table = (self._tables[self._names[each]] for each in (member, donor))
        values, agreed = table.select(own.names, own.states), self._agreed[donor]
        theirs = {each.name: (i, each) for i, each in enumerate(self.members[donor].shared)}
        shared = self.members[member].shared
        suggested = np.full((len(table), len(shared)), np.nan)
        for place, mine in enumerate(shared):
            if mine.name in theirs:
                column, other = theirs[mine.name]
                both = np.array(
                    [self._levels[donor].get(mine.name, np.nan * agreed[:, 0]), agreed[:, column]]
                )
                level, suggested[:, place] = (
                    mine.centre + (both - other.centre) * mine.scale / other.scale
                )
                if donor != member:
                    values[:, own.names.index(mine.name)] = level
        return replace(
            own,
            names=(
                *own.names,
                *(OF_SIBLINGS.format(each.name) for each in shared),
                COUNT_OF_SIBLINGS,
            ),
            values=np.c_[values, suggested, agreed[:, -1]],
            times_ns=table.times_ns,
            labels=table.labels,
        )


def _times_s(table: Table) -> Floats:
    if table.times_s is None:
        raise InputError(f"{table.source} has no times, and --siblings compares moments. Add them.")
    return table.times_s


def _period_s(tables: Mapping[str, Table], options: Options) -> float:
    periods_s = (sampling_period_s(own, range(len(own.names))) for own in tables.values())
    return options.period_s or float(np.median([*filter(None, periods_s)] or [1]))


def _levels(table: Table, options: Options) -> dict[str, Floats]:
    """The channels that have a level to compare, without error codes and excluded rows."""
    values, times_s = table.values.copy(), _times_s(table)
    for column, codes in zip(values.T, find_codes(list(values.T)), strict=True):
        column[np.isin(column, codes) & table.finds_codes] = np.nan
    for first, last in map(ends_of, options.exclude):
        values[(first <= times_s) & (times_s <= last)] = np.nan
    angles, counters = unwrap(
        table.names, [values.copy()], options.angle, usual_window(len(table)), lambda _: None
    )
    is_ignored = [
        any(fnmatchcase(plain(n), plain(own)) for own in options.ignore) for n in table.names
    ]
    return {
        name: column
        for place, (name, column) in enumerate(zip(table.names, values.T, strict=True))
        if name not in table.states
        and not is_ignored[place]
        and place not in (*dict(angles), *counters)
        if len(np.unique(column[np.isfinite(column)][:: 1 + len(column) // 5000])) > 2
    }


def _centre_and_spread(values: Floats) -> tuple[float, float]:
    if len(known := values[np.isfinite(values)]) < LEAST_COMMON_MOMENTS:
        return np.nan, np.nan
    known = known.clip(*np.quantile(known, [0.01, 0.99]))
    return float(known.mean()), float(known.std()) or np.nan


def _matched(values: Floats, fleet: Floats, usual_scale: float | None) -> tuple[float, float]:
    """A young machine is taken to be of the usual size, as far as its rows do not show its own."""
    both = np.isfinite(values) & np.isfinite(fleet)
    (centre, spread), (level, width) = (_centre_and_spread(own[both]) for own in (values, fleet))
    scale = spread / width
    if usual_scale and np.isfinite(scale):
        trust = np.corrcoef(values[both], fleet[both])[0, 1] ** 2 * min(width / TELLING_SPREAD, 1)
        scale = usual_scale * (scale / usual_scale) ** float(trust)
    return centre - scale * level, scale
