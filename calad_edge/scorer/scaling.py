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
from calad_runtime.arrays import Flags, Floats
from calad_runtime.errors import InputError
from calad_runtime.model.spec import ABSENT, Channel

FLOAT32_STEPS = 2.0**24


def scale_windows(
    data: TrainingData, config: Config, device: torch.device
) -> tuple[tuple[Channel, ...], Windows]:
    channels = describe_channels(data, config)
    return channels, windows_of(data, channels, config, device)


def describe_channels(data: TrainingData, config: Config) -> tuple[Channel, ...]:
    data = _filled_after_stops(data, config)
    starts = _complete_starts(data, config.window)
    return tuple(
        _describe(
            np.concatenate([own[:, column] for own in data.segments]), starts, column, data, config
        )
        for column in range(len(data.names))
    )


def windows_of(
    data: TrainingData,
    channels: tuple[Channel, ...],
    config: Config,
    device: torch.device,
    is_distrusted: Flags | None = None,
) -> Windows:
    """All segments end to end, with the windows that are complete, trusted and inside one."""
    filled = _filled_after_stops(data, config)
    starts = _complete_starts(filled, config.window)
    if is_distrusted is not None:
        flags = np.split(is_distrusted, np.cumsum([len(own) for own in data.segments])[:-1])
        flags = _filled_after_stops(replace(data, segments=flags), config).segments  # type: ignore[arg-type,assignment]
        counts = np.cumsum(np.concatenate([[0], *flags]))
        trusted = starts[counts[starts + config.window] == counts[starts]]
        starts = trusted if len(trusted) >= max(LEAST_WINDOWS, len(starts) // 2) else starts
    series = np.empty((sum(map(len, filled.segments)), len(channels)), np.float32)
    for column, channel in enumerate(channels):
        pieces = [segment[:, column] for segment in filled.segments]
        # A counter's level never counts, and float32 keeps more without it.
        levels = [np.fmax.reduce(p) if channel.has_no_level else channel.centre for p in pieces]
        centred = np.concatenate(
            [piece - level for piece, level in zip(pieces, levels, strict=True)]
        )
        series[:, column] = np.nan_to_num(centred / channel.scale)
    drifting = [float(channel.drifting) for channel in channels]
    return Windows(
        torch.as_tensor(series, device=device),
        torch.as_tensor(starts, device=device),
        config.window,
        torch.tensor(drifting, device=device) if any(drifting) else None,
    )


def _filled_after_stops(data: TrainingData, config: Config) -> TrainingData:
    """As in a stream, the first row after a stop stands in for the window before it."""
    segments = [
        np.concatenate([segment[:1].repeat(config.window - 1, axis=0), segment])
        if place in data.restarted and config.weighs_evidence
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
    runs_on = column in data.counters or column in dict(data.angles)
    drifting = (runs_on and not constant) or (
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
        if drifting and not (runs_on or is_counter(values))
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
