"""Collects what the page shows, and writes it with its script, style and charting library."""

from __future__ import annotations

import base64
import json
from collections import Counter
from dataclasses import asdict
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray
from sklearn.manifold import TSNE
from threadpoolctl import threadpool_limits

from calad_edge.data.quality import assess
from calad_edge.data.table import Table
from calad_edge.evaluation.metrics import stretches
from calad_edge.model import summary
from calad_edge.model.scoring import model_values
from calad_edge.report import trends
from calad_edge.report.insight import Insight
from calad_edge.report.ranking import Listed, anomalies_of, conditions_of, gravity, incidents_of
from calad_runtime import Detector, Event, Result
from calad_runtime.arrays import Floats, Ints
from calad_runtime.engines.events import PRIORITIES
from calad_runtime.engines.trend import furthest_first
from calad_runtime.model.onnx_file import ModelFile

TIMELINE_BUCKETS = 50_000
EVENT_BUCKETS = 100
CONDITION_POINTS = 400
TREND_SHARE = 0.15  # of a condition's size: a smaller change is steady
SHOWN_CHANNELS, TREND_CHANNELS = 4, 60
MAPPED_WINDOWS = 600
SHADED_STRETCHES = 5000


def render(
    detector: Detector, model: ModelFile, table: Table, result: Result, notices: list[str]
) -> str:
    values, times_s = model_values(detector, table), table.times_s
    place = np.arange(len(table), dtype=np.float64) if times_s is None else 1000 * times_s
    insight = Insight(model, values, times_s)
    conditions, anomalies = conditions_of(result.events), anomalies_of(result.events)
    worst = max(conditions + anomalies, key=gravity, default=None)
    kept = extremes(result.score[:, None], TIMELINE_BUCKETS)
    data = {
        "timed": times_s is not None,
        "timeline": {
            "x": _packed(place[kept]),
            "score": _packed(result.score[kept]),
            "threshold": _packed(result.threshold[kept]),
        },
        "alarms": _spans(place, stretches(result.label > 0)),
        "conditions": _spans(place, stretches(result.condition > 0)),
        "labels": None if table.labels is None else _spans(place, stretches(table.labels)),
        "events": [
            _condition(own.number, own.event, detector, place, insight) for own in conditions
        ]
        + [_event(own.number, own.event, detector, values, place, insight) for own in anomalies],
        "strongest": worst.number if worst else None,
        "relevance": sorted(
            zip(detector.channels, model.relevance, strict=True), key=lambda pair: -abs(pair[1])
        )[:15],
        "distribution": _distribution(result),
        "threshold": float(detector.rule.base),
        "trends": _trends(detector, insight, place),
        "map": _map(result, place, insight),
    }
    incidents = incidents_of(result.events)
    blame = [name for own in incidents for name in own.event.channels[:1]]
    files = resources.files("calad_edge.report")
    template = jinja2.Template(
        (files / "page.html").read_text("utf-8"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page: str = template.render(
        source=table.source.replace("\\", "/").rsplit("/", 1)[-1],
        rows=len(table),
        span=[_when(None if times_s is None else times_s[row], row) for row in (0, len(table) - 1)],
        zoned=table.zoned,
        incident_count=len(incidents),
        events=list(map(_line, anomalies)),
        unlisted=len(incidents) - sum(len(own.repeats) or 1 for own in conditions + anomalies),
        conditions=[
            _line(own) | {"trend": _trend(own.event, detector, insight)} for own in conditions
        ],
        sights=summary.sights(model.spec),
        alarm_share=result.label.mean(),
        condition_share=result.condition.mean(),
        worst=worst and _line(worst),
        priorities=Counter(PRIORITIES[gravity(each)[0]] for each in incidents),
        blamed=[
            (name, blame.count(name))
            for name in sorted(dict.fromkeys(blame), key=blame.count, reverse=True)[:3]
        ],
        notices=notices,
        outlooks=list(trends.outlooks(model.spec, insight.steps, times_s))
        if model.spec.watched
        else [],
        has_trends=bool(data["trends"]),
        spec=model.spec,
        chosen=sum(coefficient != 0 for coefficient in model.relevance),
        quality=assess(table),
        style=(files / "page.css").read_text("utf-8"),
        script=(files / "page.js").read_text("utf-8"),
        plotly=(resources.files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8"),
        data=json.dumps(data).replace("<", "\\u003c"),
    )
    return page


def extremes(values: NDArray[Any], buckets: int) -> Ints:
    """The rows to draw: each bucket's lowest and highest in every column, so no spike is lost."""
    if len(values) <= 2 * buckets:
        return np.arange(len(values))
    size = -(-len(values) // buckets)
    padded = np.pad(values, ((0, -len(values) % size), (0, 0)), constant_values=np.nan).reshape(
        -1, size, values.shape[1]
    )
    picks = np.hstack(
        [
            np.nan_to_num(padded, nan=np.inf).argmin(axis=1),
            np.nan_to_num(padded, nan=-np.inf).argmax(axis=1),
        ]
    )
    return np.unique(
        np.r_[0, (picks + size * np.arange(len(picks))[:, None]).ravel(), len(values) - 1]
    )


def _event(
    number: int, event: Event, detector: Detector, values: Floats, place: Floats, insight: Insight
) -> dict[str, Any]:
    margin = max(detector.window, (event.end_row - event.start_row) // 2)
    first, end = max(0, event.start_row - 2 * margin), min(len(values), event.end_row + margin + 1)
    columns = [detector.channels.index(name) for name in event.channels[:SHOWN_CHANNELS]]
    rows = first + extremes(
        values[first:end, columns or [0]],
        2 * EVENT_BUCKETS // max(1, len(columns)) + EVENT_BUCKETS // 4,
    )
    _, expected = insight.at(rows)
    return {
        "number": number,
        "note": "Expected is what the network restores from each window, and can follow a fault.",
        "span": place[[event.start_row, event.end_row]].tolist(),
        "x": _packed(place[rows]),
        "channels": [
            {
                "name": _titled(detector, c),
                "measured": _packed(values[rows, c]),
                "expected": _packed(expected[:, c]),
            }
            for c in columns
        ],
    }


def _condition(
    number: int, event: Event, detector: Detector, place: Floats, insight: Insight
) -> dict[str, Any]:
    """With as much of the time before it as it has lasted, and the gap as a panel of its own."""
    steps, margin = insight.steps, max(4 * detector.window, event.end_row - event.start_row)
    inside = np.flatnonzero(
        (steps.rows >= event.start_row - margin) & (steps.rows <= event.end_row + margin // 4)
    )
    columns = [detector.channels.index(name) for name in event.channels[: SHOWN_CHANNELS - 1]]
    shown = inside[extremes(steps.measured[inside][:, columns[:1]], CONDITION_POINTS)]
    measured, expected = steps.measured[shown], steps.expected[shown]
    note = "Expected is what the other channels say, as they did in training."
    if event.signal == "plain":
        expected[:, columns[0]] = event.expected
        note = (
            "For the first channel, the dotted line is where the usual range of its average ends."
        )
    if event.cause == "limit":
        note = "For the first channel, the dotted line is its hard limit."
    panels = [(_titled(detector, c), measured[:, c], expected[:, c]) for c in columns]
    if np.isfinite(gap := measured[:, columns[0]] - expected[:, columns[0]]).any():
        panels.insert(1, (f"{event.channels[0]}: measured less expected", gap, np.zeros(len(gap))))
    return {
        "number": number,
        "note": note,
        "span": place[[event.start_row, event.end_row]].tolist(),
        "x": _packed(place[steps.rows[shown]]),
        "channels": [
            {"name": name, "measured": _packed(a), "expected": _packed(b)} for name, a, b in panels
        ],
    }


def _trends(detector: Detector, insight: Insight, place: Floats) -> dict[str, Any] | None:
    if not detector.spec.watched or not len(insight.steps.rows):
        return None
    x, distances = trends.thinned(insight.steps, place)
    shown = furthest_first(detector.spec, distances)[:TREND_CHANNELS]
    channels = [{"name": _titled(detector, c), "distance": _packed(distances[:, c])} for c in shown]
    return {"x": _packed(x), "channels": channels} if shown else None


def _titled(detector: Detector, column: int) -> str:
    name, unit = detector.spec.title_of(column), detector.spec.unit_of(column)
    return name if not unit or name.endswith(("]", ")")) else f"{name}, {unit}"


def _trend(event: Event, detector: Detector, insight: Insight) -> str:
    """How the gap changed between a condition's halves."""
    steps, column = insight.steps, detector.channels.index(event.channels[0])
    inside = (steps.rows >= event.start_row) & (steps.rows <= event.end_row)
    expected = (
        steps.expected[inside, column] if event.cause == "deviation" else event.expected or 0.0
    )
    gap = np.abs(steps.measured[inside, column] - expected)
    if (
        not event.is_open
        or event.cause not in ("deviation", "range")
        or len(gap := gap[np.isfinite(gap)]) < 8
    ):
        return ""
    earlier, later = (float(half.mean()) for half in np.array_split(gap, 2))
    if abs(later - earlier) <= TREND_SHARE * max(earlier, later):
        return "steady"
    trend = "growing" if later > earlier else "shrinking"
    return f"{trend}: {summary.rounded(earlier)} to {summary.rounded(later)}"


def _line(listed: Listed) -> dict[str, Any]:
    event = listed.event
    return asdict(event) | {
        "fellows": [number for number, _ in listed.fellows],
        "number": listed.number,
        "repeats": listed.repeats,
        "start": _when(event.start_s, event.start_row),
        "length": _length(event),
        "message": event.message,
        "priority": PRIORITIES[gravity(listed)[0]],
    }


def _spans(place: Floats, ranges: Ints) -> list[list[float]]:
    """Beyond a limit, the closest stretches are drawn as one."""
    if len(ranges) > SHADED_STRETCHES:
        breaks = np.sort(np.argsort(ranges[:-1, 1] - ranges[1:, 0])[: SHADED_STRETCHES - 1])
        ranges = np.stack([ranges[np.r_[0, breaks + 1], 0], ranges[np.r_[breaks, -1], 1]], axis=1)
    return list(place[ranges.clip(max=len(place) - 1)].tolist())


def _distribution(result: Result) -> dict[str, Any]:
    scored = ~np.isnan(result.score)
    decades = np.log10(result.score[scored].clip(1e-6))
    edges = np.histogram_bin_edges(decades, 50)
    counts = [
        np.histogram(decades[result.label[scored] == label], edges)[0].tolist() for label in (0, 1)
    ]
    return {"edges": (10.0 ** edges.astype(float)).tolist(), "calm": counts[0], "alarm": counts[1]}


def _map(result: Result, place: Floats, insight: Insight) -> dict[str, Any] | None:
    random, scored = np.random.default_rng(0), ~np.isnan(result.score)
    calm, alarming = (
        random.permutation(np.flatnonzero(scored & (result.label == label))) for label in (0, 1)
    )
    rows = np.r_[calm[:MAPPED_WINDOWS], alarming[: MAPPED_WINDOWS // 3]]
    embeddings, _ = insight.at(rows)
    if len(np.unique(embeddings, axis=0)) < 10:
        return None
    tsne = TSNE(perplexity=min(30, len(rows) / 4), max_iter=500, random_state=0)
    with threadpool_limits(1):  # for so few points, threads only wait for each other
        points = tsne.fit_transform(embeddings)
    return {
        "points": points.astype(float).round(2).tolist(),
        "alarm": result.label[rows].tolist(),
        "x": place[rows].tolist(),
    }


def _packed(values: NDArray[Any]) -> list[Any]:
    """An array as its item size and its bytes: a third of the size of decimals."""
    return [
        values.itemsize,
        base64.b64encode(values.astype(values.dtype.newbyteorder("<")).tobytes()).decode(),
    ]


def _when(time_s: float | None, row: int) -> str:
    return (
        f"row {row:,}"
        if time_s is None
        else str(np.datetime64(round(time_s), "s")).replace("T", " ")
    )


def _length(event: Event) -> str:
    if event.start_s is None or event.end_s is None or event.end_s == event.start_s:
        rows = event.end_row - event.start_row + 1
        return f"{rows:,} row{'s' * (rows > 1)}"
    return summary.duration(event.end_s - event.start_s)
