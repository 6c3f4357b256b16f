"""Makes `--help` name what an option takes, where Typer would show its Python type."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

from calad_runtime.backends.choice import BACKENDS

TAKES = {
    "N": "window seed max_steps jobs threads event max_streams max_windows",
    "NUMBER": "sensitivity gpus",
    "PATH": "output events labels data work",
    "COLUMN": "time_column label_column keep by",
    "VALUE": "missing bad_status",
    "default|paper": "preset",
    "auto|cpu|cuda": "device",
    "dmy|mdy|ymd": "date_order",
    "auto|fixed|NUMBER": "threshold",
    "|".join(["auto", *reversed(BACKENDS)]): "backend",
}
METAVARS = {name: metavar for metavar, names in TAKES.items() for name in names.split()}


def _in_words(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if parameter.param_type_name == "argument" or parameter.is_flag:
            parameter.display_type_rich = lambda ctx: None
        elif parameter.metavar is None:
            parameter.metavar = METAVARS.get(parameter.name, "TEXT")
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _in_words(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _in_words(super().get_params(ctx))
