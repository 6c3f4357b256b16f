"""Reads one source in two passes: all its times, then its values block by block."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from calad_edge.data.messages import listed
from calad_edge.data.reading.clock import newest_first, times_of
from calad_edge.data.reading.dates import NO_TIME
from calad_edge.data.reading.grid import (
    Column,
    LayoutError,
    some_columns,
    words,
)
from calad_edge.data.reading.merging import about_overruled, join_clocks, one_row_per_time, stack
from calad_edge.data.reading.numbers import Numbers
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.roles import (
    anomalous,
    find_roles,
    good_quality,
    own_clocks,
)
from calad_edge.data.reading.row_sources import tags_of
from calad_edge.data.reading.sheet import Sheet
from calad_edge.data.reading.sources import explained, name_of, open_grid
from calad_edge.data.table import Table
from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.engines.reference.codes import as_codes
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import SWITCH_WORDS
from calad_runtime.model.limits import MOST_CHANNELS
from calad_runtime.model.spec import plain
from calad_runtime.sources.statuses import MOST_CODES, Statuses

WHOLE_PARTS = {"time", "date", "clock"}
MOST_LONG_CELLS = 1_000_000_000


class Reader:
    def __init__(self, source: Any, options: ReadOptions, name: str | None = None) -> None:
        """`source` is a path, a data frame, an array or a grid."""
        self.source, self._options = name or name_of(source), options
        with explained(self.source):
            self.grid = grid = open_grid(source, options)
            self._parts = list(grid.parts)
            if self._parts:
                return
            self._sheet = sheet = Sheet(grid, options)
            self._parts = [
                some_columns(grid, own) for own in own_clocks(grid, sheet.sample, options)
            ]
            if self._parts:
                return
            self.roles = sheet.roles = find_roles(grid, sheet.sample, options)
            sheet.warnings += self.roles.warnings
            usual = options.usual_formats(grid.settings.get("separator"))
            self._numbers = Numbers(options.decimal, grid.decimal, options.units, usual)
            self._statuses: dict[int, Statuses] = {}
            self._blanked: Counter[str] = Counter()
            self.times_ns = times_of(sheet)

    def column(self, number: int) -> Column:
        return self._sheet.column(number)

    def table(self) -> Table:
        if self._parts:
            parts = [Reader(part, self._options, self.source).table() for part in self._parts]
            return join_clocks(parts, self.source, share_names=self.grid.parts_share_names)
        with explained(self.source):
            whole = self._pivot() if self.roles.tags else stack(list(self._wide_blocks()))
            if whole.times_ns is not None and newest_first(whole.times_ns):
                whole = whole[::-1]
            merged, overruled = one_row_per_time(whole)
            if not (
                self.times_ns is None
                or merged.times_ns is None
                or np.array_equal(self.times_ns, merged.times_ns)
            ):
                places = np.searchsorted(merged.times_ns, self.times_ns)
                merged = replace(merged, of_input=np.where(self.times_ns == NO_TIME, -1, places))
            return self._described(self._without_idle_text(merged), overruled, len(whole))

    def blocks(self) -> Iterator[Table]:
        """The table in pieces. A wide table in time order is never in memory as a whole."""
        known = (
            None
            if self._parts or self.times_ns is None
            else self.times_ns[self.times_ns != NO_TIME]
        )
        if self._parts or self.roles.tags or (known is not None and (np.diff(known) < 0).any()):
            yield self.table()
            return
        with explained(self.source):
            held: Table | None = None
            overruled = rows = 0
            for block in self._wide_blocks():
                rows += len(block)
                if held is not None and _may_go_on(held, block):
                    yield held[:-1]
                    block = stack([held[-1:], block])
                elif held is not None and len(held):
                    yield held
                held, lost = one_row_per_time(block)
                overruled += lost
            assert held is not None
            yield self._described(held, overruled, rows)

    def _wide_blocks(self) -> Iterator[Table]:
        roles, first = self.roles, 0
        if not roles.channels:
            raise LayoutError(" ".join(["It has no channel of values.", *roles.warnings]))
        _check_count(len(roles.channels))
        wanted = [
            *roles.channels,
            *roles.quality.values(),
            *([] if roles.label is None else [roles.label]),
        ]
        timeless = 0
        for block in self._sheet.blocks(wanted):
            columns = self._numbers.read({name: block[i] for i, name in roles.channels.items()})
            values = np.stack(list(columns.values()), axis=1)
            values[np.isinf(values)] = np.nan
            is_good = {own: self._is_good(own, block[own]) for own in set(roles.quality.values())}
            for place, i in enumerate(roles.channels):
                if i in roles.quality:
                    values[~is_good[roles.quality[i]], place] = np.nan
            times_ns = None if self.times_ns is None else self.times_ns[first : first + len(values)]
            first += len(values)
            table = self._new_table(
                tuple(columns),
                values,
                times_ns,
                None if roles.label is None else anomalous(block[roles.label]),
            )
            if times_ns is not None and (times_ns == NO_TIME).any():
                timeless += int(np.isfinite(values[times_ns == NO_TIME]).any(axis=1).sum())
                table = table[np.flatnonzero(times_ns != NO_TIME)]
            yield table
        if timeless:
            self._sheet.warnings.append(
                f"{timeless:,} row(s) have values but no time, and are left out."
            )

    def _is_good(self, number: int, column: Column) -> Flags:
        name = self.grid.names[number]
        statuses = self._statuses.setdefault(number, Statuses(name, self._options.bad_status))
        is_good = good_quality(column, name, statuses)
        self._blanked[name] += int((~is_good).sum())
        if 1 < len(kept := set(words(column.filter(is_good))[0]) - {""}) <= MOST_CODES:
            self._sheet.warn(
                f"Values are kept where {name!r} is {listed(sorted(kept), 6)}. If one of these "
                "means a bad value, give it as --bad-status."
            )
        return is_good

    def _pivot(self) -> Table:
        """A long table: one row per tag and time."""
        assert self.times_ns is not None
        roles, rows = self.roles, np.flatnonzero(self.times_ns != NO_TIME)
        (value,) = roles.channels
        cells = self.column(value)
        times_ns, time = np.unique(self.times_ns[rows], return_inverse=True)
        names, tag = tags_of(self._sheet, rows, time)
        _check_count(len(names))
        if len(times_ns) * len(names) > MOST_LONG_CELLS:
            raise InputError(
                "Its tags share too few times to fit in memory as a table. "
                "Export it on a common clock."
            )
        good = np.ones(len(cells), bool)
        if value in roles.quality:
            good = self._is_good(roles.quality[value], self.column(roles.quality[value]))
        usable = np.flatnonzero(good[rows])
        usable = usable[np.argsort(tag[usable], kind="stable")]
        of_tag = np.split(usable, np.searchsorted(tag[usable], np.arange(1, len(names))))
        columns = self._numbers.read(
            {name: cells.take(rows[own]) for name, own in zip(names, of_tag, strict=True)}
        )
        values, overruled = np.full((len(times_ns), len(names)), np.nan), 0
        for place, (own, column) in enumerate(zip(of_tag, columns.values(), strict=True)):
            known = np.isfinite(column)
            values[time[own[known]], place] = column[known]
            overruled += int((values[time[own[known]], place] != column[known]).sum())
        self._sheet.warnings += about_overruled(overruled, len(rows))
        self._sheet.notes.append(
            f"Layout: long, with channel names in {self.grid.names[roles.tags[0]]!r}."
        )
        labels = (
            None
            if roles.label is None
            else np.bincount(time, anomalous(self.column(roles.label))[rows]) > 0
        )
        return self._new_table(tuple(names), values, times_ns, labels)

    def _new_table(
        self, names: tuple[str, ...], values: Floats, times_ns: Ints | None, labels: Any
    ) -> Table:
        if codes := self._options.codes:
            is_number = [name not in self._numbers.states for name in names]
            values[np.isin(as_codes(values), as_codes(np.array(codes))) & is_number] = np.nan
        return Table(
            missing=codes,
            finds_codes="none" not in self._options.missing,
            names=names,
            values=values,
            times_ns=times_ns,
            zoned=self._sheet.zoned,
            labels=labels,
            source=self.source,
            states={name: tuple(found) for name, found in self._numbers.states.items()},
            named=any(self.grid.names) or bool(self.roles.tags),
        )

    def _without_idle_text(self, table: Table) -> Table:
        """Free text is no channel, nor is one word throughout, such as a site's name."""
        kept = set(map(plain, self._options.keep))
        constant = {
            n
            for n, found in table.states.items()
            if len(found) == 1 and plain(found[0]) not in SWITCH_WORDS
        }
        idle = [
            n
            for n in table.names
            if n in constant | self._numbers.free_text and plain(n) not in kept
        ]
        if not idle:
            return table
        examples = ", ".join(
            f"{n!r} ({next(iter(table.states.get(n) or self._numbers.unreadable.pop(n)))[:30]!r})"
            for n in idle
        )
        if len(idle) == len(table.names):
            raise LayoutError(
                f"It holds text and no numbers: {examples}. Check the file, or give --separator."
            )
        self._sheet.warnings.append(
            f"Not a channel, as it holds free or constant text: {examples}."
        )
        places = [i for i, name in enumerate(table.names) if name not in idle]
        states = {name: found for name, found in table.states.items() if name not in idle}
        return replace(
            table,
            names=tuple(table.names[i] for i in places),
            values=table.values[:, places],
            states=states,
            constants=tuple(table.states[name][0] for name in idle if name in constant),
        )

    def _described(self, table: Table, overruled: int, rows: int) -> Table:
        unreadable = [
            f"{name!r}: {found.total():,} cell(s) such as {next(iter(found))[:30]!r} are no "
            "numbers, and count as missing."
            for name, found in self._numbers.unreadable.items()
        ]
        unreadable += [
            f"{name!r} is read as text states, although cells such as {found[0][:30]!r} look like "
            "numbers."
            for name, found in table.states.items()
            if sum(bool(re.search(r"\d[.,]\d|^\W*\d", word)) for word in found) > len(found) / 2
        ]
        unreadable += [
            f"{count:,} value(s) count as missing, since {name!r} marks them as bad (see --keep)."
            for name, count in (+self._blanked).items()
        ]
        notes = self._sheet.notes + (
            ["Decimal mark: comma."] if self._numbers.decimal == "," else []
        )
        notes += self._numbers.notes.values()
        units = dict(enumerate(self.grid.units))
        return replace(
            table,
            units={name: units[i] for i, name in self.roles.channels.items() if units.get(i)}
            | self._numbers.units,
            notes=tuple(notes),
            reading=self._reading(),
            warnings=(*self._sheet.warnings, *unreadable, *about_overruled(overruled, rows)),
        )

    def _reading(self) -> dict[str, Any] | None:
        names, roles = self.grid.names, self.roles
        found: dict[str, Any] = {
            **self._sheet.settings,
            **self._numbers.stored(),
            "time_columns": [names[i] for i in roles.time],
            "time_parts": None if roles.time_parts.keys() <= WHOLE_PARTS else [*roles.time_parts],
            "bad_status": list(self._options.bad_status),
            "quality": {names[own]: names[flags] for own, flags in roles.quality.items()},
            "long": [names[i] for i in (roles.tags[0], *roles.channels)] if roles.tags else None,
        }
        return {name: value for name, value in found.items() if value} or None


def _may_go_on(before: Table, block: Table) -> bool:
    """Whether the last time of the one may have more rows in the other, or later."""
    if not (len(before) and len(block)):
        return bool(len(before))
    times_ns = before.times_ns, block.times_ns
    return times_ns[0] is not None and times_ns[1] is not None and times_ns[0][-1] == times_ns[1][0]


def _check_count(channels: int) -> None:
    if channels > MOST_CHANNELS:
        raise InputError(
            f"It has {channels:,} channels, and the limit is {MOST_CHANNELS:,}. "
            "Split it by machine."
        )
