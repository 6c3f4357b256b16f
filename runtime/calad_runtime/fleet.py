"""Like machines that explain each other: the folder of `train --each FOLDER --siblings`."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.consensus import Consensus
from calad_runtime.engines.events import Event
from calad_runtime.engines.result import Result
from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.files import Arrays, PathLike, load_arrays, save_arrays
from calad_runtime.model.inputs import Inputs, seconds
from calad_runtime.model.onnx_file import ONNX_FILE, fleet_path
from calad_runtime.model.spec import Spec
from calad_runtime.streams import Stream

FLEET_STATE_KIND, FLEET_STATE_VERSION = "state of a fleet", 1
LEAST_COMMON_MACHINES = 2


class Common(NamedTuple):
    """What most machines show at once, as when a sensor that they share has died."""

    channel: str
    machines: tuple[str, ...]
    message: str


class Board:
    """Adds to each machine's rows what its siblings do."""

    def __init__(self, specs: Mapping[str, Spec]) -> None:
        members = {name: (own, own.siblings) for name, own in specs.items() if own.siblings}
        self.members = {name: place for place, name in enumerate(members)}
        self.consensus = Consensus([siblings for _, siblings in members.values()])
        self._given, self._read = {}, {}
        for name, (spec, siblings) in members.items():
            shared = [own.name for own in siblings.shared]
            self._given[name] = np.array(list(map(spec.names.index, shared)), int)
            self._read[name] = np.array([*map(shared.index, siblings.read), -1])

    def widened(self, rows: Mapping[str, tuple[Floats, Floats]]) -> dict[str, Floats]:
        """Takes members' own values, as (rows, channels), and their times."""
        given = {self.members[n]: (own[:, self._given[n]], t) for n, (own, t) in rows.items()}
        found = self.consensus.push(given)
        return {
            n: np.hstack([own, found[self.members[n]][:, self._read[n]]])
            for n, (own, _) in rows.items()
        }


class Fleet(Mapping[str, Detector]):
    """`fleet[name]` is that machine's detector, as it works alone."""

    def __init__(self, folders: Mapping[str, Path], **options: Any) -> None:
        self._folders, self._options, self._alone = dict(folders), options, dict[str, Detector]()
        self.detectors = {
            n: Detector.load(fleet_path(own), **options) for n, own in folders.items()
        }

    @classmethod
    def load(cls, folder: PathLike, backend: str = "auto", **options: Any) -> Fleet:
        """The options are those of `Detector.load`."""
        if not (folders := machines_in(Path(folder))):
            raise ModelError(
                f"There are no models in {folder}. Train them: calad-edge train --each FOLDER "
                f"--siblings -o {folder}"
            )
        return cls(folders, backend=backend, **{"live": True} | options)

    def __getitem__(self, name: str) -> Detector:
        if not self.detectors[name].spec.siblings:
            return self.detectors[name]
        if name not in self._alone:
            self._alone[name] = Detector.load(self._folders[name], **self._options)
            self._alone[name].marks.shared_with = self.detectors[name].marks
        return self._alone[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.detectors)

    def __len__(self) -> int:
        return len(self.detectors)

    def stream(self, state: PathLike | None = None, *, history_rows: int = 4096) -> FleetStream:
        """A new stream for each machine, or those that `save(state)` wrote."""
        stream = FleetStream(self.detectors, history_rows)
        if state is not None:
            stream.restore(state)
        return stream

    def score(self, recordings: Mapping[str, tuple[Any, Any]]) -> dict[str, Result]:
        """Each machine's values and times, as a new stream would. Open events are included."""
        stream = self.stream(history_rows=0)
        return {
            name: replace(own, events=own.events + stream[name].open_events)
            for name, own in stream.push(recordings).items()
        }

    def close(self) -> None:
        for detector in (*self.detectors.values(), *self._alone.values()):
            detector.close()


