"""The commands of `calad-runtime`."""

from typing import Any

from calad_runtime.moved import ALIASES


def __getattr__(name: str) -> Any:
    return ALIASES.find(__name__, name)
