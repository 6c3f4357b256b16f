"""Brings a stream up to date from recorded rows: after a crash, or for a new model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.detector import Detector
from calad_runtime.engines.result import Result
from calad_runtime.site.outbox import Record
from calad_runtime.site.record.recorder import Track
from calad_runtime.sources.timeline import on_one_clock, reach_s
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


def warm_up(stream: Stream, detector: Detector, track: Track, open_events: list[Record]) -> None:
    """A new stream sees the latest rows, from before all that is open."""
    next_row = track.next_row()
    open_rows = [own["end_row"] - own["start_row"] for own in open_events if "end_row" in own]
    track.first_row = next_row - min(WARMING_ROWS + max(open_rows, default=0), MOST_WARMING_ROWS)
    if not list(catch_up(stream, detector, track)):
        track.first_row = next_row
