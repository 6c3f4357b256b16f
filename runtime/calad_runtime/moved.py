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


def _within(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}{name}": f"{new}{name}" for name in names.split()}


MOVED = {
    **_within("", "model.", "budget files inputs limits self_test spec wire"),
    **_within("", "engines.", "marks result"),
    **_within("stream.", "engines.", "history marks result"),
    **_within("stream.", "engines.reference.", "codes recent"),
    **_within("links.", "site.", "journal metrics notify outbox settings watch"),
    "links.status": "site.pages.status",
    **_within("links.", "sources.", "dialect interface modbus mqtt opcua payloads"),
    "links.lines": "sources.lines sources.files",
    "links.rows": "sources.rows sources.timeline",
    **_within("links.", "sources.", "sparkplug yamcs"),
    **{
        f"{old}{name}": homes
        for old in ("", "stream.")
        for name, homes in {
            "alarms": "engines.rule engines.reference.alarms engines.reference.thresholds",
            "clock": "engines.reference.clock arrays",
            "events": "engines.events engines.reference.events",
            "group": "engines.reference.group",
            "windows": "backends.windows",
        }.items()
    },
    "aliases": "moved",
    "sources.units": "model.units",
    "backends.interface": "model.graph",
    "backends.memory": "model.memory",
    "cli": "cli.app",
    "commands": "cli.shared engines.rule",
    "engines.upgrade": "legacy.states",
    "expectations": "legacy.models",
    "model.format2": "legacy.models",
    "links": "sources",
    "links.site": "site.runner site.models",
    "links.sources": "site.connections",
    "model_file": "model.onnx_file",
    "stamps": "sources.stamps",
    "stream": "streams",
    "stream.streams": "streams",
    "verify": "cli.verify",
}
ALIASES = Aliases("calad_runtime", MOVED)
