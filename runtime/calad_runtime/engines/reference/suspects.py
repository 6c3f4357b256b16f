"""A relation that is out accuses its inputs too. This finds the one that explains most.

Each channel is tried as the only faulty one, against the latest changes of all relations.
"""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats, places
from calad_runtime.engines.reference.limits import Limits
from calad_runtime.engines.tables import Tables
from calad_runtime.model.signals import LEVEL, NONE

RIVAL = 0.8  # of what the relation's own channel explains, an input must explain too
TIE = 1.001  # so that rounding never chooses between two that explain the same


def likeliest_input(
    tables: Tables, limits: Limits, levels: Floats, signal: int, age_steps: int, is_member: Flags
) -> int:
    """Or NONE. `is_member` marks the channels of the condition that `signal` leads."""
    horizon = max(int(limits.horizon[signal]), int((tables.horizon_steps <= age_steps).sum()) - 1)
    is_out = limits.horizon != NONE
    counts = (tables.kind == LEVEL) & (limits.sidelined_steps == 0)
    counts &= ~is_out | is_member[tables.target]
    weights = counts / limits.at(horizon)
    changes = weights * np.where(is_out, limits.offset, limits.changes(horizon))

    def explained(channel: int) -> float:
        effects = weights * _slopes(tables, levels, channel)
        return float((effects @ changes) ** 2 / (effects @ effects + 1e-9))

    best, most = NONE, RIVAL * explained(int(tables.target[signal]))
    is_input = (tables.reach[signal] > 0) & ~tables.is_own[signal] & (tables.first_signal != NONE)
    for channel in places(is_input):
        if (own := explained(channel)) > most * (1 if best == NONE else TIE):
            best, most = channel, own
    return best


def _slopes(tables: Tables, levels: Floats, channel: int) -> Floats:
    """How each signal's deviation moves with that channel, at those levels."""
    inputs, (low, high) = (
        np.r_[levels, 0 * levels, 1],
        tables.shapes[tables.shape_of.ravel(), 1:3].T,
    )
    own = inputs[tables.channel]
    slopes = (tables.channel == channel) * (low < own) * (own < high) * inputs[tables.partner]
    slopes += (tables.partner == channel) * own.clip(low, high)
    sums = np.bincount(tables.owner, tables.weight * slopes, len(tables.target))
    return np.asarray(tables.is_own[:, channel] - sums)
