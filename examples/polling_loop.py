"""The runtime inside a polling loop. A CSV file stands in for your own driver.

Usage: python examples/polling_loop.py MODEL DATA.csv STATE
"""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path

from calad_runtime import Detector


def poll(recording: Path) -> Iterator[tuple[str, dict[str, str]]]:
    with recording.open(newline="") as file:
        for row in csv.DictReader(file):
            yield row.pop("time"), row


def main(model: Path, recording: Path, state: Path) -> None:
    with Detector.load(model) as detector:
        stream = detector.stream(state if state.exists() else None)
        try:
            for time, readings in poll(recording):
                result = stream.push(readings, time)
                for event in result.opened:
                    print(f"Alarm at row {event.start_row}: {', '.join(event.channels)}")
                for event in result.events:
                    print(f"Over at row {event.end_row}; its peak was {event.peak_score:.1f}")
                if stream.rows % 1000 == 0:
                    stream.save(state)
        finally:
            stream.save(state)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
