"""Trains, exports and evaluates CALAD anomaly detectors for sensor data."""

from typing import TYPE_CHECKING, Any

from calad_edge import moved as moved
from calad_runtime import __version__

if TYPE_CHECKING:
    from calad_edge.estimator import CALAD

__all__ = ["CALAD", "__version__"]


def __getattr__(name: str) -> Any:
    """The estimator loads on first use, so that commands start without scikit-learn."""
    if name == "CALAD":
        from calad_edge.estimator import CALAD

        return CALAD
    raise AttributeError(f"module 'calad_edge' has no attribute {name!r}")
