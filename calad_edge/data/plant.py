"""A simulated pump loop with coupled channels, for the demo."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from calad_edge.data.table import NANOSECONDS, Table
from calad_runtime.arrays import Floats

PERIOD_S = 60


class Fault(NamedTuple):
    what: str
    rows: slice
    is_slow: bool = False
    channels: tuple[str, ...] = ()  # that it changes


DRIVEN = ("flow", "pressure", "motor_current", "vibration")  # by the pump's speed
FAULTS = (
    Fault("bearing wear: vibration grows", slice(700, 780), False, ("vibration",)),
    Fault("leak: pressure falls, flow does not", slice(2100, 2180), False, ("pressure",)),
    Fault("blocked cooler: temperature climbs", slice(3400, 3490), False, ("temperature",)),
    Fault("flow controller oscillates", slice(4900, 4960), False, DRIVEN),
    Fault("leak, once more", slice(2900, 2980), False, ("pressure",)),
    Fault("slow wear: the motor draws ever more", slice(3900, 5760), True, ("motor_current",)),
    Fault("clogging filter: its pressure drop grows", slice(4300, 5760), True, ("filter_drop",)),
)
MACHINE = """\
[channel.filter_drop]
unit = "bar"
max = 0.8

[channel.pressure]
unit = "bar"
"""


def simulate(
    rows: int,
    *,
    start: str,
    seed: int,
    faulty: bool = False,
    onsets: Mapping[str, int] | None = None,
    demand_seed: int | None = None,
) -> Table:
    """With `faulty`, all faults come at their usual rows. `onsets` places some, by name.

    Pumps with the same `demand_seed` serve the same demand.
    """
    random, minute = np.random.default_rng(seed), np.arange(rows)

    def noise(size: float) -> Floats:
        return random.normal(0, size, rows)

    def fault(number: int) -> Floats:
        """0 outside the fault, and rising to 1 inside it."""
        strength, inside = np.zeros(rows), FAULTS[number].rows
        what, _, is_slow, _ = FAULTS[number]
        ramp = np.linspace(0 if is_slow else 0.5, 1, inside.stop - inside.start)
        firsts = [
            row
            for word, row in (onsets or {}).items()
            if what.startswith(word) and "once more" not in what
        ]
        for first in firsts + [inside.start] * faulty:
            strength[first:] = is_slow
            strength[first : first + len(ramp)] = ramp
        return strength

    boost = (minute % 360 < 90).astype(float)
    shared = None if demand_seed is None else np.random.default_rng([demand_seed, 0, 1])
    whims = (shared or random).normal(0, 0.08, rows)
    demand = (
        0.6 + 0.2 * np.sin(2 * np.pi * minute / 480) + 0.15 * _lagged(boost, 4) + _lagged(whims, 20)
    )
    speed = demand + 0.12 * fault(3) * np.sin(minute * 0.9)
    load = speed**2
    channels = {
        "flow": 120 * speed + noise(0.8),
        "pressure": 2 + 4 * load - 0.8 * (fault(1) + fault(4)) + noise(0.03),
        "motor_current": 10 + 30 * load + 1.5 * fault(5) + noise(0.25),
        "temperature": 40 + _lagged(18 * load + 14 * fault(2), 12) + noise(0.1),
        "vibration": 1 + 1.5 * speed + noise(0.05) * (1 + 5 * fault(0)) + 0.4 * fault(0),
        "filter_drop": 0.2 + 0.1 * load + 0.3 * fault(6) + noise(0.01),
        "boost_command": boost,
    }
    labels = sum(map(fault, range(len(FAULTS))), np.zeros(rows)) > 0
    return Table(
        names=tuple(channels),
        values=np.stack(list(channels.values()), axis=1).round(3),
        times_ns=np.datetime64(start, "ns").astype(np.int64) + minute * PERIOD_S * NANOSECONDS,
        labels=labels if faulty else None,
    )


def _lagged(signal: Floats, lag_rows: float) -> Floats:
    """The response of something with inertia."""
    kernel = np.exp(-np.arange(8 * lag_rows) / lag_rows)
    padded = np.r_[np.full(len(kernel) - 1, signal[:10].mean()), signal]
    return np.convolve(padded, kernel / kernel.sum(), "valid")
