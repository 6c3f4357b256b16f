"""Compiles the C core into the package. Without a compiler, the package is built without it."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).parent
LIBRARY = "calad_runtime/backends/calad_core.bin"


def compile_core() -> bool:
    sources = [str(path) for path in sorted((HERE / "c").glob("*.c")) if path.name != "example.c"]
    flags = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared"]
    flags += ["-fvisibility=hidden", "-DCALAD_EXPORTS", "-DCALAD_FOR_PYTHON"]
    (HERE / LIBRARY).unlink(missing_ok=True)
    try:
        compiler = shlex.split(os.environ.get("CC", "cc"))
        subprocess.run([*compiler, *flags, *sources, "-lm", "-o", HERE / LIBRARY], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"The compiled core is left out, and ONNX Runtime serves: {error}", file=sys.stderr)
        return False
    return True


class CoreHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if compile_core() and version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            build_data["force_include"][str(HERE / LIBRARY)] = LIBRARY
        if version != "editable":
            build_data["force_include"][str(HERE / "c")] = "calad_runtime/c"
