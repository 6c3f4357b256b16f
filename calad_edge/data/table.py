"""Sensor data in memory, as every reader delivers it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.engines.reference.codes import as_codes
from calad_runtime.errors import InputError
from calad_runtime.model.cells import SWITCH_WORDS, CellFormat
from calad_runtime.model.spec import column_order, plain

NANOSECONDS = 1_000_000_000
PAUSE_PERIODS, LEAST_PAUSES, PAUSED_SHARE, PAUSE_MARGIN = 2.5, 5, 0.15, 1.2


@dataclass(frozen=True, kw_only=True)
class Table:
    """Rows in time order, one per time."""

    names: tuple[str, ...]
    values: NDArray[np.float64]  # (rows, channels); NaN where a value is missing
    times_ns: NDArray[np.int64] | None = None  # since 1970; a time without a zone counts as UTC
    zoned: bool = False  # the source said which zone its times are in
    labels: NDArray[np.bool_] | None = None
    labelled_as: str = "labelled anomalous"  # what those rows are, for messages
    states: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of text channels
    named: bool = True  # False: the source had no header, and channels match by position
    source: str = "the data"
    of_input: NDArray[np.int64] | None = None  # each input row's row here, if any moved; -1: none
    notes: tuple[str, ...] = ()  # how the source was understood
    warnings: tuple[str, ...] = ()  # what was left out or changed
    missing: tuple[float, ...] = ()  # the codes that the user named; they are NaN already
    finds_codes: bool = True
    reading: dict[str, Any] | None = None  # how it was read, for `watch` to do the same
    constants: tuple[str, ...] = ()  # of text columns that hold one word throughout
    units: Mapping[str, str] = field(default_factory=dict)  # where the source gave them

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | NDArray[np.int64]) -> Table:
        return replace(
            self,
            values=self.values[rows],
            times_ns=None if self.times_ns is None else self.times_ns[rows],
            labels=None if self.labels is None else self.labels[rows],
        )

    @property
    def times_s(self) -> NDArray[np.float64] | None:
        if self.times_ns is None:
            return None
        seconds, rest_ns = np.divmod(self.times_ns, NANOSECONDS)
        return np.asarray(seconds + rest_ns / NANOSECONDS, np.float64)

    def columns_of(self, names: Sequence[str]) -> list[int]:
        """Where each of `names` is: by name; by position if either side had no header."""
        by_position = tuple(names) == tuple(f"channel_{i + 1}" for i in range(len(self.names)))
        if self.named and not (by_position and set(names).isdisjoint(self.names)):
            try:
                return column_order(names, self.names)
            except InputError as error:
                raise InputError("\n".join([f"{self.source}: {error}", *self.warnings])) from None
        if len(self.names) != len(names):
            raise InputError(
                f"{self.source} has {len(self.names)} unnamed columns, and the model has "
                f"{len(names)} channels. Add a header row, or give exactly those columns, in order."
            )
        return list(range(len(names)))

    def without(self, columns: Sequence[int], codes: Sequence[tuple[int, float]]) -> Table:
        """With NaN for each code. A code's channel counts within `columns`."""
        values = self.values.copy() if codes else self.values
        for place, code in codes:
            column = values[:, columns[place]]
            column[as_codes(column) == as_codes(np.array(code))] = np.nan
        return replace(self, values=values)

    def select(
        self, names: Sequence[str], states: Mapping[str, Sequence[str]]
    ) -> NDArray[np.float64]:
        """The values of `names`, with text states numbered as in `states`.

        A state that is not in `states` gets the number after the last.
        """
        columns = self.columns_of(names)
        values = np.take(self.values, columns, axis=1)
        for place, (name, column) in enumerate(zip(names, columns, strict=True)):
            trained = CellFormat(states=tuple(states.get(name, ())))
            if words := self.states.get(self.names[column]):
                if not trained.states and not set(map(plain, words)) <= set(SWITCH_WORDS):
                    raise InputError(
                        f"{self.source}: {name!r} holds text such as {words[0]!r}, but it was "
                        "trained on numbers. Export it as numbers."
                    )
                numbers = np.array([trained.value(word) for word in words], np.float64)
                present = np.isfinite(values[:, place])
                values[present, place] = numbers[values[present, place].astype(int)]
            elif trained.has_numerals:  # this file shows only those states that are numbers
                found, which = np.unique(values[:, place], return_inverse=True)
                values[:, place] = np.array([trained.value(own) for own in found.tolist()])[which]
        return values


def usual_interval(moments: NDArray[np.int64]) -> float | None:
    """The mean of the intervals near the median: exact despite jitter, deaf to gaps."""
    intervals = np.diff(moments)
    if not len(intervals):
        return None
    median = np.quantile(intervals, 0.5, method="lower")
    return float(intervals[np.abs(intervals - median) <= median / 2].mean())


def sampling_period_s(table: Table, columns: Sequence[int]) -> float | None:
    """The usual interval of the fastest of these channels."""
    if table.times_ns is None:
        return None
    times_ns, values = table.times_ns[:200_000], table.values[:200_000]
    moments = [times_ns[np.isfinite(values[:, column])] for column in columns]
    enough = max(map(len, moments)) / 10  # a short burst of a rare channel sets no clock
    found = [usual_interval(m) for m in moments if len(m) > max(enough, 1)]
    return float(f"{min(filter(None, found)) / NANOSECONDS:.6g}") if any(found) else None


def usual_pause_s(table: Table, period_s: float | None) -> float | None:
    """The longest pause that belongs to the machine's life, such as a night or a weekend."""
    if table.times_ns is None or not period_s:
        return None
    intervals_s = np.diff(table.times_ns) / NANOSECONDS
    pauses_s = intervals_s[intervals_s > PAUSE_PERIODS * period_s]
    is_habit = (
        len(pauses_s) >= LEAST_PAUSES
        and np.median(pauses_s) * len(pauses_s) > PAUSED_SHARE * intervals_s.sum()
    )
    return PAUSE_MARGIN * float(np.quantile(pauses_s, 0.95)) if is_habit else None
