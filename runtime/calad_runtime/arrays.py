"""Names for the kinds of array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def places(flags: NDArray[Any]) -> list[int]:
    """Where a row is not zero."""
    return flags.nonzero()[0].tolist()
