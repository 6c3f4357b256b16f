"""`machine.toml`: what the engineer knows. docs/diagnosis.md describes it."""

from __future__ import annotations

import difflib
import math
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from calad_edge.data.messages import Notify, listed
from calad_runtime.errors import InputError
from calad_runtime.model.knowledge import Knowledge, Known, Running
from calad_runtime.model.ranges import UNLIMITED
from calad_runtime.model.spec import plain
from calad_runtime.model.units import SECONDS

PRIORITY_SHIFTS = {"low": -1, "normal": 0, "high": 1}
SIDES = ("both", "above", "below")
RUNNING = re.compile(r"\s*(.+?)\s*(>=|<=|==?|>|<)\s*(.+?)\s*")
SETTLES = re.compile(r"\s*(\d+(?:\.\d+)?) ?(s|m|min|h|d|rows)\s*")


class Key(NamedTuple):
    fits: Callable[[Any], object]
    example: str


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and value.isprintable() and len(value) <= 200


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < UNLIMITED


NAMES = Key(lambda own: isinstance(own, list) and all(map(_is_text, own)), '["load", "ambient"]')
MACHINE_KEYS = {
    "running": Key(lambda own: _is_text(own) and RUNNING.fullmatch(own), '"power > 50"'),
    "settles": Key(lambda own: _is_text(own) and SETTLES.fullmatch(own), '"30 min"'),
    "criticality": Key(tuple(PRIORITY_SHIFTS).__contains__, '"low", "normal" or "high"'),
}
CHANNEL_KEYS = {
    "name": Key(_is_text, '"Gearbox oil"'),
    "unit": Key(_is_text, '"°C"'),
    "min": Key(_is_number, "5"),
    "max": Key(_is_number, "75"),
    "side": Key(SIDES.__contains__, '"above", "below" or "both"'),
    "least": Key(lambda own: _is_number(own) and own >= 0, "2.5"),
    "explained_by": NAMES,
    "not_explained_by": NAMES,
    "cause": Key(lambda own: isinstance(own, bool), "true"),
}


class Described(NamedTuple):
    """The file, applied to one machine's channels."""

    knowledge: Knowledge
    units: dict[str, str]
    inputs: dict[int, frozenset[int]]  # of the channels that not all others may explain


