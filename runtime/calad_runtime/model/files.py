"""Files that are written whole or not at all, and that show when they were damaged."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.limits import MOST_MODEL_BYTES

PathLike = str | os.PathLike[str]
Arrays = dict[str, NDArray[Any]]
DIGEST_BYTES = 32


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only if the block ends without an error."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        with path.open("wb") as stream:
            yield stream
        return
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    with atomic_write(path) as file:
        file.write(data)


def read_bytes(path: PathLike, what: str) -> bytes:
    path = Path(path)
    if not path.is_file():
        raise ModelError(f"There is no {what} at {path}. Check the path.")
    if path.stat().st_size > MOST_MODEL_BYTES:
        raise ModelError(f"{path} is over 1 GiB, the limit for a {what}. Check the path.")
    return path.read_bytes()


def check_version(found: object, newest: int, source: object) -> None:
    if found not in range(1, newest + 1):
        raise ModelError(
            f"{source} has format version {found}, and this release reads up to {newest}. "
            "Upgrade calad-edge or calad-runtime."
        )


def save_arrays(
    path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: Arrays
) -> None:
    write_bytes(path, pack_arrays(kind, version, header, arrays))


def load_arrays(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], Arrays]:
    return unpack_arrays(read_bytes(path, kind), kind, version, path)


def pack_arrays(kind: str, version: int, header: dict[str, Any], arrays: Arrays) -> bytes:
    """One line of JSON, the arrays' bytes, then the SHA-256 of both."""
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    line = json.dumps({"kind": kind, "version": version, "arrays": layout, **header})
    body = b"".join([line.encode(), b"\n", *(array.tobytes() for array in arrays.values())])
    return body + hashlib.sha256(body).digest()


def unpack_arrays(
    data: bytes, kind: str, version: int, path: object
) -> tuple[dict[str, Any], Arrays]:
    body = data[:-DIGEST_BYTES]
    damaged = ModelError(
        f"{path} is damaged, or is no {kind}. Restore it from a copy, or delete it."
    )
    if hashlib.sha256(body).digest() != data[-DIGEST_BYTES:]:
        raise damaged
    try:
        offset = body.index(b"\n") + 1
        header = json.loads(body[:offset])
        if header["kind"] != kind:
            raise damaged
        check_version(header["version"], version, path)
        arrays = {}
        for name, (dtype, shape) in header["arrays"].items():
            flat = np.frombuffer(body, dtype, int(np.prod(shape)), offset)
            arrays[name], offset = flat.reshape(shape).copy(), offset + flat.nbytes
    except ModelError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error
    return header, arrays
