"""Keeps the record within its size. The oldest rows go first, but not those around an event."""

from __future__ import annotations

import sqlite3

BEFORE_ROWS, AFTER_ROWS = 512, 256
HEAD_ROWS, TAIL_ROWS = 4096, 1024  # of a long event, only its two ends are kept
EVENTS_SHARE = 0.5  # of the size; beyond it, the oldest events that are over go, with their rows
EVENT_BYTES, MESSAGE_BYTES = 2000, 5000  # of the size, for each that is kept
MOST_AT_ONCE_BYTES = 8_000_000
IS_KEPT = f"""
    EXISTS (
        SELECT 1 FROM events e
        WHERE e.machine = rows.machine AND e.last_row >= rows.first_row - {AFTER_ROWS}
        AND e.context_row <= rows.last_row
        AND (rows.first_row <= e.first_row + {HEAD_ROWS}
            OR rows.last_row >= e.last_row - {TAIL_ROWS})
    )
"""


def prune(database: sqlite3.Connection, most_bytes: int) -> bool:
    """Within a transaction. Returns whether there is more to do."""
    pages, free, page_bytes = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    database.execute(
        "DELETE FROM messages WHERE id <= (SELECT max(id) FROM messages) - ?",
        (most_bytes // MESSAGE_BYTES,),
    )
    if (excess_bytes := (pages - free) * page_bytes - most_bytes) <= 0:
        return False
    facts = dict(database.execute("SELECT name, value FROM facts"))
    passed, kept_bytes = facts.get("passed", 0), facts.get("kept_bytes", 0)
    wanted_bytes, last = min(excess_bytes + most_bytes // 50, MOST_AT_ONCE_BYTES), passed
    query = "SELECT id, length(data) FROM rows WHERE id > ? ORDER BY id"
    for last, size_bytes in (found := database.execute(query, (passed,))):  # noqa: B007
        if (wanted_bytes := wanted_bytes - size_bytes) <= 0:
            break
    found.close()
    span = "FROM rows WHERE id > ? AND id <= ?"
    database.execute(f"DELETE {span} AND NOT {IS_KEPT}", (passed, last))
    kept_bytes += database.execute(f"SELECT total(length(data)) {span}", (passed, last)).fetchone()[
        0
    ]
    kept_bytes += EVENT_BYTES * (events := _count_events(database))
    while kept_bytes > EVENTS_SHARE * most_bytes and (freed := _forget_oldest(database, last)):
        kept_bytes -= freed
    kept_bytes -= EVENT_BYTES * min(events, _count_events(database))
    database.executemany(
        "REPLACE INTO facts VALUES (?, ?)", [("passed", last), ("kept_bytes", max(kept_bytes, 0))]
    )
    return bool(last > passed)


def _count_events(database: sqlite3.Connection) -> int:
    return int(database.execute("SELECT count(*) FROM events").fetchone()[0])


def _forget_oldest(database: sqlite3.Connection, passed: int) -> float:
    """An incident that is over, and its rows. Returns the bytes that this frees."""
    query = """
        SELECT incident, machine, min(context_row), max(last_row), count(*) FROM events
        WHERE incident = (
            SELECT incident FROM events old
            WHERE NOT EXISTS (SELECT 1 FROM events WHERE incident = old.incident AND is_open)
            ORDER BY rowid LIMIT 1
        )
    """
    incident, machine, first, last, events = database.execute(query).fetchone()
    for table in ("events", "actions"):
        database.execute(f"DELETE FROM {table} WHERE incident = ?", (incident,))
    own = f"""
        FROM rows WHERE machine = ? AND last_row >= ? AND first_row <= ? + {AFTER_ROWS}
        AND +id <= ? AND NOT {IS_KEPT}
    """
    values = machine, first, last, passed
    freed_bytes = database.execute(f"SELECT total(length(data)) {own}", values).fetchone()[0]
    database.execute(f"DELETE {own}", values)
    return float(freed_bytes + EVENT_BYTES * events)
