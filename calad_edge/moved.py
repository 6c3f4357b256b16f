"""Released module paths, and where their names are now."""

from calad_runtime.moved import Aliases

READING = (
    "api dates decoding delimited grid header merging numbers options reader roles sources times"
)
MOVED = {
    **{
        name: f"data.{name}"
        for name in ("drift", "plant", "quality", "reading", "table", "writing")
    },
    **{f"reading.{name}": f"data.reading.{name}" for name in READING.split()},
    **{f"evidence.{name}": f"legacy.format1 scorer.{name}" for name in ("features", "patterns")},
    **{f"evidence.{name}": "legacy.format1" for name in ("relations", "weighing")},
    **{name: f"model.{name}" for name in ("manifest", "scoring")},
    "config": "method.config model.options data.ticks",
    "evidence": "scorer",
    "fleet": "fleet.jobs",
    "folder": "model.folder model.exported",
    "method.pipeline": "scorer.fitting model.devices",
    "method.scaling": "scorer.scaling",
    "method.scorer": "scorer.module",
    "model": "model.trained",
    "prepare": "model.prepare data.channels data.messages data.ticks",
    "runner": "fleet.runner",
    "scorer.format1": "legacy.format1",
}
ALIASES = Aliases("calad_edge", MOVED)
