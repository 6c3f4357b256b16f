"""Reads one source in two passes: all its times, then its values block by block."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from calad_edge.data.messages import listed
from calad_edge.data.reading.dates import NO_TIME, parse_stamps
from calad_edge.data.reading.evenness import even_share, flaws_of, strays
from calad_edge.data.reading.grid import Block, Column, is_text, matches, some_columns, words
from calad_edge.data.reading.interleaving import is_faster_than_stamps, names_sources, spread_out
from calad_edge.data.reading.merging import about_overruled, join_clocks, one_row_per_time, stack
from calad_edge.data.reading.numbers import Numbers
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.reading.roles import (
    anomalous,
    as_numbers,
    find_roles,
    good_quality,
    own_clocks,
)
from calad_edge.data.reading.sources import explained, name_of, open_grid
from calad_edge.data.reading.time_parts import joined
from calad_edge.data.reading.times import read_times, settle_zone
from calad_edge.data.table import NANOSECONDS, Table
from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.engines.reference.codes import as_codes
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import SWITCH_WORDS
from calad_runtime.model.limits import MOST_CHANNELS
from calad_runtime.model.spec import plain
from calad_runtime.sources.statuses import MOST_CODES, Statuses

SUMMARY = r"\s*((grand )?totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|count|gesamt):?\s*"
REMARK = r"```.*|#(group|datatype|default| .*)|\$RT_\w+\$|\*\*\*End_of.*"
MOST_KEYS, MOST_PROBES, PROBED_ROWS = 40, 4, 2_000_000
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
            first = next(grid.blocks(range(len(grid.names))), None)
            if first is None or not len(first[0]):
                raise InputError("It has no rows of data. Export it again.")
            self._sample = self._without_remarks(first, SUMMARY)
            self._parts = [
                some_columns(grid, own) for own in own_clocks(grid, self._sample, options)
            ]
            if self._parts:
                return
            self.roles = find_roles(grid, self._sample, options)
            self._notes, self._warnings = list(grid.notes), grid.warnings + self.roles.warnings
            self._numbers = Numbers(options.decimal, grid.decimal, options.units)
            self._statuses: dict[int, Statuses] = {}
            self._blanked: Counter[str] = Counter()
            self._zoned = False
            self._settings = dict(grid.settings)
            self.times_ns = self._read_times()

    def table(self) -> Table:
        if self._parts:
            parts = [Reader(part, self._options, self.source).table() for part in self._parts]
            return join_clocks(parts, self.source)
        with explained(self.source):
            whole = self._pivot() if self.roles.tags else stack(list(self._wide_blocks()))
            if whole.times_ns is not None and _newest_first(whole.times_ns):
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

    def _without_remarks(self, block: Block, also: str | None) -> Block:
        """Drop totals, comments and repeated headers, which show in the first column."""
        column = block[0]
        if not is_text(column):
            return block
        name = self.grid.names[0]
        patterns = [
            REMARK,
            *([also] if also else []),
            *([rf"\x{{feff}}?\s*{re.escape(name)}\s*"] if name and not name.isdigit() else []),
        ]
        remarks = matches(column, "|".join(patterns))
        return {i: cells.filter(~remarks) for i, cells in block.items()} if remarks.any() else block

    def _blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        roles = self.roles
        times = roles.time[:1]
        for block in self.grid.blocks(sorted({0, *times, *wanted})):
            block = self._without_remarks(block, None if 0 in roles.tags else SUMMARY)
            if times and times != [0] and is_text(block[times[0]]):
                remarks = matches(
                    block[times[0]], rf"{SUMMARY}|{re.escape(self.grid.names[times[0]]) or SUMMARY}"
                )
                block = (
                    {i: cells.filter(~remarks) for i, cells in block.items()}
                    if remarks.any()
                    else block
                )
            yield block

    def _read_times(self) -> Ints | None:
        grid, columns = self.grid, self.roles.time
        if grid.step_s and not columns:
            rows = sum(len(block[0]) for block in self._blocks([]))
            times_ns = (np.arange(rows) * grid.step_s * NANOSECONDS).round().astype(np.int64)
        elif columns:
            name = " + ".join(grid.names[i] or f"column {i + 1}" for i in columns)
            parts = self.roles.time_parts
            cells = (
                block[columns[0]]
                if "time" in parts
                else joined({p: block[parts[p]] for p in parts})
                for block in self._blocks(columns)
            )
            options = replace(self._options, time_unit="s") if grid.start else self._options
            times_ns, self._zoned, form, settings = read_times(cells, name, options)
            self._settings |= settings or {}
            self._notes.append(f"Time: {name!r}, as {form}.")
        else:
            self._notes.append("Time: none, so rows count as evenly spaced.")
            self._find_sources(None)
            return None
        known = times_ns != NO_TIME
        if not known.any():
            raise InputError(
                "No row has a time. Choose another column with --time-column, or none."
            )
        if grid.start:
            times_ns[known] += parse_stamps(pa.array([grid.start])).day_first[0]
        times_ns[strays(times_ns)] = NO_TIME
        if not (known := times_ns != NO_TIME).all():
            self._notes.append(f"Skipped: {(~known).sum():,} row(s) without a usable time.")
        self._find_sources(times_ns)
        self._settle(times_ns, np.flatnonzero(known))
        return times_ns

    def _find_sources(self, times_ns: Ints | None) -> None:
        """A column that names each row's source makes a long table, or asks for --by."""
        roles, sample, kept = self.roles, self._sample, set(map(plain, self._options.keep))
        is_steady = times_ns is None or (
            even_share(times_ns) > 0.8 and (np.diff(times_ns) > 0).all()
        )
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
        keys = [
            i for i in worded + whole * (not is_steady) if plain(self.grid.names[i]) not in kept
        ]
        taken = [*roles.tags, *roles.quality.values(), *(roles.channels if roles.tags else ())]
        keys = [i for i in keys if i not in taken][:MOST_KEYS]
        probes = sorted(
            (i for i in roles.channels if i not in worded or roles.tags), key=whole.__contains__
        )[:MOST_PROBES]
        if not keys or not probes:
            return
        columns = self._columns([*keys, *probes, *roles.tags[:1]], 1 if is_steady else PROBED_ROWS)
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
                return self._take_as_source(i, found, worded, has_times=times_ns is not None)
        return None

    def _take_as_source(
        self, column: int, found: list[str], worded: list[int], *, has_times: bool
    ) -> None:
        roles, name = self.roles, self.grid.names[column]
        is_constant = {i: len(self._sample[i].unique()) == 1 for i in roles.channels}
        values = [
            i for i in roles.channels if i != column and i not in worded and not is_constant[i]
        ]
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

    def _settle(self, times_ns: Ints, known: Ints) -> None:
        """Zones, and rows that are faster than their stamps. Each tag has its own clock."""
        groups = [known]
        if self.roles.tags:
            _, tag = words(self.column(self.roles.tags[0]))
            ordered = known[np.argsort(tag[known], kind="stable")]
            groups = np.split(ordered, np.flatnonzero(np.diff(tag[ordered])) + 1)
        probes: list[Column] = []
        for rows in groups:
            rows = rows[::-1] if _newest_first(times_ns[rows]) else rows
            if not self._zoned:
                times_ns[rows] = settle_zone(times_ns[rows], self._options.timezone)
            if (
                len(rows) > 1
                and (np.diff(times_ns[rows]) == 0).mean() > 0.1
                and self.roles.channels
                and len(self.roles.tags) < 2
            ):
                probes = probes or list(
                    self._columns(list(self.roles.channels)[:MOST_PROBES], PROBED_ROWS).values()
                )
                seen = rows[rows < len(probes[0])]
                if len(seen) > 1 and is_faster_than_stamps(
                    times_ns[seen], np.stack([as_numbers(own.take(seen)) for own in probes], 1)
                ):
                    times_ns[rows] = spread_out(times_ns[rows])
                    self._warn(
                        "Its rows come faster than their stamps, and are spread evenly within each."
                    )
            if flaws_of(times_ns[rows]).reordered > 0.25:
                self._warn(
                    "Most rows are out of order, and are sorted. If that is a surprise, check "
                    "how the times are read."
                )
        if not self._zoned and self._options.timezone:
            self._zoned, self._settings["timezone"] = True, self._options.timezone

    def _warn(self, warning: str) -> None:
        self._warnings += [warning] * (warning not in self._warnings)

    def _columns(self, wanted: Sequence[int], most_rows: int) -> Block:
        """The first blocks, until they hold so many rows."""
        blocks, rows = [], 0
        for block in self._blocks(wanted):
            blocks.append(block)
            if (rows := rows + len(block[0])) >= most_rows:
                break
        return {i: pa.concat_arrays([block[i] for block in blocks]) for i in wanted}

    def column(self, number: int) -> Column:
        return pa.concat_arrays([block[number] for block in self._blocks([number])])

    def _wide_blocks(self) -> Iterator[Table]:
        roles, first = self.roles, 0
        if not roles.channels:
            raise InputError(" ".join(["It has no channel of values.", *roles.warnings]))
        _check_count(len(roles.channels))
        wanted = [
            *roles.channels,
            *roles.quality.values(),
            *([] if roles.label is None else [roles.label]),
        ]
        timeless = 0
        for block in self._blocks(wanted):
            columns = self._numbers.read({name: block[i] for i, name in roles.channels.items()})
            values = np.stack(list(columns.values()), axis=1)
            values[np.isinf(values)] = np.nan
            for place, i in enumerate(roles.channels):
                if (flags := roles.quality.get(i)) is not None:
                    values[~self._is_good(flags, block[flags]), place] = np.nan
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
            self._warnings.append(f"{timeless:,} row(s) have values but no time, and are left out.")

    def _is_good(self, number: int, column: Column) -> Flags:
        name = self.grid.names[number]
        statuses = self._statuses.setdefault(number, Statuses(name, self._options.bad_status))
        is_good = good_quality(column, name, statuses)
        self._blanked[name] += int((~is_good).sum())
        if 1 < len(kept := set(words(column.filter(is_good))[0]) - {""}) <= MOST_CODES:
            self._warn(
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
        names, tag = self._tags(rows, time)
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
        self._warnings += about_overruled(overruled, len(rows))
        self._notes.append(
            f"Layout: long, with channel names in {self.grid.names[roles.tags[0]]!r}."
        )
        labels = (
            None
            if roles.label is None
            else np.bincount(time, anomalous(self.column(roles.label))[rows]) > 0
        )
        return self._new_table(tuple(names), values, times_ns, labels)

    def _tags(self, rows: Ints, time: Ints) -> tuple[list[str], Ints]:
        """Each row's channel. Further text columns join the name if it takes them to be unique."""
        first, *others = (
            self.column(i).take(rows).cast(pa.string()).fill_null("") for i in self.roles.tags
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
            zoned=self._zoned,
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
            raise InputError(
                f"It holds text and no numbers: {examples}. Check the file, or give --separator."
            )
        self._warnings.append(f"Not a channel, as it holds free or constant text: {examples}.")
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
        notes = self._notes + (["Decimal mark: comma."] if self._numbers.decimal == "," else [])
        notes += self._numbers.notes.values()
        units = dict(enumerate(self.grid.units))
        return replace(
            table,
            units={name: units[i] for i, name in self.roles.channels.items() if units.get(i)}
            | self._numbers.units,
            notes=tuple(notes),
            reading=self._reading(),
            warnings=(*self._warnings, *unreadable, *about_overruled(overruled, rows)),
        )

    def _reading(self) -> dict[str, Any] | None:
        names, roles = self.grid.names, self.roles
        found: dict[str, Any] = {
            **self._settings,
            "decimal": self._numbers.decimal,
            "time_columns": [names[i] for i in roles.time],
            "time_parts": None if roles.time_parts.keys() <= WHOLE_PARTS else [*roles.time_parts],
            "units": self._numbers.units,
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


def _newest_first(times_ns: Ints) -> bool:
    steps = np.diff(times_ns)
    return bool((steps < 0).sum() > (steps > 0).sum())


def _check_count(channels: int) -> None:
    if channels > MOST_CHANNELS:
        raise InputError(
            f"It has {channels:,} channels, and the limit is {MOST_CHANNELS:,}. "
            "Split it by machine."
        )
