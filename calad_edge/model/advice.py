"""What `train` tells the user about their data, beside the model."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np

from calad_edge.data.excluding import as_stretch
from calad_edge.data.messages import Notify, listed
from calad_edge.data.table import Table
from calad_edge.data.ticks import TrainingData
from calad_edge.model.summary import rounded
from calad_edge.signals.wear import Wear
from calad_runtime.arrays import Floats
from calad_runtime.model.signals import Signals
from calad_runtime.model.spec import Channel

MOST_TOLD = 10
# A setpoint holds its value for long, and then jumps by more than a sensor's last digit.
LEAST_HELD_TICKS, LEAST_JUMP_SHARE, LEAST_JUMPS = 12, 0.05, 3


def tell_distrust(
    stretches: list[tuple[int, int, int]], data: TrainingData, table: Table, notify: Notify
) -> None:
    if not stretches:
        return
    stamps = np.concatenate(data.stamps)
    longest = sorted(sorted(stretches, key=lambda own: own[0] - own[1])[:MOST_TOLD])
    lines = [f"  {as_stretch(stamps[a], stamps[b], table)}  {data.names[c]}" for a, b, c in longest]
    more = [f"  and {len(stretches) - MOST_TOLD} shorter ones"] * (len(stretches) > MOST_TOLD)
    heading = (
        f"Distrusted: {len(stretches)} stretch(es) look like faults or stops, and set no limit. "
        "To leave out others, give --exclude START/END."
    )
    notify("\n".join([heading, *lines, *more]))


def tell_wear(
    wear: Wear | None,
    signals: Signals,
    channels: Sequence[Channel],
    data: TrainingData,
    table: Table,
    notify: Notify,
) -> None:
    if wear is None:
        return
    stamps, channel = np.concatenate(data.stamps), channels[wear.channel]
    end = wear.healthy_steps * signals.step_ticks
    notify(
        f"{channel.name!r} {'rises' if wear.change > 0 else 'falls'} steadily through the training "
        f"data, by {rounded(abs(wear.change) * channel.scale)} against what the other channels "
        f"expect. If that is wear, it is learnt as normal. "
        f"{as_stretch(stamps[0], stamps[end - 1], table)} looks healthy: to train on that alone, "
        f"give --exclude {as_stretch(stamps[end], stamps[-1], table)}"
    )


def suggest_context(data: TrainingData, notify: Notify) -> None:
    names = [
        name
        for place, name in enumerate(data.names)
        if data.monitored[place]
        and _is_setpoint(np.concatenate([segment[:, place] for segment in data.segments]))
    ]
    if names and len(names) < data.monitored.sum():
        notify(
            f"These hold a value and then jump, as setpoints do: {listed(names)}. If people set "
            f"them, name each as in --context {shlex.quote(names[0])}, and a new setting raises "
            "nothing."
        )


def _is_setpoint(values: Floats) -> bool:
    changes = np.abs(np.diff(values := values[~np.isnan(values)]))
    jumps = np.flatnonzero(changes)
    if len(jumps) < LEAST_JUMPS or np.quantile(np.diff(jumps), 0.25) < LEAST_HELD_TICKS:
        return False
    return bool(np.median(changes[jumps]) > LEAST_JUMP_SHARE * np.ptp(values))
