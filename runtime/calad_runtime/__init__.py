"""Scores sensor data with a model from calad-edge. Needs numpy and one backend."""

from calad_runtime import moved as moved  # released module paths work from here on
from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event
from calad_runtime.engines.marks import Mark
from calad_runtime.engines.result import Result
from calad_runtime.errors import BackendError, CaladError, InputError, ModelError
from calad_runtime.fleet import Fleet
from calad_runtime.model.graph import Profile
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.streams import Stream, Streams

__version__ = "0.4.0"
__all__ = [
    "BackendError",
    "CaladError",
    "Detector",
    "Event",
    "Fleet",
    "InputError",
    "Mark",
    "ModelError",
    "NamedFault",
    "Profile",
    "Result",
    "Stream",
    "Streams",
]
