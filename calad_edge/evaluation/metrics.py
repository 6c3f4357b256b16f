"""Figures of detection quality, in percent, without point adjustment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score, precision_recall_curve

from calad_runtime import Event, Result
from calad_runtime.arrays import Flags, Floats, Ints
from calad_runtime.model.inputs import iso

PAPER_WINDOW_ROWS = 200
GRACE_ROWS = 50  # for event_f1: alarms this close are one, and an alarm may be this late


class Scored(NamedTuple):
    truth: Flags
    score: NDArray[Any]  # without NaN
    label: Flags

    @classmethod
    def of(cls, truth: Flags, score: NDArray[Any], label: NDArray[Any]) -> Scored:
        """A row without a score ranks lowest."""
        return cls(truth, np.where(np.isnan(score), np.nanmin(score) - 1, score), label > 0)


def stretches(flags: Flags) -> Ints:
    """(first, end) of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def evaluate(truth: Flags, result: Result, times_s: Floats | None, window: int) -> dict[str, Any]:
    """The figures of one recording. One that is not defined is None."""
    scored = Scored.of(truth, result.score, result.label)
    hits, false, missed = _confusion(truth, scored.label)
    faults = stretches(truth)
    condition = result.condition > 0
    covered = scored.label | condition
    # A condition that was open before a fault began has not found it.
    found = scored.label.copy()
    found[[event.start_row for event in result.events]] = True
    detections = [
        (first, first + int(found[first:end].argmax()))
        for first, end in faults
        if found[first:end].any()
    ]
    # A window still holds a fault for `window` rows after its end.
    kinds = [event.kind for event in result.events]
    false_kinds = [
        kind
        for kind, e in zip(kinds, result.events, strict=True)
        if not truth[
            max(0, e.start_row - window + 1) : (e.start_row if kind == "condition" else e.end_row)
            + 1
        ].any()
    ]
    false_alarms = len(false_kinds)
    days = None if times_s is None else np.median(np.diff(times_s)) * (~truth).sum() / 86_400
    best_threshold = _best_threshold(scored) if truth.any() else None
    return {
        "rows": len(truth),
        "anomalous_rows": int(truth.sum()),
        "aupr": _aupr(scored) if truth.any() else None,
        "precision": _ratio(100 * hits, hits + false),
        "recall": _ratio(100 * hits, hits + missed),
        "f1": _ratio(200 * hits, 2 * hits + false + missed),
        "events_found": len(detections),
        "events_missed": len(faults) - len(detections),
        "credited": [_credit(first, row, result.events, times_s) for first, row in detections],
        "median_delay_rows": float(np.median([row - first for first, row in detections]))
        if detections
        else None,
        "median_delay_s": float(
            np.median([times_s[row] - times_s[first] for first, row in detections])
        )
        if detections and times_s is not None
        else None,
        "false_alarms": false_alarms,
        "false_alarms_per_1000_rows": _ratio(1000 * false_alarms, (~truth).sum()),
        "false_alarms_per_day": _ratio(false_alarms, days or 0),
        "conditions": kinds.count("condition"),
        "false_conditions": false_kinds.count("condition"),
        "covered_pct": _ratio(100 * covered[truth].sum(), truth.sum()),
        "condition_pct": _ratio(100 * condition[~truth].sum(), (~truth).sum()),
        "best_f1_tuned_on_these_labels": None
        if best_threshold is None
        else _f1(_confusion(truth, scored.score >= best_threshold)),
    }


def _credit(
    first: int, row: int, events: Sequence[Event], times_s: Floats | None
) -> dict[str, Any]:
    """What found the fault that begins at `first`. Labels name no channel, so people must judge."""
    showing = [event for event in events if event.start_row <= row <= event.end_row]
    event = max(showing, key=lambda each: each.start_row, default=None)
    return {
        "start_row": int(first),
        "start": None if times_s is None else iso(float(times_s[first]), zoned=False),
        "channel": next(iter(event.channels), None) if event else None,
        "message": event.message if event else None,
    }


