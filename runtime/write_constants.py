"""Writes c/constants.h from the Python modules, where each constant is defined and explained.

Run it after changing one: python runtime/write_constants.py
"""

import ast
import json
import re
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
HEADER = HERE / "c" / "constants.h"
FOLDERS = ("model", "engines", "legacy")
LEAST_LONG = 2**31


def as_c(value: object) -> str | None:
    if isinstance(value, dict) and all(isinstance(each, str) for each in value.values()):
        return "{ \\\n" + "".join(f"    {as_c(each)}, \\\n" for each in value.values()) + "}"
    if isinstance(value, str):
        return json.dumps(value)
    if isinstance(value, int) and abs(value) >= LEAST_LONG:
        return f"({value}LL)"
    if isinstance(value, int | float):
        return f"({value!r})" if value < 0 else repr(value)
    return None


def assigned_in(path: Path) -> list[str]:
    lines = (line for line in ast.parse(path.read_text()).body if isinstance(line, ast.Assign))
    targets = (node for line in lines for target in line.targets for node in ast.walk(target))
    return [node.id for node in targets if isinstance(node, ast.Name)]


def header() -> str:
    """Each constant that the C sources name, and do not define themselves."""
    sources = (path for path in sorted(HEADER.parent.glob("*.[ch]")) if path != HEADER)
    code = re.sub(r"(?s)/\*.*?\*/", "", "".join(path.read_text() for path in sources))
    defined = "".join(re.findall(r"#define \w+ |enum \{[^}]*\}", code))
    own = set(re.findall(r"(?:#define |[{,]\s*)([A-Z_]+)", defined))
    wanted, written = set(re.findall(r"\b[A-Z][A-Z_]+\b", code)) - own, set()
    lines = ["/* Written by runtime/write_constants.py. The Python modules explain each value. */"]
    lines += ["#ifndef CALAD_CONSTANTS_H", "#define CALAD_CONSTANTS_H", "/* clang-format off */"]
    for folder in FOLDERS:
        for path in sorted((HERE / "calad_runtime" / folder).rglob("*.py")):
            module = ".".join(path.relative_to(HERE).with_suffix("").parts)
            if names := [name for name in assigned_in(path) if name in wanted]:
                if twice := written.intersection(names):
                    raise SystemExit(f"{module} defines {twice} a second time. Rename one.")
                written.update(names)
                values = vars(import_module(module))
                lines += ["", f"/* {module} */", *(f"#define {n} {as_c(values[n])}" for n in names)]
    return "\n".join([*lines, "", "/* clang-format on */", "#endif", ""])


if __name__ == "__main__":
    HEADER.write_text(header())