class MachineFile:
    """Each mistake is named with its line. Those that need no data show when it is opened."""

    def __init__(self, text: str) -> None:
        self._lines = text.splitlines()
        try:
            self._machine = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"machine.toml is no valid TOML: {error}. Put text in quotes, also a channel's "
                'name, as in [channel."oil temp"], and give each key only once.'
            ) from None
        self._channels = self._machine.pop("channel", {})
        self._check(self._machine, MACHINE_KEYS, None)
        tables = self._channels.values() if isinstance(self._channels, dict) else [None]
        if not all(isinstance(own, dict) for own in tables):
            raise self._mistake(None, "channel", 'Begin each channel with [channel."its name"].')
        for name, table in self._channels.items():
            self._check(table, CHANNEL_KEYS, name)
        if "settles" in self._machine and "running" not in self._machine:
            raise self._mistake(None, "settles", 'It needs a line like running = "power > 50".')

    def causes(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if self._of(name).get("cause")]

    def check_names(self, columns: Sequence[str], lacking: Notify | None = None) -> None:
        """A machine of a fleet may lack a channel. That is then told to `lacking`."""
        for name, table in self._channels.items():
            keys = ("explained_by", "not_explained_by")
            for key, own in [(None, name), *((k, n) for k in keys for n in table.get(k, ()))]:
                if _fitting(own, columns):
                    continue
                mistake = self._mistake(name, key, _no_channel(own, columns))
                if not lacking:
                    raise mistake
                lacking(f"{str(mistake).partition('. ')[0]} here, so that is passed over.")

    def applied(
        self,
        names: Sequence[str],
        states: Mapping[str, Sequence[str]],
        period_s: float | None,
        without_level: Sequence[int] = (),
    ) -> Described:
        tables, inputs = [self._of(name) for name in names], {}
        for place, (name, table) in enumerate(zip(names, tables, strict=True)):
            limit = next((key for key in ("max", "min") if key in table), None)
            if limit and (place in without_level or name in states):
                why = f"{name!r} is a state, a counter or an angle, which has no limit. Remove it."
                raise self._mistake(self._table_with(name, limit), limit, why)
            if table.get("min", -math.inf) >= table.get("max", math.inf):
                why = "It must be above min. Check the two."
                raise self._mistake(self._table_with(name, "max"), "max", why)
            allowed, barred = (
                {i for own in table.get(key, default) for i in _fitting(own, names)}
                for key, default in (("explained_by", ["*"]), ("not_explained_by", []))
            )
            if len(allowed - barred) < len(names):
                inputs[place] = frozenset(allowed - barred)
        knowledge = Knowledge(
            channels=tuple(map(_known, tables)),
            running=self._running(names, states, period_s),
            priority_shift=PRIORITY_SHIFTS[self._machine.get("criticality", "normal")],
        )
        units = {
            name: own["unit"] for name, own in zip(names, tables, strict=True) if "unit" in own
        }
        return Described(knowledge, units, inputs)

    def _running(
        self, names: Sequence[str], states: Mapping[str, Sequence[str]], period_s: float | None
    ) -> Running:
        if not (found := RUNNING.fullmatch(self._machine.get("running", ""))):
            return Running()
        name, sign, word = (own.strip("'\"") for own in found.groups())
        if len(places := _fitting(name, names)) != 1:
            raise self._mistake(None, "running", _no_channel(name, names))
        words = [plain(own) for own in states.get(names[places[0]], ())]
        try:
            value = float(words.index(plain(word)) if words else word)
        except ValueError:
            fix = f"Its states are: {listed(words)}." if words else "Give a number."
            raise self._mistake(None, "running", f"{name!r} is never {word!r}. {fix}") from None
        low = {">": math.nextafter(value, math.inf), "<": -UNLIMITED, "<=": -UNLIMITED}
        high = {"<": math.nextafter(value, -math.inf), ">": UNLIMITED, ">=": UNLIMITED}
        ends = low.get(sign, value), high.get(sign, value)
        return Running(*ends, places[0], self._settle_ticks(period_s))

    def _settle_ticks(self, period_s: float | None) -> int:
        found = SETTLES.fullmatch(self._machine.get("settles", "0 rows"))
        assert found
        if found[2] != "rows" and not period_s:
            raise self._mistake(None, "settles", 'The data has no times. Write it as "20 rows".')
        unit_s = (SECONDS | {"m": 60, "rows": period_s or 1})[found[2]]
        return min(math.ceil(float(found[1]) * unit_s / (period_s or 1) - 1e-9), 2**30)

    def _of(self, name: str) -> dict[str, Any]:
        """Where several tables fit a channel, the later one counts."""
        tables = (own for pattern, own in self._channels.items() if _fitting(pattern, [name]))
        return {key: value for table in tables for key, value in table.items()}

    def _table_with(self, name: str, key: str) -> str:
        tables = reversed(self._channels.items())
        return next(str(own) for own, keys in tables if key in keys and _fitting(own, [name]))

    def _check(self, table: dict[str, Any], keys: dict[str, Key], name: str | None) -> None:
        for key, value in table.items():
            if key in keys and not keys[key].fits(value):
                why = f"{key} cannot be {value!r:.60}. Write {key} = {keys[key].example}."
            elif key in keys:
                continue
            elif key in MACHINE_KEYS:
                why = f"{key} is about the whole machine. Move it above the first [channel]."
            elif key in CHANNEL_KEYS:
                why = f'{key} is about one channel. Move it below a [channel."its name"].'
            elif close := difflib.get_close_matches(key, [*keys, "channel"], 1):
                why = f"There is no key {key!r}. Is it {close[0]!r}?"
            else:
                why = f"There is no key {key!r}. The keys are: {', '.join(keys)}."
            raise self._mistake(name, key, why)

    def _mistake(self, table: str | None, key: str | None, why: str) -> InputError:
        """The parser gives no lines, so they are sought."""
        line = 0
        for word in filter(None, (table, key)):
            pattern = rf"""(?:[^#]*[\s.,{{\[])?["']?{re.escape(word)}["']?\s*[\].=]"""
            later = range(line, len(self._lines))
            line = next((i for i in later if re.match(pattern, self._lines[i])), line)
        return InputError(f"machine.toml, line {line + 1}: {why}")


def machine_text(path: Path) -> str:
    """As an editor may have saved it."""
    data = path.read_bytes()
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8. Save it so, in your editor.") from None


def _fitting(pattern: str, names: Sequence[str]) -> list[int]:
    """A name's own text always fits, brackets and all."""
    pattern = plain(pattern)
    return [i for i, n in enumerate(map(plain, names)) if n == pattern or fnmatchcase(n, pattern)]


def _no_channel(name: str, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(name, names, 1)
    fix = f"Is it {close[0]!r}?" if close else f"The channels are: {listed(names)}."
    return f"There is no channel {name!r}. {fix}"


def _known(table: dict[str, Any]) -> Known:
    least, side = float(table.get("least", 0)), table.get("side")
    return Known(
        title=table.get("name", ""),
        lowest=float(table.get("min", -UNLIMITED)),
        highest=float(table.get("max", UNLIMITED)),
        least_below=UNLIMITED if side == "above" else least,
        least_above=UNLIMITED if side == "below" else least,
        is_cause=table.get("cause", False),
    )
