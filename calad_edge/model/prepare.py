"""From tables to training data: choose the channels, and put every file on one clock."""

from __future__ import annotations

from collections.abc import Sequence

from calad_edge.data.channels import (
    all_states,
    blank_error_codes,
    choose_channels,
    monitored_channels,
)
from calad_edge.data.messages import Notify
from calad_edge.data.table import Table, sampling_period_s
from calad_edge.data.ticks import TrainingData, count_ticks, segments_of, usual_hold_rows
from calad_edge.method.config import Config
from calad_edge.model.options import Options
from calad_runtime.stream.clock import Clock


def prepare(
    tables: Sequence[Table], options: Options, notify: Notify
) -> tuple[TrainingData, Config]:
    names = choose_channels(tables, options.ignore, notify)
    columns = [table.columns_of(names) for table in tables]
    states = all_states(tables, names, columns)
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
    if left_out := sum(int(t.labels.sum()) for t in tables if t.labels is not None):
        notify(f"{left_out:,} rows labelled anomalous are left out of training.")
    kept_share = min(1.0, (config.most_rows or ticks) / max(ticks, 1))
    pieces = [
        piece
        for table in tables
        for piece in segments_of(
            table,
            names,
            states,
            Clock(1, hold_rows, period_s, config.window, config.weighs_evidence),
            kept_share,
            config.window,
        )
    ]
    segments = [segment for segment, _ in pieces]
    blank_error_codes(names, segments, notify)
    monitored = monitored_channels(
        names,
        segments,
        states,
        notify,
        monitor=options.monitor,
        context=options.context,
        finds_flags=config.adapts_to_channels,
    )
    data = TrainingData(
        names=names,
        monitored=monitored,
        states=states,
        hold_rows=hold_rows,
        period_s=period_s,
        segments=segments,
        restarted=frozenset(i for i, (_, follows_gap) in enumerate(pieces) if follows_gap),
    )
    return data, config
