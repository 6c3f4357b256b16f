"""What the two command lines share: error handling, and the options for alarms and marks."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence

import numpy as np

from calad_runtime.arrays import Floats, Ints
from calad_runtime.backends.choice import DOES_NOT_PAY, GPU_BACKENDS
from calad_runtime.backends.cuda import has_driver
from calad_runtime.backends.native import LIBRARY
from calad_runtime.detector import Detector
from calad_runtime.engines.events import Event
from calad_runtime.engines.marks import Mark
from calad_runtime.errors import CaladError, InputError
from calad_runtime.model.inputs import iso, seconds
from calad_runtime.model.spec import plain
from calad_runtime.site.settings import BACKEND_HELP as BACKEND_HELP
from calad_runtime.site.settings import FALSE_ALARMS_HELP as FALSE_ALARMS_HELP
from calad_runtime.site.settings import GPU_HELP as GPU_HELP
from calad_runtime.site.settings import SENSITIVITY_HELP as SENSITIVITY_HELP
from calad_runtime.site.settings import THRESHOLD_HELP as THRESHOLD_HELP


def exit_code(command: Callable[[], int | None]) -> int:
    """A user's mistake gives a short message and 2, and no traceback."""
    try:
        return command() or 0
    except BrokenPipeError:  # as in `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except CaladError as error:
        message = str(error)
    except OSError as error:
        message = (
            f"{error.filename or 'A file'}: {error.strerror or error}. "
            "Check the path, the rights and the free space."
        )
    except MemoryError:
        message = "The memory ran out. Give less data at a time."
    print(f"Error: {message}", file=sys.stderr)
    return 2


def about_unused_gpu(detector: Detector) -> list[str]:
    """Why `auto` could not take a better backend, on a machine that could have had it."""
    if detector.spec.watched and detector.passed_over.get("native") and not LIBRARY.exists():
        return [detector.passed_over["native"]]
    reasons = {name: detector.passed_over.get(name, DOES_NOT_PAY) for name in GPU_BACKENDS}
    what = "TensorRT" if detector.backend in GPU_BACKENDS else "The GPU"
    failed = {name: why for name, why in reasons.items() if why != DOES_NOT_PAY}
    return [f"{what} is not used. {name}: {why}" for name, why in failed.items() if has_driver()]


def mark_recording(
    detector: Detector,
    values: Floats,
    times_s: Floats | None,
    *,
    start: str | None,
    end: str | None,
    rows: str | None,
    event: int | None,
    note: str,
    first_row: int = 0,
    row_numbers: Ints | None = None,
) -> Mark:
    """Mark the part of a recording that the options choose.

    Its rows count from `first_row`, or have `row_numbers`.
    """
    if [bool(start or end), bool(rows), event is not None].count(True) != 1:
        raise InputError(
            "Say what to mark in one way: --from and --to, --rows FIRST:LAST, or --event N."
        )
    events = (
        detector.score(values, times_s).events if event is not None or detector.spec.watched else ()
    )
    if event is not None:
        if not 1 <= event <= len(events):
            raise InputError(
                f"There is no event {event}: the data has {len(events)}, counted from 1."
            )
        if events[event - 1].kind == "condition":
            return detector.marks.accept(events[event - 1], note=note)
        first, last = events[event - 1].start_row, events[event - 1].end_row
    elif rows:
        try:
            first, last = (int(number) - first_row for number in rows.split(":"))
        except ValueError:
            raise InputError(f"--rows is {rows!r}. Write FIRST:LAST, as in 1200:1350.") from None
        if (
            row_numbers is not None
            and len(row_numbers)
            and first >= row_numbers[0]
            and first <= row_numbers[-1]
        ):
            first, last = (np.searchsorted(row_numbers, [first, last], "right") - 1).tolist()
        elif row_numbers is not None:
            raise InputError("The state does not hold those rows. Mark them from a recording.")
    else:
        if times_s is None or not (start and end):
            raise InputError(
                "--from and --to go together, and need data with times. Otherwise give --rows."
            )
        start_s, end_s = seconds([start, end], 2)
        if not len(inside := np.flatnonzero((times_s >= start_s) & (times_s <= end_s))):
            raise InputError(
                "No row lies in that range: "
                f"the data runs from {iso(times_s[0])} to {iso(times_s[-1])}."
            )
        first, last = int(inside[0]), int(inside[-1])
    accepted = [
        detector.marks.accept(found, note=note)
        for found in (events if event is None else ())
        if found.kind == "condition" and _is_meant(found, events, first, last)
    ]
    try:
        return detector.mark_normal(values, times_s, rows=(first, last), note=note)
    except InputError:  # a condition needs no pattern, and may be too long for one
        if not accepted:
            raise
        return accepted[-1]


def _is_meant(condition: Event, events: Sequence[Event], first: int, last: int) -> bool:
    """It starts in the range; or it covers a range in which there is no anomaly to mark."""
    overlap = [e for e in events if e.start_row <= last and first <= e.end_row]
    is_alone = all(e.kind == "condition" for e in overlap)
    return condition in overlap and (first <= condition.start_row or is_alone)


def accept_open(detector: Detector, events: Sequence[Event], channel: str, note: str) -> Mark:
    conditions = [event for event in events if event.kind == "condition"]
    for event in conditions:
        if plain(channel) in map(plain, event.channels):
            return detector.marks.accept(event, note=note)
    known = "; ".join(event.message for event in conditions) or "none"
    raise InputError(f"No open condition names {channel!r}. The open ones are: {known}.")


def describe_mark(mark: Mark) -> str:
    when = f", {iso(mark.start_s)} to {iso(mark.end_s)}" if mark.start_s is not None else ""
    what = f"a condition ({mark.cause})" if mark.cause else f"{mark.rows} rows"
    return (f"Mark {mark.id}: {what}{when}, on {', '.join(mark.channels)}. {mark.note}").strip()


def list_or_undo(detector: Detector, undo: int | None) -> None:
    if undo is not None:
        detector.marks.remove(undo)
    named = (
        f"{f'Mark {own.id}' if own.id > 0 else 'From the log'}: {own.name or 'no named fault'!r}, "
        f"{own.origin}. {own.advice}".strip()
        for own in detector.marks.faults
    )
    print("\n".join([*map(describe_mark, detector.marks), *named]) or "There are no marks.")
