"""Picks the few columns that explain a target, also in stretches that they were not fitted on."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats

FOLDS = 5
RIDGE = 1e-4
GAIN = 0.05  # of the held-out error, which further columns must remove
OUTLYING = 2.0  # typical deviations, beyond which a step counts less


def typical(deviations: Floats, share: float = 0.95) -> float:
    """Their mean size, to which faults add little."""
    sizes = np.abs(deviations)
    return float(np.minimum(sizes, np.quantile(sizes, share)).mean())


def ranked(
    columns: Floats, target: Floats, trust: Floats, reads: Flags, most: tuple[int, int], toll: float
) -> list[int]:
    """Always the column that adds most, up to `most` columns and inputs.

    `reads` is (columns, inputs). A new input must remove the share `toll` of the squared error.
    """
    columns = (columns - columns @ trust[:, None] / trust.sum()) * np.sqrt(trust)
    target = (target - target @ trust / trust.sum()) * np.sqrt(trust)
    left = np.einsum("ij,ij->i", columns, columns)  # each one's square, outside the chosen's span
    least_left, along, error = 1e-4 * left + 1e-12, columns @ target, target @ target
    chosen: list[int] = []
    basis, used = np.zeros((0, len(columns))), np.zeros(reads.shape[1], bool)
    while len(chosen) < most[0]:
        new_inputs = (reads & ~used).sum(axis=1)
        gain = along**2 / np.maximum(left, least_left) * (left > least_left)
        gain = (gain - toll * error * new_inputs) * (used.sum() + new_inputs <= most[1])
        if gain[best := int(gain.argmax())] <= max(1e-3 * error, 1e-12):
            break
        direction = (columns @ columns[best] - basis[:, best] @ basis) / np.sqrt(left[best])
        share = along[best] / np.sqrt(left[best])
        along, error, left = along - share * direction, error - share**2, left - direction**2
        basis, used = np.vstack([basis, direction]), used | reads[best]
        chosen.append(best)
    return chosen


class Fit:
    """A ridge fit on the first columns, whole or with each stretch left out in turn."""

    def __init__(self, columns: Floats, target: Floats, trust: Floats) -> None:
        self._design, self._target = np.vstack([np.ones(len(target)), columns]), target
        self._folds = np.array_split(np.arange(len(target)), FOLDS)
        weighted = [self._design[:, fold] * trust[fold] for fold in self._folds]
        pairs = list(zip(weighted, self._folds, strict=True))
        self._grams = np.array([own @ self._design[:, fold].T for own, fold in pairs])
        self._sums = np.array([own @ target[fold] for own, fold in pairs])
        self._gram = self._grams.sum(axis=0)
        self._gram += np.diag(np.r_[0, RIDGE * self._gram.diagonal()[1:]] + 1e-9)

    def weights(self, count: int) -> Floats:
        """The bias comes first."""
        own = slice(count + 1)
        return np.linalg.solve(self._gram[own, own], self._sums.sum(axis=0)[own])

    def held_out(self, count: int) -> Floats:
        own = slice(count + 1)
        grams, sums = self._gram - self._grams, self._sums.sum(axis=0) - self._sums
        each = np.linalg.solve(grams[:, own, own], sums[:, own, None])[..., 0]
        pairs = zip(each, self._folds, strict=True)
        fitted: Floats = np.concatenate([w @ self._design[own, fold] for w, fold in pairs])
        return self._target - fitted

    def useful_count(self) -> int:
        kept, best = 0, np.inf
        for count in range(len(self._design)):
            if (error := typical(self.held_out(count), 0.97)) < (1 - GAIN) * best:
                kept, best = count, error
        return kept

    def trust(self, count: int) -> Floats:
        """Faults in the training data should bend the next fit little."""
        misses = self._target - self.weights(count) @ self._design[: count + 1]
        heights: Floats = np.abs(misses) / (OUTLYING * typical(misses) + 1e-9)
        return np.maximum(1, heights) ** -2.0
