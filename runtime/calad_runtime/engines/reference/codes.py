"""A logger's error codes are missing values."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.model.spec import LARGEST_VALUE, Spec


class Codes:
    def __init__(self, spec: Spec) -> None:
        self._columns = np.array([column for column, _ in spec.codes], np.int64)
        self._codes = as_codes(np.array([code for _, code in spec.codes]))

    def blank(self, values: Floats) -> Floats:
        """(..., channels). The caller's array stays as it is."""
        *rows, which = np.nonzero(as_codes(values[..., self._columns]) == self._codes)
        if len(which):
            values = values.copy()
            values[(*rows, self._columns[which])] = np.nan
        return values


def as_codes(values: Floats) -> Floats:
    """Rounded as in float32, since a code may pass through that on its way."""
    return values.clip(-LARGEST_VALUE, LARGEST_VALUE).astype(np.float32).astype(np.float64)
