"""A fault's signature: three numbers for each channel, which say how far it has moved.

They are its level, its misfit to the other channels, and its roughness.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats, Ints, places
from calad_runtime.engines.tables import Tables
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.model.signals import LEVEL, NONE, ROUGHNESS, STILLNESS

MISFIT_WEIGHT, ROUGHNESS_WEIGHT = 0.5, 2.0
USUAL_LEVEL = 1.0  # in scales. So far a level follows the load, which says nothing of the fault.
PROMINENT = 0.05  # of the square of the channel that moved most


class Examples(NamedTuple):
    """The named faults that fit a model."""

    ids: Ints
    signatures: Floats  # (examples, 3, channels)


def symptoms_in(tables: Tables, measured: Floats) -> Floats:
    """Of (..., kinds, channels): the levels and roughnesses against training, or NaN."""
    roughness = np.where(measured[..., STILLNESS, :] == 1, 0, measured[..., ROUGHNESS, :])
    return np.stack([measured[..., LEVEL, :], roughness - tables.usual_roughness], axis=-2)


def signature_of(tables: Tables, symptoms: Floats) -> Floats:
    """The misfit is that of a machine which stands at those levels."""
    levels, roughness = symptoms
    inputs, first = np.r_[levels, 0 * levels, 1], tables.first_signal
    bent = inputs[tables.channel].clip(*tables.shapes[tables.shape_of.ravel(), 1:3].T)
    terms = tables.weight * (bent * inputs[tables.partner] - tables.term_centre)
    expected = np.r_[tables.bias + np.bincount(tables.owner, terms, len(tables.bias)), 0][first]
    misfit = (levels - expected) / np.r_[tables.noise, 1][first]
    has_level = (first != NONE) & (tables.turn == 0)
    beyond = levels - levels.clip(-USUAL_LEVEL, USUAL_LEVEL)
    levels, misfit = np.arcsinh([beyond, misfit]) * has_level
    return np.stack([levels, MISFIT_WEIGHT * misfit, ROUGHNESS_WEIGHT * roughness])


def fits(fault: NamedFault, names: Sequence[str]) -> bool:
    """Whether those are all the channels that it moved much."""
    squares = np.square(np.arcsinh([own[1:] for own in fault.symptoms])).sum(axis=1)
    return all(
        fault.symptoms[i].channel in names for i in places(squares >= PROMINENT * squares.max())
    )


def examples_of(tables: Tables, names: Sequence[str], faults: Sequence[NamedFault]) -> Examples:
    ids, signatures = [], []
    for fault in faults:
        if fits(fault, names):
            moved = {own.channel: own[1:] for own in fault.symptoms}
            symptoms = np.array([moved.get(name, (0.0, 0.0)) for name in names]).T
            symptoms[1] *= ~np.isnan(tables.usual_roughness)
            ids.append(fault.id)
            signatures.append(signature_of(tables, symptoms))
    return Examples(np.array(ids, np.int64), np.reshape(signatures, (len(ids), 3, len(names))))
