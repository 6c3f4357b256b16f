"""From tables to training data: choose the channels, and put every file on one clock."""

from __future__ import annotations

import glob
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calad_edge.data.channels import (
    all_states,
    blank_error_codes,
    choose_channels,
    monitored_channels,
)
from calad_edge.data.circular import unwrap
from calad_edge.data.codes import doubtful_codes, find_codes
from calad_edge.data.excluding import excluding
from calad_edge.data.fault_log import Logged, without_faults
from calad_edge.data.machine_file import MachineFile
from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import Table, sampling_period_s
from calad_edge.data.ticks import (
    HELD_CONSENSUS_ROWS,
    LEAST_HOLD_ROWS,
    TrainingData,
    count_ticks,
    segments_of,
    usual_hold_rows,
)
from calad_edge.method.config import Config
from calad_edge.model.options import Options
from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.clock import Clock


def prepare(
    tables: Sequence[Table],
    options: Options,
    notify: Notify,
    *,
    in_fleet: bool = False,
    consensus: Sequence[str] = (),
) -> tuple[TrainingData, Config]:
    """`consensus` names the columns that hold what the siblings do."""
    left_out = _labelled_rows(tables)
    for what in dict.fromkeys(table.labelled_as for table in tables):
        if rows := _labelled_rows([table for table in tables if table.labelled_as == what]):
            notify(f"{rows:,} rows {what} are left out of training.")
    for stretch in options.exclude:
        before, left_out = left_out, _labelled_rows(tables := excluding(tables, [stretch]))
        notify(f"--exclude {stretch} leaves {left_out - before:,} rows out of training.")
    if log := [Logged(*own) for own in options.faults]:
        before, left_out = left_out, _labelled_rows(tables := without_faults(tables, log))
        notify(f"--faults leaves {left_out - before:,} rows out of training.")
    machine = MachineFile(options.machine or "")
    machine.check_names(tables[0].names, notify if in_fleet else None)
    missing = {code for table in tables for code in table.missing}
    names = choose_channels(tables, [*options.ignore, *consensus], notify)
    columns = [table.columns_of(names) for table in tables]
    states = all_states(tables, names, columns)
    codes = _codes(tables, names, columns, states, notify)
    tables = [table.without(own, codes) for table, own in zip(tables, columns, strict=True)]
    codes += [
        (place, code)
        for place, name in enumerate(names)
        if name not in states
        for code in sorted(missing)
    ]
    periods_s = [p for t, c in zip(tables, columns, strict=True) if (p := sampling_period_s(t, c))]
    period_s = options.period_s or (sorted(periods_s)[len(periods_s) // 2] if periods_s else None)
    if periods_s and max(periods_s) > 1.1 * min(periods_s):
        notify(
            "The files' sampling periods differ. "
            f"All are put on a clock of {period_s:g} s (see --period)."
        )
    ticks = sum(count_ticks(table, period_s) for table in tables)
    config = options.config(rows=ticks)
    longest = max(range(len(tables)), key=lambda i: len(tables[i]))
    hold_rows = [
        usual_hold_rows(tables[longest], column, period_s)
        if options.hold_rows is None
        else options.hold_rows
        for column in columns[longest]
    ]
    longest_pause = max(options.hold_rows or 0, LEAST_HOLD_ROWS) + 1  # a longer one is a stop
    gap = min(longest_pause, config.window) if config.weighs_evidence else None
    kept_share = min(1.0, (config.most_rows or ticks) / max(ticks, 1))
    held_consensus = [HELD_CONSENSUS_ROWS] * len(consensus)
    count, width = len(names), len(names) + len(consensus)
    pieces = [
        piece
        for table in tables
        for piece in segments_of(
            table,
            (*names, *consensus),
            states,
            Clock(
                1,
                [*hold_rows, *held_consensus],
                period_s,
                config.window,
                config.weighs_evidence,
                gap,
            ),
            kept_share,
            config.window,
        )
    ]
    segments = [piece[:, :count].copy() for piece, _ in pieces]
    if all(table.finds_codes for table in tables):
        blank_error_codes(names, segments, notify)
    angles, counters = (
        unwrap(names, segments, options.angle, config.window, notify)
        if config.adapts_to_channels
        else ((), ())
    )
    spans_s = [np.ptp(table.times_s) for table in tables if table.times_s is not None]
    monitored = monitored_channels(
        names,
        segments,
        states,
        notify,
        monitor=options.monitor,
        context=[*options.context, *map(glob.escape, machine.causes(names))],
        finds_flags=config.adapts_to_channels,
    )
    data = TrainingData(
        names=names,
        monitored=monitored,
        states=states,
        hold_rows=hold_rows,
        period_s=period_s,
        segments=segments,
        codes=tuple(codes),
        reading=tables[longest].reading,
        restarted=frozenset(i for i, (_, follows_gap) in enumerate(pieces) if follows_gap),
        is_new=[piece[:, width : width + count] > 0 for piece, _ in pieces],
        consensus=[piece[:, count:width].copy() for piece, _ in pieces],
        stamps=[piece[:, -1].copy() for piece, _ in pieces],
        span_s=float(kept_share * sum(spans_s))
        if period_s and len(spans_s) == len(tables)
        else None,
        gap_ticks=gap,
        angles=angles,
        counters=counters,
        left_out_rows=left_out,
        described=machine.applied(names, states, period_s, [*counters, *dict(angles)])
        if options.machine
        else None,
    )
    return data, config


def _labelled_rows(tables: Sequence[Table]) -> int:
    return sum(int(table.labels.sum()) for table in tables if table.labels is not None)


def _codes(
    tables: Sequence[Table],
    names: Sequence[str],
    columns: list[list[int]],
    states: Mapping[str, object],
    notify: Notify,
) -> list[tuple[int, float]]:
    if not all(table.finds_codes for table in tables):
        return []
    found = find_codes(_Columns(tables, columns))
    codes = [
        (place, code)
        for place, name in enumerate(names)
        if name not in states
        for code in found[place]
    ]
    for code in dict.fromkeys(code for _, code in codes):
        where = listed([names[place] for place, own in codes if own == code])
        notify(
            f"{code:.10g} behaves like an error code in {where}, and counts as missing. If it is "
            "real, give --missing none."
        )
    for name, column, own in zip(names, _Columns(tables, columns), found, strict=True):
        for value in () if name in states else doubtful_codes(column, own):
            notify(
                f"{value:.10g} stands apart in {name!r}, and is kept as a value. If it is an error "
                f"code, give --missing {value:.10g}."
            )
    return codes


class _Columns(Sequence[Floats]):
    """Each channel through all tables, joined only while it is looked at."""

    def __init__(self, tables: Sequence[Table], columns: list[list[int]]) -> None:
        self._pairs = list(zip(tables, columns, strict=True))

    def __len__(self) -> int:
        return len(self._pairs[0][1])

    def __getitem__(self, place: Any) -> Any:
        return np.concatenate([table.values[:, own[place]] for table, own in self._pairs])