def pooled(entities: Sequence[Scored], *, scores_are_windows: bool = False) -> dict[str, float]:
    """The benchmark's figures; docs/results.md defines them.

    The paper preset's score already speaks for a whole window, and is not widened again.
    """
    windows = [
        _by_window(e, scores_are_windows) for e in entities if len(e.truth) >= PAPER_WINDOW_ROWS
    ]
    faulty = [w for w in windows if w.truth.any()]
    rows = sum((_confusion(e.truth, e.label) for e in entities), np.zeros(3))
    return {
        "window_aupr": _mean([_aupr(w) for w in faulty]),
        "window_best_f1": _f1(
            *(_confusion(w.truth, w.score >= _best_threshold(w)) for w in faulty)
        ),
        "window_f1": _f1(*(_confusion(w.truth, w.label) for w in windows)),
        "row_aupr": _mean([_aupr(e) for e in entities if e.truth.any()]),
        "row_f1": _f1(rows),
        "false_alarm_pct": float(100 * rows[1] / max(1, sum((~e.truth).sum() for e in entities))),
        "event_f1": _f1(*map(_event_confusion, entities)),
    }


def standing(
    entities: Sequence[Scored], conditions: Sequence[Flags], blind: Flags
) -> dict[str, float]:
    """Lasting faults and blind rows. `blind` has an entry for each row that holds values."""
    truth, label = (
        np.concatenate([getattr(e, name) for e in entities]) for name in ("truth", "label")
    )
    condition = np.concatenate(conditions)
    starts = np.concatenate([own & np.diff(own, prepend=False) for own in conditions])
    return {
        "blind_pct": float(100 * blind.mean()),
        "covered_pct": _ratio(100 * (label | condition)[truth].sum(), truth.sum()) or 0.0,
        "condition_pct": _ratio(100 * condition[~truth].sum(), (~truth).sum()) or 0.0,
        "false_conditions": _ratio(10_000 * starts[~truth].sum(), (~truth).sum()) or 0.0,
    }


def _by_window(entity: Scored, scores_are_windows: bool) -> Scored:
    widened = Scored._make(sliding_window_view(a, PAPER_WINDOW_ROWS).max(axis=1) for a in entity)
    last = slice(PAPER_WINDOW_ROWS - 1, None)
    return (
        Scored(widened.truth, entity.score[last], entity.label[last])
        if scores_are_windows
        else widened
    )


def _event_confusion(entity: Scored) -> Ints:
    """Only the start of an alarm finds a fault, so that always alarming earns nothing."""
    alarming = np.flatnonzero(entity.label)
    starts = alarming[np.diff(alarming, prepend=-GRACE_ROWS - 1) > GRACE_ROWS]
    first, end = stretches(entity.truth).T[:, :, None]
    finds = (starts >= first) & (starts < end + GRACE_ROWS)
    return np.array(
        [finds.any(axis=1).sum(), (~finds.any(axis=0)).sum(), (~finds.any(axis=1)).sum()]
    )


def _confusion(truth: Flags, label: Flags) -> Ints:
    """Hits, false alarms and misses."""
    return np.array([np.sum(label[truth]), np.sum(label[~truth]), np.sum(~label[truth])])


def _f1(*confusions: NDArray[Any]) -> float:
    hits, false, missed = sum(confusions, np.zeros(3))
    return _ratio(200 * hits, 2 * hits + false + missed) or 0.0


def _aupr(scored: Scored) -> float:
    return 100 * float(average_precision_score(scored.truth, scored.score))


def _best_threshold(scored: Scored) -> float:
    precision, recall, thresholds = precision_recall_curve(scored.truth, scored.score)
    return float(
        thresholds[np.argmax((precision * recall / np.maximum(precision + recall, 1e-12))[:-1])]
    )


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _mean(values: list[float]) -> float:
    return float(np.mean(values)) if values else 0.0
