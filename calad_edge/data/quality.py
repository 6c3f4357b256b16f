"""What in a table would hurt training."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calad_edge.data.channels import error_codes
from calad_edge.data.codes import find_codes
from calad_edge.data.drift import is_drifting
from calad_edge.data.table import NANOSECONDS, Table, sampling_period_s, usual_pause_s
from calad_edge.data.ticks import LEAST_WINDOWS, usual_window
from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import as_codes

AMPLE_ROWS = 400
LEAST_STUCK_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class ChannelQuality:
    name: str
    values: str  # their range, or the states
    missing_share: float
    findings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Quality:
    period_s: float | None
    channels: tuple[ChannelQuality, ...]
    findings: tuple[str, ...]


def assess(table: Table) -> Quality:
    window = usual_window(len(table))
    period_s, findings = sampling_period_s(table, range(len(table.names))), []
    if table.times_ns is not None and period_s:
        intervals_s = np.diff(table.times_ns) / NANOSECONDS
        if pause_s := usual_pause_s(table, period_s):
            findings.append(f"It pauses regularly. Up to {pause_s / 3600:.3g} h is no gap.")
        if gaps := int((intervals_s > (pause_s or 1.5 * period_s)).sum()):
            after = np.datetime64(int(table.times_ns[intervals_s.argmax()]), "ns").astype("M8[s]")
            findings.append(
                f"{gaps:,} gap(s); the longest is {intervals_s.max():g} s, after {after}. "
                f"{int((intervals_s > max(window * period_s, pause_s or 0)).sum()):,} are long "
                "enough to restart the window."
            )
    if table.labels is not None:
        findings.append(f"{int(table.labels.sum()):,} row(s) are labelled anomalous.")
    if len(table) < AMPLE_ROWS:
        findings.append(
            f"Too little data for a dependable model: {len(table)} rows. Training needs "
            f"{window + LEAST_WINDOWS - 1}, and works well from {AMPLE_ROWS}."
        )
    codes = find_codes(
        list(table.values.T) if table.finds_codes else [np.zeros(0)] * len(table.names)
    )
    channels = tuple(
        _channel(name, table.values[:, i], table.states.get(name), window, codes[i])
        for i, name in enumerate(table.names)
    )
    return Quality(period_s=period_s, channels=channels, findings=tuple(findings))


def _channel(
    name: str, column: Floats, states: tuple[str, ...] | None, window: int, codes: list[float]
) -> ChannelQuality:
    is_code = np.isin(as_codes(column), codes)
    values = column[np.isfinite(column) & ~is_code]
    if not len(values):
        return ChannelQuality(name=name, values="", missing_share=1.0, findings=("empty",))
    findings = [
        f"{is_code.sum():,} likely error code(s): {', '.join(f'{c:.10g}' for c in codes)}"
    ] * bool(codes)
    runs = np.diff(np.flatnonzero(np.r_[True, np.diff(values) != 0, True]))
    if len(runs) == 1:
        findings.append("constant")
    elif states or np.isin(values, (0, 1)).all():
        findings.append("a flag or a state")
    else:
        if runs.max() >= max(LEAST_STUCK_ROWS, 10 * np.quantile(runs, 0.95)):
            findings.append(f"stuck for {runs.max():,} rows")
        if len(wild := error_codes(values)):
            findings.append(f"{len(wild):,} wild value(s), such as {wild[0]:g}")
        if is_drifting(values, window):
            findings.append("drifting")
    shown = ", ".join(states) if states else f"{values.min():.6g} to {values.max():.6g}"
    return ChannelQuality(
        name=name,
        values=shown,
        missing_share=1 - len(values) / len(column),
        findings=tuple(findings),
    )
