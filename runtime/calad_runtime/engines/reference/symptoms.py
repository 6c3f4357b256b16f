"""Recognises a named fault by its direction: how far each channel has moved, and which way.

A signature has three numbers for each channel: its level, its misfit to the other channels, and
its roughness. Two faults are alike by the cosine between their signatures.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calad_runtime.arrays import Floats, Ints, places
from calad_runtime.engines.reference.expected import Tables
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.model.signals import LEVEL, NONE, ROUGHNESS, STILLNESS

LEAST_LIKENESS = 0.66
LEAST_SIZE = 0.25  # of the example's: a fainter signature is mostly noise
MISFIT_WEIGHT, ROUGHNESS_WEIGHT = 0.3, 2.0
PROMINENT = 0.05  # of the square of the channel that moved most
YOUNG_STEPS, OLDEST_STEPS = 8, 512  # symptoms are averaged over half of the incident's age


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
    levels, misfit = np.arcsinh([levels, misfit]) * has_level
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


class Symptoms:
    STATE = ("means", "fault", "likeness")

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.means = np.zeros((2, len(tables.centre)))
        self.fault, self.likeness = 0, 0.0  # the id of the example that is most like now

    def step(self, measured: Floats, age_steps: float, examples: Examples | None) -> None:
        rate = 2 / (YOUNG_STEPS + min(age_steps, OLDEST_STEPS))
        self.means += rate * np.nan_to_num(symptoms_in(self._tables, measured) - self.means)
        self.fault, self.likeness = 0, 0.0
        if examples is None:
            return
        now = signature_of(self._tables, self.means)
        size = float(np.linalg.norm(now))
        for id, other in zip(examples.ids.tolist(), examples.signatures, strict=True):
            other_size = float(np.linalg.norm(other))
            if size > LEAST_SIZE * other_size > 0:
                likeness = float((now * other).sum()) / (size * other_size)
                if likeness > LEAST_LIKENESS and likeness >= self.likeness:
                    self.fault, self.likeness = id, likeness

    def known(self, channels: Sequence[int], examples: Examples | None) -> tuple[int, float]:
        """For an event on those channels. One of them must be among the fault's own."""
        for other in examples.signatures[examples.ids == self.fault] if examples else ():
            squares = (other**2).sum(axis=0)
            if (squares[list(channels)] >= PROMINENT * squares.max()).any():
                return self.fault, self.likeness
        return 0, 0.0
