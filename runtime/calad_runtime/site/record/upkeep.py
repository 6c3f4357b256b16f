"""The record as a file: one writer at a time, a check for damage, and backups."""

from __future__ import annotations

import os
import sqlite3
import sys
import zlib
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

from calad_runtime.errors import InputError
from calad_runtime.site.record.schema import connect, damaged, is_damage

COMPANIONS = ("-wal", "-shm")
WAL_FLAG_PLACE, WITHOUT_WAL = 18, b"\1"  # in SQLite's header


def claim(path: Path) -> sqlite3.Connection | None:
    """A lock that ends with the process, on any system."""
    try:
        lock = sqlite3.connect(f"{path.resolve()}.lock", timeout=1, check_same_thread=False)
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise InputError(f"Another `watch` writes to {path}. Give each its own.") from None
        return None  # the record itself will fail, and say why
    return lock


class StateClaims:
    """The same for state files. Each is a byte of one file in its folder, since there are many."""

    def __init__(self) -> None:
        self._files: dict[Path, IO[bytes]] = {}

    def claim(self, path: Path) -> None:
        if sys.platform != "win32":
            import fcntl

            folder, byte = path.resolve().parent, zlib.crc32(os.fsencode(path.resolve().name))
            with suppress(OSError):  # saving will fail too, and say why
                if folder not in self._files:
                    self._files[folder] = (folder / ".calad.lock").open("ab")
                try:
                    fcntl.lockf(self._files[folder], fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte // 2)
                except (BlockingIOError, PermissionError):
                    raise InputError(
                        f"Another `watch` writes to {path}. Give each its own."
                    ) from None

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def check(path: Path) -> None:
    """It only reads, so a log that belongs to another file is never written into this one."""
    if not path.is_file() or not path.stat().st_size:
        return
    path = path.resolve()
    with path.open("rb") as file:
        is_backup = file.read(WAL_FLAG_PLACE + 1)[WAL_FLAG_PLACE:] == WITHOUT_WAL
    if is_backup and Path(f"{path}-wal").exists():
        raise damaged(path, f"it was copied beside {path.name}-wal, the log of the file before")
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=0.5)) as own:
            if (verdict := own.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise damaged(path, verdict.splitlines()[-1])
    except sqlite3.Error as error:
        if is_damage(error):
            raise damaged(path, error) from error


def back_up(database: sqlite3.Connection, copy: Path) -> Path:
    """To a checked file beside `copy`, which is whole by itself. The caller renames it."""
    (draft := Path(f"{copy}.part")).unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft)) as target:
            database.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")
        check(draft)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    return draft


def put_in_place(draft: Path, path: Path) -> Path | None:
    """Returns where the file that was there is kept, with its log."""
    names = (Path(f"{path}.before{number or ''}") for number in range(10**6))
    kept = next(
        name
        for name in names
        if not any(os.path.lexists(f"{name}{end}") for end in ("", *COMPANIONS))
    )
    for ending in ("", *COMPANIONS):
        with suppress(FileNotFoundError):
            os.replace(f"{path}{ending}", f"{kept}{ending}")
    draft.replace(path)
    return kept if kept.exists() else None


def copy_record(source: Path, target: Path, *, restores: bool = False) -> Path | None:
    """A backup can be made while `watch` runs. A restore waits for it to stop."""
    target = target.resolve()
    if source.resolve() == target:
        raise InputError(f"{source} is the record itself. Name another file.")
    lock = claim(target) if restores else None
    try:
        with closing(connect(source)) as database:
            draft = back_up(database, target)
        return put_in_place(draft, target)
    except sqlite3.Error as error:
        if is_damage(error):
            raise damaged(source, error) from error
        raise InputError(f"{source} cannot be copied to {target}: {error}.") from error
    finally:
        if lock:
            lock.close()
