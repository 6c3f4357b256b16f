"""Data frames and NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from calad_edge.data.reading.grid import BLOCK_CELLS, Block, Grid, in_memory, simplified
from calad_edge.data.reading.options import ReadOptions
from calad_runtime.errors import InputError


def frame_grid(frame: Any) -> Grid:
    """A pandas frame, with its index if that is more than a row number; or any Arrow-like frame."""
    if not hasattr(frame, "iloc"):
        table = pa.table(frame)
        return Grid(
            names=table.column_names, blocks=in_memory([simplified(c) for c in table.columns])
        )
    names = ["" if isinstance(name, int) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        index = index.to_timestamp() if str(index.dtype).startswith("period") else index
        if index.name or index.dtype.kind not in "iuf":
            names.insert(
                0, str(index.name or ("time" if index.dtype.kind in "Mm" and any(names) else ""))
            )
            columns.insert(0, index.to_series())
    arrays = [pa.array(_plain_series(column), from_pandas=True) for column in columns]
    return Grid(names=names, blocks=in_memory([simplified(array) for array in arrays]))


def _plain_series(series: Any) -> Any:
    if str(series.dtype).startswith("Sparse"):
        return series.sparse.to_dense()
    if str(series.dtype).startswith("period"):
        return series.dt.to_timestamp()
    if series.dtype.kind == "c":
        raise InputError("Complex data not supported. Give the magnitude, or the two parts.")
    return series.astype("string") if series.dtype == object else series


def array_grid(array: Any) -> Grid:
    if hasattr(array, "toarray"):
        raise InputError(
            "It is a sparse matrix, and sparse input is not supported. Use .toarray()."
        )
    array = array if isinstance(array, np.ndarray) else np.asarray(array)
    if array.dtype.kind == "c":
        raise InputError("Complex data not supported. Give the magnitude, or the two parts.")
    if array.dtype == object:
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Not every cell is a number ({error}). For text or times, give a data frame."
            ) from None
    if np.ma.isMaskedArray(array) and not array.dtype.names:
        array = np.ma.filled(array.astype(np.float64), np.nan)
    if array.dtype.names and array.ndim == 1:
        return named_arrays({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            f"It holds {array.dtype} of shape {array.shape}. "
            "Give numbers of shape (rows, channels)."
        )
    table = array.reshape(len(array), -1)

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        rows = max(1000, BLOCK_CELLS // table.shape[1])
        for first in range(0, len(table), rows):
            yield {
                i: pa.array(np.array(table[first : first + rows, i], np.float64)) for i in wanted
            }

    return Grid(names=[""] * table.shape[1], blocks=blocks, notes=["Format: NumPy array."])


def named_arrays(arrays: dict[str, Any]) -> Grid:
    columns = [
        pa.array(a.astype("M8[ns]") if a.dtype.kind == "M" else np.ascontiguousarray(a))
        for a in arrays.values()
    ]
    return Grid(names=list(arrays), blocks=in_memory([simplified(column) for column in columns]))


def npz_grid(path: Path, options: ReadOptions) -> Grid:
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    if options.sheet in arrays:
        return array_grid(arrays[str(options.sheet)])
    if not options.sheet and len(arrays) == 1:
        return array_grid(*arrays.values())
    if (
        not options.sheet
        and len({a.shape for a in arrays.values()}) == 1
        and all(a.ndim == 1 for a in arrays.values())
    ):
        return named_arrays(arrays)
    raise InputError(f"It holds the arrays {', '.join(arrays)}. Choose one with --sheet.")
