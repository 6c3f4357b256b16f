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

from calad_runtime.backends.choice import BACKENDS
from calad_runtime.errors import InputError
from calad_runtime.sources.interface import import_extra

PLACEHOLDER = "{machine}"
NUMBER = (int, float)
KINDS: dict[str, Any] = {
    "float": NUMBER,
    "int": int,
    "bool": bool,
    "dict": dict,
    "list": list,
    "str": str,
}
LEAST_RECORD_GB = 0.001
SENSITIVITY_HELP = "2 alarms somewhat more, 0.5 much less. Needs no retraining."
THRESHOLD_HELP = (
    "auto lets thresholds and limits learn, within bounds; fixed keeps them; or a number."
)
FALSE_ALARMS_HELP = "The false alarms a month that you can live with. Default: as at training."
BACKEND_HELP = "auto takes a GPU only for large input. One that is named never falls back."
GPU_HELP = "Which GPU, among those that CUDA shows. Default: 0."


def option(default: Any, metavar: str | None, help: str) -> Any:
    """A key of a site's file, and the flag of `watch` by the same name."""
    metadata = {"metavar": metavar, "help": help}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True, eq=False)
class Machine:
    model: str
    source: str
    name: str | None = None
    history: int = 1024
    username: str | None = None
    state: str | None = option(
        None,
        "FILE",
        "Resume from this file; save to it every minute, at each event and at the end.",
    )
    map: dict[str, str] = option(dict, "CHANNEL=NAME", "A channel's name in the source.")
    publish: str | None = option(
        None,
        "TOPIC",
        "Send events to this MQTT topic; or to Yamcs, with the score in this parameter.",
    )
    values: str = option("auto", "auto|changes|periodic", "Whether a value stands until the next.")
    sensitivity: float | None = option(None, None, SENSITIVITY_HELP)
    threshold: str | float | None = option(None, None, THRESHOLD_HELP)
    false_alarms: float | None = option(None, "PER_MONTH", FALSE_ALARMS_HELP)
    backend: str = option("auto", "|".join(["auto", *reversed(BACKENDS)]), BACKEND_HELP)
    gpu: int = option(0, "N", GPU_HELP)
    silent_after: float | None = option(
        None,
        "SECONDS",
        "Report silence after this. Default: 5 periods or its usual pause, at least 30.",
    )
    queue: int = option(
        100_000, "MESSAGES", "Beyond this many waiting, the oldest are dropped. Default: 100,000."
    )
    stamp: bool = option(False, None, "Use the time of arrival, not that in the messages.")
    password_file: str | None = option(
        None, "FILE", "Else CALAD_PASSWORD. The user's name is in CALAD_USERNAME."
    )
    ca_file: str | None = option(
        None, "FILE", "The broker's authority, or the OPC UA server's certificate."
    )
    cert_file: str | None = option(None, "FILE", "Our certificate.")
    key_file: str | None = option(None, "FILE", "Its private key.")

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
    notify: list[str] = option(
        list,
        "ADDRESS",
        "An Apprise address, perhaps after high=, medium= or digest=. Or set CALAD_NOTIFY.",
    )
    events: str | None = option(
        None, "FILE", "Append the events here, in place of standard output."
    )
    metrics: int | None = option(None, "PORT", "Serve Prometheus metrics, and a page at /status.")
    metrics_host: str = option("127.0.0.1", "ADDRESS", "Default: loopback.")
    page_host: list[str] = option(list, "NAME", "A further name by which people reach the page.")
    record: str | None = option(
        None, "FILE", "Keep events, rows and state in this SQLite file. Default: in memory."
    )
    record_gb: float = option(2.0, "GB", "The record's size. Default: 2.")
    token_file: str | None = option(
        None, "FILE", "Else CALAD_TOKEN. Without a token, the page is read-only."
    )
    will: str = "calad/state"
    path: str | None = None  # of the site's file

    def __post_init__(self) -> None:
        if not LEAST_RECORD_GB <= self.record_gb <= 1e6:
            raise InputError(f"record_gb is {self.record_gb}. Give at least {LEAST_RECORD_GB}.")


KEYS = {own.name: own for own in (*fields(Machine), *fields(Settings)[1:-1])}
SITE_KEYS = ("machine", *(own.name for own in fields(Settings)[1:-1]))
PATHS = ("model", *(key for key, own in KEYS.items() if own.metadata.get("metavar") == "FILE"))


def kinds_of(key: str) -> list[str]:
    """The names of the types that its value can have, the plainest first."""
    written = str(KEYS[key].type) if key in KEYS else "list"
    return [own.partition("[")[0] for own in written.split(" | ") if own != "None"]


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
    return Settings(machines=machines, path=str(path), **site)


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
        if isinstance(value, str) and key in KEYS and kinds_of(key) == ["list"]:
            value = entry[key] = [value]
        parts = value.values() if isinstance(value, dict) else value if type(value) is list else ()
        holds_text = key not in KEYS or all(isinstance(own, str) for own in parts)
        if not (holds_text and any(isinstance(value, KINDS[own]) for own in kinds_of(key))):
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
