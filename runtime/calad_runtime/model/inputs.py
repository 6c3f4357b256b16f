"""Turns what a caller pushes into numbers: values in the model's order, times in seconds."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import datetime, timezone
from functools import lru_cache
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.errors import InputError
from calad_runtime.model.cells import NO_VALUE as NO_VALUE
from calad_runtime.model.cells import SWITCH_WORDS as SWITCH_WORDS
from calad_runtime.model.cells import CellFormat
from calad_runtime.model.spec import Channel, Spec, column_order, plain

LATEST_S = 1e11  # a later time is one in milliseconds


class Inputs:
    def __init__(self, spec: Spec) -> None:
        self._channels, self._names = spec.channels, spec.names
        self.names = spec.names
        self._exact = {name: place for place, name in enumerate(spec.names)}
        self._loose = {plain(name): place for name, place in self._exact.items()}

    def place_of(self, name: object) -> int | None:
        place = self._exact.get(str(name))
        return self._loose.get(plain(name)) if place is None else place

    def values(self, given: Any) -> Floats:
        """An array, a data frame, a mapping by channel name, or a list of mappings."""
        if hasattr(given, "columns"):
            if not all(isinstance(name, int) for name in given.columns):
                columns = list(given.columns)
                order = column_order(self._names, [str(name) for name in columns])
                given = {
                    name: given[columns[i]] for name, i in zip(self._names, order, strict=True)
                }
        elif hasattr(given, "to_dict") and any(isinstance(name, str) for name in given.index):
            given = given.to_dict()  # one row of a data frame
        if isinstance(given, Mapping):
            return self._by_name(given)
        if isinstance(given, list) and given and isinstance(given[0], Mapping):
            return np.stack([self._by_name(row) for row in given])
        try:
            values = np.asarray(given, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The values are no table of numbers ({error}). Give text by channel name."
            ) from error
        if len(self._names) == 1 and values.ndim < 2:
            return values.reshape(-1, 1)
        if values.shape[-1:] != (len(self._names),):
            raise InputError(
                f"The values have shape {values.shape}, and the model has {len(self._names)} "
                "channels. Give rows in the order of `detector.channels`."
            )
        return values

    def _by_name(self, given: Mapping[Any, Any]) -> Floats:
        found = {
            place: value
            for name, value in given.items()
            if (place := self.place_of(name)) is not None
        }
        if given and not found:
            raise InputError(
                f"None of {list(given)[:5]} is a channel of the model, such as {self._names[0]!r}."
            )
        first: Any = next(iter(found.values()), None)
        shape = () if isinstance(first, float) else np.shape(first)
        values = np.full((*shape, len(self._names)), np.nan)
        for place, value in found.items():
            channel = self._channels[place]
            try:
                if not shape:
                    values[place] = number(value, channel)
                elif (column := np.asarray(value)).shape != shape:
                    raise ValueError("its length differs from the other channels'")
                else:
                    values[:, place] = (
                        column
                        if column.dtype.kind in "biuf"
                        else [number(v, channel) for v in column]
                    )
            except (TypeError, ValueError, OverflowError) as error:
                raise InputError(f"Channel {channel.name!r} cannot be read: {error}.") from error
        return values


def number(value: Any, channel: Channel) -> float:
    """One value from a caller. A number stays as it is, also as the place of a state."""
    try:
        if not (channel.states and isinstance(value, str)):
            return float(value)
    except (TypeError, ValueError):
        pass
    return _format(channel.states if isinstance(value, str) else ()).value(value)


@lru_cache(1024)
def _format(states: tuple[str, ...]) -> CellFormat:
    return CellFormat(states=states)


def seconds(times: Any, rows: int) -> Floats:
    """Seconds since 1970, from numbers, datetimes or ISO text. A time without a zone is UTC."""
    given = np.atleast_1d(np.asarray(times))
    try:
        if given.dtype.kind == "M":
            result = (given - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        elif given.dtype.kind in "iuf":
            result = given.astype(np.float64)
        else:
            result = np.array([one_time_s(time) for time in given.tolist()], np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"A time cannot be read ({error}). Give seconds since 1970, or ISO 8601."
        ) from error
    if result.shape != (rows,) or not (np.abs(result) < LATEST_S).all():
        raise InputError(
            f"Give one valid time for each of the {rows} rows, in seconds (not milliseconds) or "
            "as datetimes."
        )
    return np.asarray(result, np.float64)


def one_time_s(time: Any) -> float:
    if isinstance(time, str):
        try:
            return float(time)
        except ValueError:  # Python 3.10 knows no "Z", and wants six decimals
            text = re.sub(r"\.(\d+)", lambda digits: f".{digits[1][:6]:0<6}", time.strip())
            time = datetime.fromisoformat(re.sub("[Zz]$", "+00:00", text))
    if isinstance(time, datetime):
        return time.replace(tzinfo=time.tzinfo or timezone.utc).timestamp()
    return float(time)


def iso(time_s: float | None, *, zoned: bool = True) -> str | None:
    if time_s is None:
        return None
    return (
        datetime.fromtimestamp(time_s, timezone.utc)
        .isoformat()
        .replace("+00:00", "Z" if zoned else "")
    )
