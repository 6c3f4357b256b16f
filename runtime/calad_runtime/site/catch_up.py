"""Brings a stream up to date from recorded rows: after a crash, or for a new model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.result import Result
from calad_runtime.site.incident import Line
from calad_runtime.site.record.track import Track
from calad_runtime.sources.timeline import Row, on_one_clock, reach_s
from calad_runtime.streams import Stream

WARMING_ROWS, MOST_WARMING_ROWS = 2048, 200_000


def replay(
    stream: Stream, detector: Detector, values: Floats, times_s: Floats | None
) -> Iterator[Result]:
    """A time may be NaN, and the clock may jump."""
    times_s = np.full(len(values), np.nan) if times_s is None else times_s
    for rows in on_one_clock(times_s, detector.spec):
        if times_s[rows.start] < stream.newest_s - reach_s(detector.spec):
            stream.restart_clock()
        yield stream.push(values[rows], None if np.isnan(times_s[rows.start]) else times_s[rows])


def catch_up(stream: Stream, detector: Detector, track: Track) -> Iterator[Result]:
    """The rows that were recorded after its state was saved."""
    if (found := track.rows_from(track.first_row + stream.rows)) and len(found.rows):
        track.first_row = int(found.rows[-1]) + 1 - len(found.rows) - stream.rows
        yield from replay(stream, detector, found.values, found.times_s)


def warm_up(
    stream: Stream,
    detector: Detector,
    track: Track,
    open_events: list[Line],
    remembered: tuple[Floats, Floats | None] | None = None,
) -> None:
    """A new stream sees the latest rows, from before all that is open. A record in memory may
    hold fewer than the old stream `remembered`."""
    next_row = track.next_row()
    open_rows = [own["end_row"] - own["start_row"] for own in open_events if "end_row" in own]
    track.first_row = next_row - min(WARMING_ROWS + max(open_rows, default=0), MOST_WARMING_ROWS)
    found = track.rows_from(track.first_row)
    if remembered and len(remembered[0]) > (len(found.rows) if found else 0):
        list(replay(stream, detector, *remembered))
    elif found and np.isfinite(found.values).any(axis=0).mean() > 0.5:  # of its channels
        list(catch_up(stream, detector, track))
    track.first_row = next_row - stream.rows


def packed(rows: list[Row], detector: Detector) -> bytes:
    """Rows that are not scored yet. Infinity stands for a channel that has not come."""
    table = [
        (np.nan if r.time_s is None else r.time_s, *np.where(r.given, r.values, np.inf))
        for r in rows
    ]
    return _key(detector) + np.array(table, "<f8").tobytes()


def unpacked(data: bytes | None, detector: Detector) -> list[Row]:
    if not data or not data.startswith(key := _key(detector)):
        return []
    table = np.frombuffer(data[len(key) :], "<f8").reshape(-1, 1 + len(detector.channels))
    return [
        Row(np.where(given, own[1:], np.nan), given, None if np.isnan(own[0]) else float(own[0]))
        for own, given in zip(table, table[:, 1:] != np.inf, strict=True)
    ]


def _key(detector: Detector) -> bytes:
    return repr(detector.channels).encode()
