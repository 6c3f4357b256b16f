"""Picks the few columns that explain a target, also in stretches that they were not fitted on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calad_runtime.arrays import Flags, Floats

FOLDS = 4
RIDGE = 1e-6
PATIENCE = 3  # columns tried in vain before the search ends
INPUT_GAIN = 0.05  # of the squared error, which a further input must remove
HUBER = 3.0  # usual deviations, beyond which a step counts less


def select(
    columns: Floats, target: Floats, reads: Flags, *, most: int, most_inputs: int
) -> list[int]:
    """Forward selection, cut where held-out error stops falling. `reads` is (columns, inputs)."""
    chosen: list[int] = []
    kept, best = 0, _error(columns[:0], target)
    for column in ranked(columns, target, reads, most_inputs, INPUT_GAIN):
        chosen.append(column)
        if (error := _error(columns[chosen], target)) < 0.97 * best:
            kept, best = len(chosen), error
        if len(chosen) >= min(most, kept + PATIENCE):
            break
    return chosen[:kept]


def ranked(
    columns: Floats, target: Floats, reads: Flags, most_inputs: int, input_gain: float
) -> Iterator[int]:
    """Always the column that adds most. One with a new input must add `input_gain` of the rest."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    left = np.einsum("ij,ij->i", columns, columns)  # each one's square, outside the chosen's span
    least_left = 1e-5 * left + 1e-12
    rest = target - target.mean()
    basis = np.zeros((0, len(target)))
    used = np.zeros(reads.shape[1], bool)
    while True:
        new_inputs = (reads & ~used).sum(axis=1)
        gain = (columns @ rest) ** 2 / np.maximum(left, least_left) * (left > least_left)
        gain -= input_gain * (rest @ rest) * new_inputs
        gain[used.sum() + new_inputs > most_inputs] = 0
        if gain[best := int(gain.argmax())] <= 0:
            return
        yield best
        used |= reads[best]
        direction = columns[best] - basis @ columns[best] @ basis
        direction /= np.linalg.norm(direction)
        basis = np.vstack([basis, direction])
        rest = rest - (rest @ direction) * direction
        left = left - (columns @ direction) ** 2


def fit(columns: Floats, target: Floats, used: Flags, rounds: int = 3) -> Floats:
    """Weights, then the bias. Faults in the training data bend them little."""
    design, target = _with_ones(columns)[:, used], target[used]
    trust = np.ones(len(target))
    for _ in range(rounds):
        weighted = design * trust
        gram = weighted @ design.T
        gram += np.diag(RIDGE * gram.diagonal() + 1e-9)
        weights = np.linalg.solve(gram, weighted @ target)
        miss = np.abs(target - weights @ design)
        trust = 1 / np.maximum(1, miss / (HUBER * miss.mean() + 1e-12))
    return np.asarray(weights, np.float64)


def residual(columns: Floats, target: Floats, used: Flags, rounds: int = 3) -> Floats:
    return np.asarray(target - fit(columns, target, used, rounds) @ _with_ones(columns))


def held_out(columns: Floats, target: Floats, rounds: int = 3) -> Floats:
    """Each quarter's residual, from a fit on the other three."""
    fold = np.arange(len(target)) * FOLDS // len(target)
    return np.concatenate(
        [residual(columns, target, fold != i, rounds)[fold == i] for i in range(FOLDS)]
    )


def _error(columns: Floats, target: Floats) -> float:
    return float(np.abs(held_out(columns, target, rounds=1)).mean() ** 2)


def _with_ones(columns: Floats) -> Floats:
    return np.vstack([columns, np.ones(columns.shape[1])])
