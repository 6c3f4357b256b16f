"""The record's tables, and how it is opened. docs/architecture.md lists its versions."""

from __future__ import annotations

import sqlite3
from pathlib import Path

from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.files import check_version

RECORD_VERSION = 2
APPLICATION_ID = 0x43414C44  # "CALD"
TIME, RATIO, VALUES = range(3)  # the columns of stored rows; the ratio is score over threshold
# A machine's rows are numbered as they come, through all its models. `at_s` is the host's time.
TABLES = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value);
CREATE TABLE machines (name TEXT PRIMARY KEY, model TEXT);
CREATE TABLE states (machine TEXT PRIMARY KEY, data BLOB);
CREATE TABLE layouts (id INTEGER PRIMARY KEY, channels TEXT);
CREATE TABLE rows (
    id INTEGER PRIMARY KEY AUTOINCREMENT, machine TEXT, first_row INTEGER, last_row INTEGER,
    last_s REAL, layout INTEGER, data BLOB
);
CREATE INDEX rows_of_machine ON rows (machine, last_row);
CREATE TABLE events (
    id TEXT PRIMARY KEY, machine TEXT, incident TEXT, kind TEXT, is_open INTEGER, at_s REAL,
    model TEXT, context_row INTEGER, first_row INTEGER, last_row INTEGER, body TEXT
);
CREATE INDEX events_of_machine ON events (machine, last_row);
CREATE INDEX events_of_incident ON events (incident);
CREATE TABLE messages (id INTEGER PRIMARY KEY, machine TEXT, body TEXT);
CREATE TABLE actions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, at_s REAL, machine TEXT, incident TEXT, action TEXT,
    note TEXT, detail TEXT
);
CREATE INDEX actions_of_incident ON actions (incident);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""


# To version 2: rows that are not scored yet, the stream's state from before each gap, and trends.
SECOND_VERSION = """
BEGIN;
CREATE TABLE unscored (machine TEXT PRIMARY KEY, data BLOB);
CREATE TABLE checkpoints (machine TEXT, row INTEGER, data BLOB, PRIMARY KEY (machine, row));
CREATE TABLE trends (
    machine TEXT, time_s INTEGER, layout INTEGER, data BLOB, PRIMARY KEY (machine, time_s)
) WITHOUT ROWID;
CREATE INDEX open_events ON events (machine) WHERE is_open;
PRAGMA user_version = 2;
COMMIT;
"""
Place = Path | str  # a file; or the name of a record in memory


def connect(path: Place, *, creates: bool = False, patience_s: float = 10) -> sqlite3.Connection:
    """Raises sqlite3.OperationalError for what may pass, such as a full disk."""
    if isinstance(path, str):
        return _opened(path, f"file:/{path}?vfs=memdb", creates, patience_s)
    if not creates and not path.is_file():
        raise InputError(f"There is no record at {path}. `watch` starts it.")
    try:
        return _opened(path, path.resolve().as_uri(), creates, patience_s)
    except sqlite3.OperationalError:
        if creates or Path(f"{path.resolve()}-wal").exists():
            raise
        # Nobody writes it, and we lack the right to make the files that sharing it would need.
        return _opened(path, f"{path.resolve().as_uri()}?immutable=1", creates, patience_s)


def damaged(path: Place, why: object) -> ModelError:
    return ModelError(
        f"{path} is damaged, or is no record: {why}. Put a backup in its place with "
        "`calad-runtime restore`, or name another file."
    )


def is_damage(error: Exception) -> bool:
    return type(error) is sqlite3.DatabaseError


def _opened(path: Place, uri: str, creates: bool, patience_s: float) -> sqlite3.Connection:
    database = sqlite3.connect(uri, timeout=patience_s, uri=True, check_same_thread=False)
    database.text_factory = lambda text: text.decode(errors="replace")
    try:
        if creates and not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript("PRAGMA auto_vacuum = INCREMENTAL;" + TABLES)
        if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise sqlite3.DatabaseError("it belongs to another program")
        version = database.execute("PRAGMA user_version").fetchone()[0]
        check_version(version, RECORD_VERSION, path)
        if creates:
            database.executescript("PRAGMA journal_mode = WAL;" + SECOND_VERSION * (version < 2))
    except (sqlite3.Error, ModelError) as error:
        database.close()
        if is_damage(error):
            raise damaged(path, error) from error
        raise
    return database
