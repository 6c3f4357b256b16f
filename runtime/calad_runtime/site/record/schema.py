"""The record's tables, and how it is opened. docs/architecture.md lists its versions."""

from __future__ import annotations

import sqlite3
from pathlib import Path

from calad_runtime.errors import InputError, ModelError
from calad_runtime.model.files import check_version

RECORD_VERSION = 1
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
PRAGMA user_version = {RECORD_VERSION};
COMMIT;
"""


def connect(path: Path, *, creates: bool = False, patience_s: float = 10) -> sqlite3.Connection:
    """Raises sqlite3.OperationalError for what may pass, such as a full disk."""
    if not creates and not path.is_file():
        raise InputError(f"There is no record at {path}. `watch` starts it.")
    database = sqlite3.connect(path, timeout=patience_s)
    try:
        if creates and not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;")
            database.executescript(TABLES)
        if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise sqlite3.DatabaseError("it belongs to another program")
        check_version(database.execute("PRAGMA user_version").fetchone()[0], RECORD_VERSION, path)
    except (sqlite3.Error, ModelError) as error:
        database.close()
        if type(error) is sqlite3.DatabaseError:
            raise ModelError(
                f"{path} is damaged, or is no record: {error}. Restore it from a copy, or name "
                "another file."
            ) from error
        raise
    return database
