"""Keeps the record within its size. The oldest rows go first, but not those around an event."""

from __future__ import annotations

import sqlite3

BEFORE_ROWS, AFTER_ROWS = 512, 256
HEAD_ROWS, TAIL_ROWS = 4096, 1024  # of a long event, only its two ends are kept
EVENTS_SHARE = 0.5  # of the size; beyond it, the machine that takes most loses its oldest events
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
# An incident's first event has its id, and stays for as long as the incident is open.
CAN_GO = "NOT is_open AND id NOT IN (SELECT incident FROM events WHERE is_open)"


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
    # States cannot go. Where they are many, history still gets half of the size.
    state_bytes = sum(_total(database, f"FROM {own}") for own in ("states", "checkpoints"))
    if (excess_bytes := excess_bytes - max(state_bytes - most_bytes / 2, 0)) <= 0:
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
    kept_bytes += _total(database, span, passed, last)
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


def _total(database: sqlite3.Connection, rows: str, *values: object) -> float:
    return float(database.execute(f"SELECT total(length(data)) {rows}", values).fetchone()[0])


def _forget_oldest(database: sqlite3.Connection, passed: int) -> float:
    """Some events that are over, and their rows. Returns the bytes that this frees."""
    query = f"""
        SELECT machine, count(*) FROM events WHERE {CAN_GO} GROUP BY machine
        ORDER BY total(min(last_row - context_row, {HEAD_ROWS + TAIL_ROWS})) + count(*) DESC
    """
    if not (greediest := database.execute(query).fetchone()):
        return 0
    machine, count = greediest[0], greediest[1] // 20 + 1
    oldest = f"FROM events WHERE machine = ? AND {CAN_GO} ORDER BY rowid LIMIT ?"
    events = database.execute(
        f"SELECT id, incident, last_row {oldest}", (machine, count)
    ).fetchall()
    database.executemany("DELETE FROM events WHERE id = ?", [own[:1] for own in events])
    database.executemany(
        "DELETE FROM actions WHERE incident = ?1 AND NOT EXISTS "
        "(SELECT 1 FROM events WHERE incident = ?1)",
        {own[1:2] for own in events},
    )
    rows = f"FROM rows WHERE machine = ? AND last_row <= ? AND +id <= ? AND NOT {IS_KEPT}"
    values = machine, max(own[2] or 0 for own in events) + 2 * AFTER_ROWS, passed
    freed_bytes = _total(database, rows, *values)
    database.execute(f"DELETE {rows}", values)
    return freed_bytes + EVENT_BYTES * len(events)
