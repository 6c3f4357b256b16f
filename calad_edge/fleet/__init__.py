"""Many models, on local cores or on Ray."""

from functools import partial

from calad_edge.moved import ALIASES

__getattr__ = partial(ALIASES.find, __name__)
