"""Each channel's centre and scale, and the scaled windows that the stages train on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from calad_edge.data.drift import is_counter, is_drifting
from calad_edge.data.ticks import LEAST_WINDOWS, TrainingData
from calad_edge.method.config import Config
from calad_edge.method.windows import Windows
from calad_runtime.arrays import Floats
from calad_runtime.errors import InputError
from calad_runtime.spec import ABSENT, Channel

FLOAT32_STEPS = 2.0**24


def scale_windows(
    data: TrainingData, config: Config, device: torch.device
) -> tuple[tuple[Channel, ...], Windows]:
    """All segments end to end, with windows only where they are complete and inside one."""
    if config.weighs_evidence:
        data = _filled_after_stops(data, config.window)
    starts = _complete_starts(data, config.window)
    channels = []
    series = np.empty((sum(map(len, data.segments)), len(data.names)), np.float32)
    for column in range(len(data.names)):
        pieces = [segment[:, column] for segment in data.segments]
        channel = _describe(np.concatenate(pieces), starts, column, data, config)
        # A counter's level never counts, and float32 keeps more without it.
        levels = [np.fmax.reduce(p) if channel.has_no_level else channel.centre for p in pieces]
        centred = np.concatenate(
            [piece - level for piece, level in zip(pieces, levels, strict=True)]
        )
        series[:, column] = np.nan_to_num(centred / channel.scale)
        channels.append(channel)
    drifting = [float(channel.drifting) for channel in channels]
    return tuple(channels), Windows(
        torch.as_tensor(series, device=device),
        torch.as_tensor(starts, device=device),
        config.window,
        torch.tensor(drifting, device=device) if any(drifting) else None,
    )


def _filled_after_stops(data: TrainingData, window: int) -> TrainingData:
    """As in a stream, the first row after a stop stands in for the window before it."""
    segments = [
        np.concatenate([segment[:1].repeat(window - 1, axis=0), segment])
        if place in data.restarted
        else segment
        for place, segment in enumerate(data.segments)
    ]
    return replace(data, segments=segments)


def _describe(
    column_values: Floats,
    starts: NDArray[np.int64],
    column: int,
    data: TrainingData,
    config: Config,
) -> Channel:
    values = column_values[np.isfinite(column_values)]
    monitored, centre = bool(data.monitored[column]), float(values.mean())
    largest = float(np.abs(values).max())
    constant = np.ptp(values) <= 1e-14 * largest
    is_flag = np.ptp(values) == 1 and len(np.unique(values)) == 2
    adapts = config.adapts_to_channels and not constant
    drifting = (
        adapts
        and not is_flag
        and data.names[column] not in data.states
        and is_drifting(values, config.window)
    )
    spread = values
    if drifting:
        spread = np.lib.stride_tricks.sliding_window_view(column_values, config.window)[
            starts[:: 1 + len(starts) // 2000]
        ]
        spread = spread - spread.mean(axis=1, keepdims=True)
    if constant:
        scale = min(largest, 1.0) or 1.0
    elif adapts and is_flag and not monitored:
        scale = 1.0  # by its deviation, a rare command would drown everything else
    else:
        # A channel that is mostly still has a tiny deviation; its range says more.
        scale = float(max(spread.std(), np.ptp(spread) / 8 if adapts else 0)) or float(values.std())
    changes = np.abs(np.diff(values))
    detail = min(scale, float(np.median(changes[changes > 0])) if not constant else scale)
    precise_span = FLOAT32_STEPS * detail / 200
    return Channel(
        name=data.names[column],
        role="monitored" if monitored else "context",
        centre=centre,
        scale=scale,
        hold_rows=data.hold_rows[column],
        drifting=drifting,
        origin=centre if abs(centre) > max(precise_span, 1000 * scale) else 0.0,
        precise_span=ABSENT
        if drifting and not is_counter(values)
        else max(precise_span, 1000 * scale),
        states=data.states.get(data.names[column], ()),
    )


def _complete_starts(data: TrainingData, window: int) -> NDArray[np.int64]:
    starts, offset = [np.zeros(0, np.int64)], 0
    for segment in data.segments:
        broken = np.cumsum(np.r_[0, np.isnan(segment).any(axis=1)])
        if len(segment) >= window:
            starts.append(offset + np.flatnonzero(broken[window:] == broken[:-window]))
        offset += len(segment)
    found = np.concatenate(starts)
    if len(found) >= LEAST_WINDOWS:
        return found
    longest = max(map(len, data.segments), default=0)
    if sum(max(len(segment) - window + 1, 0) for segment in data.segments) < LEAST_WINDOWS:
        raise InputError(
            f"Too few rows: a window of {window} needs {window + LEAST_WINDOWS - 1} rows without a "
            f"long gap, and the longest stretch has {longest}. "
            "Give more data, or a smaller --window."
        )
    stale = sum(np.isnan(segment).sum(axis=0) for segment in data.segments)
    worst = data.names[int(np.argmax(stale))]
    raise InputError(
        f"Only {len(found)} windows hold every channel, and training needs {LEAST_WINDOWS}. "
        f"{worst!r} "
        f"is missing most often. Leave it out with --ignore, or hold values longer with --hold."
    )
