"""Keeps released import paths working, and with them old pickles, after modules have moved."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


class Aliases(MetaPathFinder, Loader):
    """`moved` gives, for each old module of `package`, those that now hold its names."""

    def __init__(self, package: str, moved: Mapping[str, str]) -> None:
        self._homes = {
            f"{package}.{old}": [f"{package}.{home}" for home in homes.split()]
            for old, homes in moved.items()
        }
        sys.meta_path.append(self)  # last, so a module that exists always wins

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._homes:
            return None
        is_package = any(old.startswith(f"{name}.") for old in self._homes)
        return ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: self.find(module.__name__, name)

    def find(self, old: str, name: str) -> Any:
        """Serves as the `__getattr__` of a module whose own name lives on."""
        is_package = "__path__" in vars(sys.modules[old])
        is_own = name.startswith("__") or (is_package and find_spec(f"{old}.{name}") is not None)
        for home in () if is_own else map(importlib.import_module, self._homes[old]):
            if name in vars(home):
                return vars(home)[name]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
