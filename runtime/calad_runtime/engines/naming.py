"""From the rows of a fault to its example, by which streams recognise its like."""

from __future__ import annotations

import zlib

import numpy as np

from calad_runtime.arrays import Floats
from calad_runtime.engines.reference.codes import Codes
from calad_runtime.engines.reference.replay import in_steps, on_ticks
from calad_runtime.engines.signatures import symptoms_in
from calad_runtime.errors import InputError
from calad_runtime.model.inputs import iso
from calad_runtime.model.knowledge import NamedFault, Symptom
from calad_runtime.model.spec import Spec

MOST_NAME, MOST_ADVICE = 80, 300


def example_of(
    spec: Spec, values: Floats, times_s: Floats | None, name: str, advice: str = ""
) -> NamedFault:
    """All the rows are the fault's. Later ones count more, since a fault takes time to show."""
    if not spec.watched:
        raise InputError("This model cannot name faults. Train it again with the default preset.")
    name, advice = _checked(name, "name", MOST_NAME), _checked(advice, "advice", MOST_ADVICE)
    tables, steps = in_steps(spec, on_ticks(spec, Codes(spec).blank(values), times_s))
    each = symptoms_in(tables, steps.measured)
    weights = np.arange(1, len(each) + 1)[:, None, None] * np.isfinite(each)
    if not weights.any():
        raise InputError(
            f"A fault needs at least {spec.watched.step_ticks} rows with values, while the "
            "machine runs. Give a longer stretch."
        )
    means = (np.nan_to_num(each) * weights).sum(axis=0) / weights.sum(axis=0).clip(1)
    means[0, [own.has_no_level for own in spec.channels]] = 0
    symptoms = tuple(map(Symptom, spec.names, *means.round(4).tolist()))
    span = "" if times_s is None else f"{iso(times_s[0])}/{iso(times_s[-1])} "
    origin = f"{span}rows {zlib.crc32(np.ascontiguousarray(values).tobytes()):08x}"
    return NamedFault(name=name, advice=advice, origin=origin, symptoms=symptoms)


def _checked(text: str, what: str, most: int) -> str:
    if len(text := " ".join(str(text).split())) > most or not text.isprintable():
        raise InputError(f"A fault's {what} is plain text of at most {most} characters. Mend it.")
    return text
