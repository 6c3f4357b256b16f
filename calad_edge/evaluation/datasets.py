"""Public data sets in their publishers' layouts, and users' own. Only their reading differs."""

from __future__ import annotations

import csv
import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calad_edge.data.reading.api import read_table
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.table import Table
from calad_edge.evaluation.labels import read_labels
from calad_runtime.arrays import Flags, Floats
from calad_runtime.errors import InputError
from calad_runtime.model.limits import MOST_UNPACKED_BYTES

OWN_SET = "own"
SKAB_TRAINING_ROWS = 400
TEP_FAULT_ROW = 160
# The paper's AU-PR, and its F1 at a threshold tuned on the test labels.
PAPER_FIGURES = {
    "msl": (61.2, 68.2),
    "smap": (52.3, 60.0),
    "smd": (51.1, 51.5),
    "swat": (70.6, 72.9),
}


class Entity(NamedTuple):
    name: str
    train: Table
    test: Table
    truth: Flags


def load_set(name: str, path: Path) -> list[Entity]:
    """`path` is a folder or a zip: in the publisher's layout, or of train and test tables."""
    load = SETS.get(name, partial(_tables, name))
    layout = "in its publisher's layout" if name in SETS else "as ENTITY/train.* and test.*"
    try:
        with tempfile.TemporaryDirectory() as unpacked:
            if path.is_file():
                with zipfile.ZipFile(path) as archive:
                    if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
                        raise ValueError("it unpacks to more than 64 GiB")
                    archive.extractall(unpacked)
            entities = list(load(Path(unpacked) if path.is_file() else path))
        if not entities:
            raise ValueError("it holds no entity")
    except (zipfile.BadZipFile, ValueError, KeyError, FileNotFoundError) as error:
        raise InputError(f"{path} is not {name} {layout}: {error}. Check --data.") from error
    return entities


def _find(root: Path, pattern: str) -> list[Path]:
    if not (found := sorted(root.rglob(pattern))):
        raise ValueError(f"it has no {pattern}")
    return found


def _table(values: Floats) -> Table:
    return Table(
        names=tuple(f"x{i}" for i in range(values.shape[1])), values=values.astype(np.float64)
    )


def _nasa(spacecraft: str, root: Path) -> Iterator[Entity]:
    ranges: dict[str, list[list[int]]] = {}
    for row in csv.DictReader(_find(root, "labeled_anomalies.csv")[0].read_text().splitlines()):
        if row["spacecraft"] == spacecraft:
            ranges.setdefault(Path(row["chan_id"]).name, []).extend(
                json.loads(row["anomaly_sequences"])
            )
    for name, faults in ranges.items():
        train, test = (
            _table(np.load(_find(root, f"{part}/{name}.npy")[0])) for part in ("train", "test")
        )
        truth = np.zeros(len(test), bool)
        for first, last in faults:
            truth[first : last + 1] = True
        yield Entity(name, train, test, truth)


def _smd(root: Path) -> Iterator[Entity]:
    for labels in _find(root, "test_label/machine-*.txt"):
        train, test = (
            np.loadtxt(labels.parents[1] / part / labels.name, delimiter=",", ndmin=2)
            for part in ("train", "test")
        )
        yield Entity(labels.stem, _table(train), _table(test), np.loadtxt(labels) > 0)


def _skab(root: Path) -> Iterator[Entity]:
    for file in _find(root, "*.csv"):
        if (run := read_table(file)).labels is not None:
            rows, unlabelled = SKAB_TRAINING_ROWS, replace(run, labels=None, warnings=())
            yield Entity(
                f"{file.parent.name}-{file.stem}",
                unlabelled[:rows],
                unlabelled[rows:],
                run.labels[rows:],
            )


def _tep(root: Path) -> Iterator[Entity]:
    train = _table(np.loadtxt(_find(root, "d00.dat")[0]).T)  # the one file with a channel per row
    for file in _find(root, "d??_te.dat"):
        test = _table(np.loadtxt(file))
        yield Entity(
            file.name[:3],
            train,
            test,
            (np.arange(len(test)) >= TEP_FAULT_ROW) & (file.name[:3] != "d00"),
        )


def _swat(root: Path) -> Iterator[Entity]:
    train, test = (
        read_table(_find(root, f"*{part}*.*")[-1], ReadOptions(date_order="dmy"))
        for part in ("Normal", "Attack")
    )
    if test.labels is None:
        raise ValueError("its Attack file has no Normal/Attack column")
    yield Entity("swat", train, replace(test, labels=None), test.labels)


def _tables(name: str, root: Path) -> Iterator[Entity]:
    """Labels are a column of the test table, or lie beside it as labels.*. They may be absent."""
    home = next(
        (path for path in sorted(root.rglob("*")) if path.name == name and path.is_dir()), root
    )
    if home == root and name not in (OWN_SET, root.resolve().name):
        raise ValueError(
            f"it has no folder {name!r}. For all of its tables, name the set {OWN_SET!r}; "
            f"the public ones are {', '.join(SETS)}"
        )
    for file in _find(home, "train.*"):
        train = read_table(file)
        if not (tests := sorted(file.parent.glob("test.*"))):
            raise ValueError(f"there is no test table beside {file.relative_to(root)}")
        test = read_table(tests[0], ReadOptions(keep=train.names))
        truth = np.zeros(len(test), bool) if test.labels is None else test.labels
        for labels in sorted(file.parent.glob("labels.*"))[:1]:
            truth = read_labels(labels, test, ReadOptions())
        entity = "-".join(file.parent.relative_to(home).parts) or name
        yield Entity(entity, train, replace(test, labels=None), truth)


SETS: dict[str, Callable[[Path], Iterator[Entity]]] = {
    "msl": partial(_nasa, "MSL"),
    "smap": partial(_nasa, "SMAP"),
    "smd": _smd,
    "swat": _swat,
    "skab": _skab,
    "tep": _tep,
}
