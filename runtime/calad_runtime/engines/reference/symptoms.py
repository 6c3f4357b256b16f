"""Recognises a named fault: two faults are alike by the cosine between their signatures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.signatures import PROMINENT, Examples, signature_of, symptoms_in
from calad_runtime.engines.tables import Tables

LEAST_LIKENESS = 0.66
LEAST_SIZE = 0.25  # of the example's: a fainter signature is mostly noise
YOUNG_STEPS, OLDEST_STEPS = 8, 512  # symptoms are averaged over half of the incident's age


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
