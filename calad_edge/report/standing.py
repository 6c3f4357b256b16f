"""How far each machine's channels stand from the fleet's. One that was always bad shows too."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from calad_edge.data.table import Table
from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.model.spec import Spec

QUANTILES = {"low": 0.05, "usual": 0.5, "high": 0.95}
LEAST_MAJORITY = 5  # machines. Among fewer, the faulty ones can be the middle.
LEAST_KINDRED, AGREEMENT = 3, 0.15  # like channels; and of their span, how near most of them lie
Profile = dict[str, Floats]  # each channel's quantiles


class Standing(NamedTuple):
    distance: float  # in spans of that channel
    machine: str
    channel: str
    level: str  # the quantile that is furthest off
    own: float
    fleet: float


def profile_of(spec: Spec, table: Table) -> Profile:
    values = Codes(spec).blank(table.select(spec.names, {c.name: c.states for c in spec.channels}))
    columns = (own[np.isfinite(own)] for own in values.T)
    return {
        channel.name: np.quantile(column, list(QUANTILES.values()))
        for channel, column in zip(spec.channels, columns, strict=True)
        if len(column) and not (channel.states or channel.has_no_level)
    }


def standings(profiles: Mapping[str, Profile]) -> list[Standing]:
    """The furthest first."""
    channels = dict.fromkeys(name for own in profiles.values() for name in own)
    return sorted((own for name in channels for own in _of_channel(name, profiles)), reverse=True)


def _of_channel(channel: str, profiles: Mapping[str, Profile]) -> Iterator[Standing]:
    each = {machine: own[channel] for machine, own in profiles.items() if channel in own}
    table = np.array(list(each.values()))
    fleet, spans = np.median(table, axis=0), np.ptp(table, axis=1)
    span = np.median(spans) if len(each) >= LEAST_MAJORITY else spans.max()
    if len(each) < LEAST_MAJORITY and (kindred := _of_kindred(channel, profiles)) is not None:
        fleet = table[np.abs(table - kindred).max(axis=1).argmin()]
    for machine, own in each.items() if span and len(each) > 1 else ():
        place = int(np.abs(own - fleet).argmax())
        distance = float(abs(own[place] - fleet[place]) / span)
        yield Standing(distance, machine, channel, list(QUANTILES)[place], own[place], fleet[place])


def _of_kindred(channel: str, profiles: Mapping[str, Profile]) -> Floats | None:
    """What channels of a like name read, as Vpx and Vpy or cell_1 and cell_2, if they agree."""
    kindred = np.array([
        own for each in profiles.values() for name, own in each.items()
        if name != channel and _stem(name) == _stem(channel)
    ])  # fmt: skip
    if len(kindred) < LEAST_KINDRED:
        return None
    middle: Floats = np.median(kindred, axis=0)
    is_near = np.abs(kindred - middle)[:, [0, -1]].max(axis=1) <= AGREEMENT * np.ptp(middle)
    return middle if is_near.mean() > 0.5 else None


def _stem(name: str) -> str:
    """Without what tells the position: numbers, a last short word, or the end of a short name."""
    return re.sub(r"\d+|[ _.-][^ _.-]{1,2}$|(?<=^.)[a-z]{1,2}$", "", name)
