"""One tick's path: clock, window, marks, alarms, events. `group.py` walks it."""

from functools import partial

from calad_runtime.moved import ALIASES

__getattr__ = partial(ALIASES.find, __name__)
