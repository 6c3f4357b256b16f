"""What a model says about its input: the channels, the window and the clock."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from calad_runtime.errors import InputError
from calad_runtime.legacy.models import OLD_TRUSTED_BEYOND, Expectations, ranges_of
from calad_runtime.model.budget import Budget
from calad_runtime.model.knowledge import Knowledge, Known, NamedFault, Running
from calad_runtime.model.limits import MOST_CHANNELS, MOST_WINDOW_ROWS
from calad_runtime.model.ranges import Ranges
from calad_runtime.model.siblings import Siblings
from calad_runtime.model.signals import TRUSTED_BEYOND, Signals

# The graph reads this value as "absent". NaN would not do: TensorRT may optimise its test away.
ABSENT = 1e30
ABSENT_WINDOW_MEAN = 1e24  # one absent row lifts a window's mean above this
LARGEST_VALUE = 1e20


@dataclass(frozen=True, slots=True, kw_only=True)
class Channel:
    name: str
    role: Literal["monitored", "context"]
    centre: float
    scale: float
    hold_rows: int  # how long the last good value stands in for missing ones
    drifting: bool  # scored by its changes, not by its level
    origin: float  # to take off before the cast to float32; 0 unless the cast would lose detail
    precise_span: float  # how far from its origin float32 still shows this channel's changes
    states: tuple[str, ...] = ()  # for a text channel: the word for 0, for 1, and so on

    @property
    def has_no_level(self) -> bool:
        """As a counter: nothing depends on its level, so its origin may follow it."""
        return self.drifting and self.precise_span < ABSENT


class Choices(NamedTuple):
    sensitivity: float = 1.0
    threshold: Literal["auto", "fixed"] | float = "auto"
    false_alarms: float | None = None


@dataclass(frozen=True, kw_only=True)
class Spec:
    channels: tuple[Channel, ...]
    window: int
    period_s: float | None  # None: trained without times, so every row is one tick
    threshold: float
    label_rule: Literal["threshold", "argmax"]
    expectations: Expectations | None = None  # only in format 2; see `watched`
    budget: Budget | None = None  # with the default preset, from format 2
    codes: tuple[tuple[int, float], ...] = ()  # a channel, and a value that means "missing" there
    saved: Choices | None = None  # what applies unless the caller chooses otherwise
    reading: dict[str, Any] | None = field(default=None, hash=False)  # how the data was read
    # From format 3:
    signals: Signals | None = None
    gap_ticks: int | None = None  # a longer pause restarts the window. None: the window's length
    angles: tuple[tuple[int, float], ...] = ()  # a channel, and one full turn of it
    counters: tuple[int, ...] = ()  # the channels that count up, and may wrap or be reset
    # From format 4:
    ranges: Ranges | None = None  # see `plain_ranges`
    units: tuple[str, ...] = ()  # for each channel, if the data gave any
    usual_pause_s: float | None = None  # it pauses regularly, as at night, for up to so long
    knowledge: Knowledge | None = None  # see `known`
    faults: tuple[NamedFault, ...] = ()  # from the maintenance log
    siblings: Siblings | None = None  # only in the model that a fleet runs

    def __post_init__(self) -> None:
        if not (0 < len(self.channels) <= MOST_CHANNELS and 1 < self.window <= MOST_WINDOW_ROWS):
            raise ValueError("the window or the number of channels is out of range")

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Spec:
        channels = tuple(Channel(**{**c, "states": tuple(c["states"])}) for c in fields["channels"])
        parts: dict[str, Any] = {"channels": channels}
        parts |= {name: tuple(map(tuple, fields.get(name, ()))) for name in ("codes", "angles")}
        parts |= {name: tuple(fields.get(name, ())) for name in ("counters", "units")}
        parts["saved"] = Choices(*fields["saved"]) if "saved" in fields else None
        if fields.get("expectations"):
            parts["expectations"] = Expectations.from_dict(fields["expectations"])
        if fields.get("signals"):
            parts["signals"] = Signals.from_dict(fields["signals"])
        if fields.get("ranges"):
            parts["ranges"] = Ranges.from_dict(fields["ranges"])
        if fields.get("knowledge"):
            parts["knowledge"] = Knowledge.from_dict(fields["knowledge"])
        if fields.get("siblings"):
            parts["siblings"] = Siblings.from_dict(fields["siblings"])
        parts["faults"] = tuple(map(NamedFault.from_dict, fields.get("faults", ())))
        if fields.get("budget"):
            curve = {name: tuple(fields["budget"][name]) for name in ("every_ticks", "peaks")}
            parts["budget"] = Budget(**fields["budget"] | curve)
        return cls(**fields | parts)

    def to_dict(self) -> dict[str, Any]:
        """Without what format 1 lacks, unless it is in use."""
        first = ("channels", "window", "period_s", "threshold", "label_rule")
        return {name: value for name, value in asdict(self).items() if value or name in first}

    def __setstate__(self, state: dict[str, Any] | list[Any]) -> None:
        """Format 1 was pickled as a list of its fields."""
        names = self.__dataclass_fields__
        vars(self).update(zip(names, state, strict=False) if isinstance(state, list) else state)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    @property
    def own_count(self) -> int:
        """Of the channels. The others are what its siblings do."""
        return len(self.channels) - (len(self.siblings.names) if self.siblings else 0)

    @property
    def alone(self) -> Spec:
        """As far as its input goes: without what its siblings do."""
        return replace(self, channels=self.channels[: self.own_count], siblings=None)

    @cached_property
    def watched(self) -> Signals | None:
        """What the rule for conditions watches, whichever format stored it."""
        if self.expectations and self.budget:
            return self.expectations.as_signals(self.budget.month_ticks)
        return self.signals

    @cached_property
    def plain_ranges(self) -> Ranges | None:
        """What the plain signals are held to, whichever format stored it."""
        if self.ranges or not self.watched:
            return self.ranges
        has_range = [
            channel.role == "monitored" and not channel.has_no_level for channel in self.channels
        ]
        slack = OLD_TRUSTED_BEYOND if self.expectations else TRUSTED_BEYOND
        return ranges_of(self.watched, has_range, slack)

    @cached_property
    def known(self) -> Knowledge:
        """Without a `machine.toml`, it changes nothing."""
        nothing = Knowledge(channels=(Known(),) * len(self.channels), running=Running())
        return self.knowledge or nothing

    def title_of(self, place: int) -> str:
        return self.known.channels[place].title or self.channels[place].name

    def counts(self, place: int) -> bool:
        """Whether the channel is a counter, whose rise matters and not its level."""
        return self.channels[place].has_no_level and place not in dict(self.angles)

    def unit_of(self, place: int) -> str:
        return self.units[place] if self.units else ""


def plain(name: object) -> str:
    """A name or a state without what people vary: letter case and stray spaces."""
    return " ".join(str(name).split()).casefold()


def told_apart(names: Sequence[str]) -> list[str]:
    """a, a, a -> a, a_2, a_3"""
    taken, seen, result = set(names), set(), []
    for name in names:
        own, number = name, 1
        while name and (own in seen or (number > 1 and own in taken)):
            own = f"{name}_{(number := number + 1)}"
        seen.add(own)
        result.append(own)
    return result


def column_order(trained: Sequence[str], found: Sequence[str]) -> list[int]:
    """Where each trained channel is in `found`. Order, case and extra columns are free."""
    exact = {name: i for i, name in enumerate(found)}
    loose: dict[str, list[int]] = {}
    for i, name in enumerate(found):
        if name not in trained:
            loose.setdefault(plain(name), []).append(i)
    order, problems = [], []
    for name in trained:
        alike = [exact[name]] if name in exact else loose.pop(plain(name), [])
        if len(alike) == 1:
            order += alike
        else:
            problems.append(name)
    if problems:
        spare = [name for i, name in enumerate(found) if i not in order]
        lines = [_missing(name, spare) for name in problems[:5]]
        more = [f"{len(problems) - 5} more channels are missing."] if len(problems) > 5 else []
        raise InputError("\n".join(lines + more))
    return order


def _missing(name: str, spare: list[str]) -> str:
    fix = "Add it to the data, or retrain without it."
    if close := difflib.get_close_matches(name, spare, n=1):
        fix = f"If {close[0]!r} is the same signal, rename it to {name!r}."
    return f"The model needs channel {name!r}, which the data lacks. {fix}"
