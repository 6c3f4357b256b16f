"""What to watch: one machine from the command line, or many from a site file."""

from __future__ import annotations

import difflib
import glob
import re
import sys
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.sources.interface import import_extra

PLACEHOLDER = "{machine}"
NUMBER = (int, float)
KINDS: dict[str, Any] = {
    **dict.fromkeys(("sensitivity", "false_alarms", "silent_after", "record_gb"), NUMBER),
    **dict.fromkeys(("queue", "history", "metrics", "gpu"), int),
    "threshold": (str, *NUMBER),
    "stamp": bool,
    "map": dict,
    "notify": (str, list),
    "machine": list,
}
SITE_KEYS = (
    *("machine", "notify", "events", "metrics", "metrics_host", "will"),
    *("record", "record_gb", "token_file"),
)
PATHS = (
    *("model", "state", "password_file", "ca_file", "cert_file", "key_file"),
    *("events", "record", "token_file"),
)
LEAST_RECORD_GB = 0.001


@dataclass(frozen=True, kw_only=True, eq=False)
class Machine:
    """The options of `watch`, by the same names."""

    model: str
    source: str
    name: str | None = None
    state: str | None = None
    map: dict[str, str] = field(default_factory=dict)
    publish: str | None = None
    values: str = "auto"
    sensitivity: float | None = None
    threshold: str | float | None = None
    false_alarms: float | None = None
    backend: str = "auto"
    gpu: int = 0
    silent_after: float | None = None
    queue: int = 100_000
    history: int = 1024
    stamp: bool = False
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        if self.queue < 1 or self.history < 0:
            raise InputError("--queue must be at least 1, and history at least 0.")
        if self.values not in ("auto", "changes", "periodic"):
            raise InputError(f"values is {self.values!r}. Choose auto, changes or periodic.")

    def is_like(self, other: Machine | None) -> bool:
        return other is not None and vars(self) == vars(other)


@dataclass(frozen=True, kw_only=True)
class Settings:
    machines: list[Machine]
    notify: list[str] = field(default_factory=list)
    events: str | None = None
    metrics: int | None = None
    metrics_host: str = "127.0.0.1"
    will: str = "calad/state"
    record: str | None = None
    record_gb: float = 2.0
    token_file: str | None = None
    path: str | None = None  # of the site's file

    def __post_init__(self) -> None:
        if not LEAST_RECORD_GB <= self.record_gb <= 1e6:
            raise InputError(f"record_gb is {self.record_gb}. Give at least {LEAST_RECORD_GB}.")


def read_site(path: Path) -> Settings:
    """Paths count from the file. A machine's key at the top is the default for all."""
    toml = import_extra(*(("tomllib",) * 2 if sys.version_info >= (3, 11) else ("tomli",) * 2))
    try:
        site = toml.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} is no valid TOML: {error}.") from None
    own_keys = [own.name for own in fields(Machine)]
    site = _checked(site, [*SITE_KEYS, *own_keys], path, str(path))
    defaults = {key: site.pop(key) for key in own_keys if key in site}
    machines = []
    for number, entry in enumerate(site.pop("machine", []), 1):
        where = (
            f"{path}, machine {entry.get('name', number) if isinstance(entry, dict) else number}"
        )
        entry = defaults | _checked(entry, own_keys, path, where)
        needed = [
            "model",
            "source",
            *["name"] * (PLACEHOLDER not in entry.get("model", "") + entry.get("source", "")),
        ]
        if lacking := [key for key in needed if not entry.get(key)]:
            raise InputError(f'{where} has no {lacking[0]}. Add {lacking[0]} = "...".')
        if "://" not in entry["source"] and entry["source"] != "-":
            entry["source"] = str(path.parent / entry["source"])
        machines += _expanded(Machine(**entry), where)
    if not machines:
        raise InputError(f"{path} lists no machine. Add a [[machine]] with name, model and source.")
    for key in ("name", "state"):
        for value, count in Counter(getattr(own, key) for own in machines).most_common():
            if value and count > 1:
                raise InputError(
                    f"{path}: {count} machines have the {key} {value!r}. Give each its own; "
                    f"{PLACEHOLDER} helps."
                )
    notify = site.pop("notify", [])
    return Settings(
        machines=machines,
        path=str(path),
        notify=[notify] if isinstance(notify, str) else list(map(str, notify)),
        **site,
    )


def _checked(entry: Any, keys: list[str], path: Path, where: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise InputError(f"{where} is no table. Start it with [[machine]].")
    for key, value in entry.items():
        if key not in keys:
            close = difflib.get_close_matches(key, keys, 1)
            raise InputError(
                f"{where}: there is no key {key!r}. "
                + (f"Is it {close[0]!r}?" if close else f"The keys are: {', '.join(keys)}.")
            )
        is_mapping_of_text = not isinstance(value, dict) or all(
            isinstance(own, str) for own in value.values()
        )
        if not isinstance(value, KINDS.get(key, str)) or not is_mapping_of_text:
            raise InputError(
                f"{where}: {key} cannot be a {type(value).__name__} like this. See docs/live.md."
            )
    return {
        key: str(path.parent / value) if key in PATHS else value for key, value in entry.items()
    }


def _expanded(entry: Machine, where: str) -> list[Machine]:
    """An entry without a name stands for each model, or each file, that fits its pattern."""
    if entry.name and PLACEHOLDER not in entry.name:
        return [_named(entry, entry.name)]
    pattern = entry.model if PLACEHOLDER in entry.model else entry.source
    if PLACEHOLDER not in entry.source or "://" in pattern:
        raise InputError(
            f"{where}: put {PLACEHOLDER} in both the model and the source, or list each machine "
            "by name."
        )
    parts = pattern.split(PLACEHOLDER)
    fits = (
        re.fullmatch("([^/]+)".join(map(re.escape, parts)), found)
        for found in glob.glob("*".join(map(glob.escape, parts)))
    )
    if not (names := sorted(fit[1] for fit in fits if fit)):
        raise InputError(f"{where}: nothing fits {pattern}. Check the path.")
    return [_named(entry, name) for name in names]


def _named(entry: Machine, name: str) -> Machine:
    changes: dict[str, Any] = {
        key: own.replace(PLACEHOLDER, name)
        for key, own in vars(entry).items()
        if isinstance(own, str)
    }
    changes["map"] = {key: own.replace(PLACEHOLDER, name) for key, own in entry.map.items()}
    return replace(entry, **{"name": name, **changes})