class FleetStream(Mapping[str, Stream]):
    """`stream[name]` is that machine's `Stream`."""

    def __init__(self, detectors: Mapping[str, Detector], history_rows: int) -> None:
        self._streams = {n: own.stream(history_rows=history_rows) for n, own in detectors.items()}
        self._inputs = {name: Inputs(own.spec.alone) for name, own in detectors.items()}
        self._board = Board({name: own.spec for name, own in detectors.items()})
        self._lock = threading.Lock()

    def __getitem__(self, name: str) -> Stream:
        return self._streams[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._streams)

    def __len__(self) -> int:
        return len(self._streams)

    @property
    def common(self) -> list[Common]:
        return common_to({name: own.open_events for name, own in self.items()}, len(self))

    def push(self, rows: Mapping[str, tuple[Any, Any]]) -> dict[str, Result]:
        """Each machine's values and times. Its siblings' rows come with them, or came before."""
        given = {name: self._checked(name, own) for name, own in rows.items()}
        with self._lock:
            wide = self._board.widened(
                {n: own for n, own in given.items() if n in self._board.members}
            )
            results = {}
            for name, (values, times_s) in given.items():
                values = wide.get(name, values)
                one_row = (values[0], float(times_s[0])) if len(values) == 1 else None
                results[name] = self._streams[name].push(*one_row or (values, times_s))
        return results

    def save(self, path: PathLike) -> None:
        """Write the state, whole or not at all."""
        with self._lock:
            arrays: Arrays = self._board.consensus.state()
            for place, stream in enumerate(self.values()):
                arrays[f"machine {place}"] = np.frombuffer(stream.to_bytes(), np.uint8)
            header = {"machines": list(self), "consensus": self._consensus_key()}
            save_arrays(path, FLEET_STATE_KIND, FLEET_STATE_VERSION, header, arrays)

    def restore(self, path: PathLike) -> None:
        """A machine that has joined since starts afresh."""
        header, arrays = load_arrays(path, FLEET_STATE_KIND, FLEET_STATE_VERSION)
        try:
            for place, name in enumerate(header["machines"]):
                if name in self:
                    self[name].from_bytes(arrays[f"machine {place}"].tobytes(), f"{path}, {name},")
            if header["consensus"] == self._consensus_key():
                self._board.consensus.restore(arrays)
        except (KeyError, TypeError) as error:
            raise ModelError(f"{path} is damaged. Delete it to start afresh.") from error

    def _consensus_key(self) -> list[list[str]]:
        return [list(self._board.members), self._board.consensus.channels]

    def _checked(self, name: str, given: Any) -> tuple[Floats, Floats]:
        if name not in self._streams:
            raise InputError(f"The fleet has no machine {name!r}. It has: {', '.join(self)[:200]}.")
        if not (isinstance(given, tuple | list) and len(given) == 2 and given[1] is not None):
            raise InputError(f"Give (values, times) for {name!r}: siblings are matched by time.")
        values = self._inputs[name].values(given[0])
        values = values.reshape(-1, values.shape[-1])
        return values, seconds(given[1], len(values))


def machines_in(folder: Path) -> dict[str, Path]:
    """Each model's folder, by its machine's name. What `retrain` set aside is none."""
    folders = (own.parent for own in sorted(folder.rglob(ONNX_FILE)))
    places = {own: own.relative_to(folder) for own in folders if own != folder}
    return {unquote(p.as_posix()): own for own, p in places.items() if p.parent.name != "previous"}


def common_to(events: Mapping[str, Iterable[Event]], machines: int) -> list[Common]:
    """Open conditions that more than half of the machines have, on one channel and one side."""
    groups: dict[tuple[str, bool], dict[str, Event]] = {}
    for name, event in ((name, own) for name, each in events.items() for own in each):
        if event.cause and event.is_open:
            channel = "" if event.cause == "stuck" else event.channels[0]
            is_above = event.cause not in ("frozen", "dead") and (event.measured or 0) > (
                event.expected or 0
            )
            groups.setdefault((channel, is_above), {}).setdefault(name, event)
    return [
        Common(
            channel,
            tuple(own),
            f"on {len(own)} of {machines} machines at once, as on {name}: {event.message}",
        )
        for (channel, _), own in groups.items()
        if len(own) > machines / 2 and len(own) >= LEAST_COMMON_MACHINES
        for name, event in [max(own.items(), key=lambda pair: pair[1].rank)]
    ]
