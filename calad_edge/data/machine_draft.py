"""`inspect --describe`: a draft of `machine.toml`, in which the data suggests each value."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np

from calad_edge.data.channels import units_of
from calad_edge.data.table import Table
from calad_runtime.arrays import Floats

HEAD = """\
# What you know about this machine. Every line is optional: remove the # before those that you need.
# Then: calad-edge train DATA --machine FILE

# Nothing is judged while the machine is stopped, or still settling after a start.
# running = {running}
# settles = "{settles}"
# criticality = "normal"  # "high" raises each priority by one, and "low" lowers it
"""
EXPLAINED = {
    "name": "how sentences call it",
    "unit": "",
    "min": "hard limits: they never learn, and passing one is of high priority",
    "max": "",
    "side": 'or "above" or "below", if only that side matters',
    "least": "a smaller deviation does not matter",
    "explained_by": "only these; or bar some with not_explained_by",
    "cause": "true for a load or the weather: it is not blamed for its effects",
}
NEAR_ZERO, LEAST_STOPPED, MOST_STOPPED = 0.03, 0.02, 0.8
LIMIT_MARGIN, LEAST_SHARE, MOST_ALIKE = 0.1, 0.05, 3


def machine_draft(table: Table) -> str:
    """As it stands, it changes nothing."""
    units = units_of(table.names, [table]) or [""] * len(table.names)
    sample = table.values[:: 1 + len(table) // 20_000]
    settles = "20 rows" if table.times_ns is None else "30 min"
    lines = [HEAD.format(running=_text(_running(table, sample)), settles=settles)]
    for place, name in enumerate(table.names):
        values = table.values[np.isfinite(table.values[:, place]), place]
        if name in table.states or len(np.unique(values[:20_000])) <= 2:
            continue
        low, high = np.quantile(values, [0.001, 0.999]).tolist()
        suggested = {
            "name": _text(name),
            "unit": _text(units[place]),
            "min": _number(values.min() - LIMIT_MARGIN * (high - low)),
            "max": _number(values.max() + LIMIT_MARGIN * (high - low)),
            "side": '"both"',
            "least": f"{float(f'{LEAST_SHARE * (high - low):.1g}'):g}",
            "explained_by": f"[{', '.join(map(_text, _alike(table, sample, place)))}]",
            "cause": "false",
        }
        seen = f"{values.min():.5g} to {values.max():.5g}, usually {np.median(values):.5g}"
        notes = {key: f"  # {text}" for key, text in EXPLAINED.items() if text and len(lines) == 1}
        keys = (f"# {key} = {value}{notes.get(key, '')}\n" for key, value in suggested.items())
        lines.append(f"[channel.{_text(name)}]  # {seen}\n{''.join(keys)}")
    return "\n".join(lines)


def _running(table: Table, sample: Floats) -> str:
    """The channel that rests at zero most cleanly."""
    best, rule = 0.0, "power > 50"
    for name, column in zip(table.names, sample.T, strict=True):
        if len(values := column[np.isfinite(column)]) and name not in table.states:
            edge = NEAR_ZERO * float(np.quantile(values, 0.99))
            stopped, low = (float(np.mean(np.abs(values) < own * edge)) for own in (1, 5))
            if LEAST_STOPPED < stopped < MOST_STOPPED and stopped / low > best:
                best, rule = stopped / low, f"{name} > {float(f'{edge:.1g}'):g}"
    return rule


def _alike(table: Table, sample: Floats, place: int) -> Iterator[str]:
    centred = np.nan_to_num(
        sample - np.nan_to_num(sample).sum(0) / np.isfinite(sample).sum(0).clip(1)
    )
    likeness = np.abs(centred[:, place] @ centred) / (np.linalg.norm(centred, axis=0) + 1e-30)
    others = [other for other in np.argsort(-likeness).tolist() if other != place]
    return (table.names[other] for other in others[:MOST_ALIKE])


def _number(value: float) -> str:
    return f"{float(f'{value:.4g}'):.12g}"


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
