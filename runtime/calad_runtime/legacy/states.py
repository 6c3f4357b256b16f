"""Turns the stream state of versions 1 to 3 into today's. runtime/c/legacy.c has C's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.events import (
    MOST_BLAMED,
    RECORD_SIZE,
    Event,
    as_record,
    blamed,
    event_from,
    from_record,
)
from calad_runtime.engines.reference.clock import Clock
from calad_runtime.engines.reference.conditions import IS_INHERITED
from calad_runtime.engines.reference.events import FOR_EVER
from calad_runtime.legacy.marks import deviation_in, signal_of
from calad_runtime.legacy.models import OLD_STEP_TICKS, ROUGH_BIAS
from calad_runtime.model.files import Arrays
from calad_runtime.model.signals import NONE, ROUGHNESS, STILLNESS
from calad_runtime.model.spec import Spec

# Today's names, for the arrays that mean what they did.
RENAMED = {
    **{name: f"clock.{name}" for name in Clock.STATE},
    **{name: f"alarms.{name}" for name in ("block", "filled", "history", "known", "level")},
    "lead": "recent.lead",
    "present_ticks": "recent.present_ticks",
    "blame": "events.blame",
    "high_ticks": "labels.high_ticks",
    "slow.values": "judge.values",
}
ADOPTING = ("headlines.events", "headlines.dominant")


def upgraded(header: dict[str, Any], old: Arrays, spec: Spec, fresh: Arrays) -> Arrays:
    new = (_from_version_3 if header["version"] == 3 else _from_earlier)(header, old, spec, fresh)
    for stream, record in enumerate(new["events.open"]):
        if (event := from_record(record.tolist(), spec.names, stream)).is_open:
            channels = blamed(spec.names, new["events.blame"][stream])
            record[:] = as_record(replace(event, channels=channels), spec.names)
    if spec.watched:  # what is in a condition stays there, when the plain signals find it too
        new["conditions.was_gross"][:] = IS_INHERITED * (new["conditions.slot_of"] != NONE)
        new["limits.clipped"][:, [each.kind == STILLNESS for each in spec.watched.each]] = 1
    return new


def _from_version_3(header: dict[str, Any], old: Arrays, spec: Spec, new: Arrays) -> Arrays:
    new |= {name: array for name, array in old.items() if name.startswith("remembered")}
    new |= {
        name: old[name] for name in new.keys() & old.keys() if new[name].shape == old[name].shape
    }
    if len(old["stream.rows"]) != len(new["events.open"]):
        raise ValueError("the number of streams differs")
    new["events.open"] = _widened(old["events.open"])
    if spec.watched:
        new["limits.measured"] = (
            old["limits.expected"] + old["limits.before"] + old["limits.offset"]
        )
        bands = old["conditions.bands"].reshape(*new["conditions.slot_of"].shape, -1)
        new["conditions.bands"].reshape(*bands.shape[:2], -1)[..., : bands.shape[2]] = bands
        for stream, records in enumerate(old["conditions.events"]):
            for slot, record in enumerate(_widened(records.reshape(len(spec.names), -1)).tolist()):
                if (event := from_record(record, spec.names, stream)).is_open:
                    _adopt({name: new[name][stream] for name in ADOPTING}, slot, event, spec)
    return new


def _widened(records: Floats) -> Floats:
    """Today's records have more numbers before their channels."""
    return np.insert(records, [-MOST_BLAMED] * (RECORD_SIZE - records.shape[1]), 0, axis=1)


def _adopt(new: Arrays, slot: int, event: Event, spec: Spec) -> None:
    event = replace(event, signal=signal_of(event.cause), deviation=deviation_in(spec, event))
    for name in ADOPTING:
        new[name].reshape(-1, RECORD_SIZE)[slot] = as_record(event, spec.names)


