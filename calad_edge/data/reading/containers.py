"""TDMS, HDF5 and MATLAB files: named arrays in groups, each through its usual library."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calad_edge.data.reading.arrays import named_arrays
from calad_edge.data.reading.decoding import check_unpacked
from calad_edge.data.reading.grid import Grid
from calad_edge.data.reading.options import UNIT_NS, ReadOptions
from calad_runtime.errors import InputError
from calad_runtime.model.spec import plain
from calad_runtime.sources.interface import import_extra
from calad_runtime.sources.stamps import TIME_NAME

Found = Iterator[tuple[str, NDArray[Any]]]  # by a path with slashes
Group = dict[str, NDArray[Any]]
MATLAB_DAY_OF_1970 = 719_529
SINCE_UNITS_NS = {
    "days": 24 * UNIT_NS["h"],
    "hours": UNIT_NS["h"],
    "minutes": UNIT_NS["min"],
    "seconds": UNIT_NS["s"],
    "milliseconds": UNIT_NS["ms"],
    "microseconds": UNIT_NS["us"],
}


def container_grid(path: Path, kind: str, options: ReadOptions) -> Grid:
    try:
        arrays = dict({"TDMS": _tdms, "HDF5": _hdf5, "MATLAB": _matlab}[kind](path))
    except (OSError, KeyError, TypeError, IndexError, RuntimeError, EOFError) as error:
        raise ValueError(f"as {kind}: {error}") from error
    wanted = (options.sheet or "").strip("/")
    chosen = {
        name: own
        for name, own in arrays.items()
        if not wanted or f"{name}/".startswith(f"{wanted}/")
    }
    groups = _groups(chosen)
    longest = max((length for _, length in groups), default=0)
    small = [
        key for key, own in groups.items() if key[1] < min(longest / 4, 50) and not _has_time(own)
    ]
    skipped = [name for key in small for name in groups.pop(key)]
    tables = list(groups.values())
    names = [name for own in tables for name in own if not TIME_NAME.fullmatch(plain(name))]
    clocks = sum(map(_has_time, tables))
    is_one_length = len({length for _, length in groups}) == 1
    if (
        not tables
        or len(set(names)) < len(names)
        or not ((is_one_length and clocks < 2) or clocks == len(tables))
    ):
        offered = dict.fromkeys(name.rpartition("/")[0] or name for name in arrays)
        raise InputError(
            "Choose the group or array that has the data with --sheet: "
            f"{', '.join(offered)[:300] or 'it has none'}."
        )
    merged = {name: own for table in tables for name, own in table.items()}
    grid = (
        named_arrays(merged)
        if clocks < 2
        else Grid(names=[], blocks=lambda _: iter(()), parts=list(map(named_arrays, tables)))
    )
    for own in (grid, *grid.parts):
        own.notes.append(f"Format: {kind}.")
        own.warnings.extend(
            [f"Not a channel, as it is too short: {', '.join(skipped)[:300]}."] * bool(skipped)
        )
    return grid


def _has_time(group: Group) -> bool:
    return any(
        own.dtype.kind == "M" or TIME_NAME.fullmatch(plain(name)) for name, own in group.items()
    )


def _groups(arrays: Group) -> dict[tuple[str, int], Group]:
    """Columns by their folder and length. A matrix gives several, along its shorter side."""
    groups: dict[tuple[str, int], Group] = {}
    for path, array in arrays.items():
        folder, _, name = path.rpartition("/")
        array = np.squeeze(array)
        if array.dtype.names and array.ndim == 1:
            folder, columns = path, {field: array[field] for field in array.dtype.names}
        elif array.ndim == 2:
            sides = array if array.shape[0] < array.shape[1] else array.T
            columns = {f"{name}_{number}": own for number, own in enumerate(sides, 1)}
        else:
            columns = {name: array}
        for name, own in columns.items():
            if own.ndim == 1 and own.dtype.kind in "biufMUS" and len(own) > 1:
                own = np.char.decode(own, errors="replace") if own.dtype.kind == "S" else own
                is_generic = plain(name) in ("value", "values", "data") and folder
                name = folder.rpartition("/")[2] if is_generic else name
                groups.setdefault((folder, len(own)), {})[name] = own.astype(
                    own.dtype.newbyteorder("=")
                )
    return groups


def _tdms(path: Path) -> Found:
    file = import_extra("nptdms", "npTDMS").TdmsFile.read(path)
    for group in file.groups():
        clocks: dict[tuple[Any, ...], str] = {}
        for channel in group.channels():
            facts, folder = channel.properties, group.name.replace("/", "_")
            if (
                facts.get("wf_increment")
                and len(channel)
                and not any(c.dtype.kind == "M" for c in group.channels())
            ):
                clock = (
                    facts.get("wf_start_time"),
                    facts.get("wf_start_offset", 0.0),
                    facts["wf_increment"],
                    len(channel),
                )
                folder = clocks.setdefault(clock, f"{folder}/{len(clocks)}" if clocks else folder)
                elapsed_s = clock[1] + clock[2] * np.arange(len(channel))
                has_start = clock[0] is not None and clock[0] > np.datetime64("1905")
                yield (
                    f"{folder}/time",
                    clock[0] + (elapsed_s * 1e9).round().astype("m8[ns]")
                    if has_start
                    else elapsed_s,
                )
            values = channel[:]
            yield (
                f"{folder}/{channel.name.replace('/', '_')}",
                values.astype(str) if values.dtype == object else values,
            )


def _hdf5(path: Path) -> Found:
    h5py = import_extra("h5py", "h5py")
    with h5py.File(path, "r") as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)  # follows no link, so no other file is opened
        sets = {
            n: own
            for n, own in items.items()
            if isinstance(own, h5py.Dataset) and own.shape and "#" not in n
        }
        if any(own.external or own.is_virtual for own in sets.values()):
            raise InputError("Its data lies in other files. Save it as one file.")
        check_unpacked(sum(own.nbytes for own in sets.values()), path.stat().st_size)
        frames = [name for name, own in items.items() if "pandas_type" in own.attrs]
        for name in frames:
            yield from ((f"{name}/{column}", own) for column, own in _pandas_frame(items[name]))
        for name, own in sets.items():
            is_text = own.attrs.get("MATLAB_class") == b"char"
            if not is_text and not name.startswith(tuple(f"{frame}/" for frame in frames)):
                values = (
                    own.asstr()[()].astype(str)
                    if h5py.check_string_dtype(own.dtype)
                    else _unpacked(own[()], own.attrs)
                )
                yield name, _from_datenum(name, values) if "MATLAB_class" in own.attrs else values


def _unpacked(values: NDArray[Any], facts: Any) -> NDArray[Any]:
    """netCDF's conventions, which many HDF5 files follow."""
    if values.dtype.kind not in "iuf":
        return values
    if "_FillValue" in facts:
        values = np.where(values == facts["_FillValue"], np.nan, values)
    if "scale_factor" in facts or "add_offset" in facts:
        values = values * facts.get("scale_factor", 1.0) + facts.get("add_offset", 0.0)
    units = facts.get("units", "")
    since = re.fullmatch(
        r"(\w+) since (\S+?)(?:[ T]([\d:.]+))? ?(?:Z|UTC)?",
        units.decode() if isinstance(units, bytes) else str(units),
    )
    if since and since[1] in SINCE_UNITS_NS:
        elapsed = (values * float(SINCE_UNITS_NS[since[1]] // 1000)).round().astype("m8[us]")
        return np.asarray(np.datetime64(f"{since[2]}T{since[3] or '00:00'}") + elapsed)
    return values


def _pandas_frame(group: Any) -> Found:
    """From its arrays: pandas' own reader would unpickle what the file says."""
    if group.attrs["pandas_type"] not in (b"frame", "frame"):
        raise InputError(
            'It is in the "table" format of pandas. Save it with format="fixed", or as Parquet.'
        )

    def typed(dataset: Any, fact: str) -> NDArray[Any]:
        kind = dataset.attrs.get(fact, b"")
        unit = re.match(
            r"datetime64(?:\[(\w+))?", kind.decode() if isinstance(kind, bytes) else str(kind)
        )
        return np.asarray(dataset[()].astype(f"M8[{unit[1] or 'ns'}]") if unit else dataset[()])

    if (index := typed(group["axis1"], "kind")).dtype.kind == "M":
        yield "time", index
    for block in range(int(group.attrs["nblocks"])):
        names = group[f"block{block}_items"][()]
        values = typed(group[f"block{block}_values"], "value_type")
        if values.dtype == object or values.ndim != 2:
            raise InputError("It holds a text column, which pandas pickles. Save it as Parquet.")
        yield from zip(
            np.char.decode(names) if names.dtype.kind == "S" else map(str, names),
            values.T,
            strict=True,
        )


def _matlab(path: Path) -> Found:
    import scipy.io

    try:
        listed = scipy.io.whosmat(path)
        check_unpacked(sum(8 * math.prod(shape) for _, shape, _ in listed), path.stat().st_size)
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from error
    if "__function_workspace__" in variables:
        raise InputError(
            "It holds MATLAB objects, such as a table or datetime. Save plain arrays, or use "
            "parquetwrite."
        )
    yield from _flat(
        {name: own for name, own in variables.items() if not name.startswith("__")}, ""
    )


def _flat(struct: dict[str, Any], prefix: str) -> Found:
    for name, own in struct.items():
        if isinstance(own, dict):
            yield from _flat(own, f"{prefix}{name}/")
        elif isinstance(own, np.ndarray):
            yield prefix + name, _from_datenum(name, own)


def _from_datenum(name: str, values: NDArray[Any]) -> NDArray[Any]:
    is_time = TIME_NAME.fullmatch(plain(name.rpartition("/")[2]).removesuffix("num"))
    if not (is_time and values.dtype.kind == "f" and ((values > 7e5) & (values < 7.7e5)).all()):
        return values
    return np.asarray(((values - MATLAB_DAY_OF_1970) * 86_400_000).round(), "i8").view("M8[ms]")