def _from_earlier(header: dict[str, Any], old: Arrays, spec: Spec, new: Arrays) -> Arrays:
    streams = len(new["stream.rows"])
    if len(old["lead"]) != streams:
        raise ValueError("the number of streams differs")
    renamed = RENAMED | {"raised": "labels.raised" if spec.watched else "alarms.raised"}
    for name, array in old.items():
        if name.startswith("remembered"):
            new[name] = array
        elif (today := renamed.get(name, name)) in new:
            array = array.swapaxes(0, 1) if name == "between" else array
            new[today][:] = array.reshape(streams, -1) if array.ndim else array
    new["stream.rows"][:], new["stream.time_s"][:] = header["rows"], header.get("time_s") or np.nan
    for stream in range(streams if spec.watched else 0):
        own = {
            name.partition(".")[2]: a for name, a in old.items() if name.startswith(f"{stream}.")
        }
        today_of = {name: array[stream] for name, array in new.items() if "." in name}
        _ticks(today_of, own, old, stream)
        _conditions(today_of, own, header["episodes"][stream], spec)
    for event in map(event_from, header["events"]):
        count = new["incidents.incidents"][event.stream]
        count += 1
        new["events.open"][event.stream] = as_record(replace(event, incident=count[0]), spec.names)
        new["incidents.latest"][event.stream] = count
        new["incidents.until_row"][event.stream] = FOR_EVER
    return new


def _ticks(new: Arrays, own: Arrays, old: Arrays, stream: int) -> None:
    ticks = int(own["conditions.steps"] * OLD_STEP_TICKS + old["slow.filled"])
    new["judge.ticks"][:], new["conditions.steps"][:] = ticks, own["conditions.steps"]
    new["judge.is_new"][:] = ~np.isnan(new["judge.values"])
    new["labels.echoes"][:] = np.roll(np.r_[0, old["echoes"][stream]], ticks)
    new["labels.echo_ticks"][:] = len(new["labels.echoes"])
    new["expected.last"][:], new["expected.lagged"][:] = (
        own["texture.last"],
        own["deviations.lagged"],
    )
    new["expected.wait_steps"][:] *= own["deviations.unsure"].max(initial=0) > 0.01
    new["thresholds.usual"][:] = own["regime.floor"]


def _conditions(new: Arrays, own: Arrays, episodes: list[dict[str, Any]], spec: Spec) -> None:
    """Each stays open on its signals. One that was only a `shift` closes at the next step."""
    assert spec.watched
    places = {(signal.target, signal.kind): i for i, signal in enumerate(spec.watched.each)}
    for slot, episode in enumerate(episodes):
        new["conditions.born_step"][slot] = max(episode["grown_step"], 1)
        new["conditions.slot_of"][episode["members"]] = slot
        if episode["event"]:
            new["incidents.incidents"] += 1
            event = replace(event_from(episode["event"]), incident=new["incidents.incidents"][0])
            _adopt(new, slot, event, spec)
        for channel in episode["members"]:
            if (level := own["faults.relation"][channel]) >= 0:
                found = (own[f"faults.{name}"][channel] for name in ("offset", "expected", "load"))
                _put_out(new, level, own["faults.horizon"][channel], *found)
            if own["texture.frozen"][channel]:
                _put_out(new, places[channel, STILLNESS], 0, 1, 0, 0)
            elif own["texture.rough"][channel] and (channel, ROUGHNESS) in places:
                motion = (
                    own["texture.roughness"][channel] / spec.watched.manners[channel].least_motion
                )
                offset = np.log1p(motion) - ROUGH_BIAS
                _put_out(new, places[channel, ROUGHNESS], 0, offset, ROUGH_BIAS, 0)


def _put_out(
    new: Arrays, signal: int, horizon: int, offset: float, expected: float, load: float
) -> None:
    new["limits.horizon"][signal] = new["limits.first_horizon"][signal] = horizon
    new["limits.offset"][signal], new["limits.peak"][signal] = offset, abs(offset)
    bound = 2 * new["limits.tails"].reshape(-1, len(new["limits.offset"]))[horizon, signal]
    new["limits.clipped"][signal] = np.clip(offset, -bound, bound)
    new["limits.measured"][signal], new["limits.load"][signal] = expected + offset, load
