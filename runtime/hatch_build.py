"""Compiles the C core into the package. Without a compiler, the package is built without it.

With CALAD_PLATFORM set to one of TARGETS, it is cross-compiled with the ziglang package.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

HERE = Path(__file__).parent
LIBRARY = "calad_runtime/backends/calad_core.bin"
FLAGS = ["-std=c99", "-O3", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off", "-fPIC"]
FLAGS += ["-shared", "-fvisibility=hidden", "-DCALAD_EXPORTS", "-DCALAD_FOR_PYTHON"]
TARGETS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "win_amd64": "x86_64-windows-gnu",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
}
WITHOUT = "The compiled core is left out. ONNX Runtime serves, at least five times more slowly"


def compile_core(compiler: list[str], output: Path) -> None:
    sources = [str(path) for path in sorted((HERE / "c").glob("*.c")) if path.name != "example.c"]
    subprocess.run([*compiler, *FLAGS, *sources, "-lm", "-o", output], check=True)


class CoreHook(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = Path(tempfile.mkdtemp())
        core = self._folder / "calad_core"
        if platform := os.environ.get("CALAD_PLATFORM"):
            zig = [sys.executable, "-m", "ziglang", "cc", "-s", "-target", TARGETS[platform]]
            compile_core(zig, core := core.with_suffix(".dll" if "win" in platform else ".so"))
        else:
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            if sys.maxsize < 2**32:  # a 32-bit Python on a 64-bit kernel
                platform = platform.replace("aarch64", "armv7l").replace("x86_64", "i686")
            try:
                compile_core(
                    shlex.split(os.environ.get("CC", "cc")), core := core.with_suffix(".so")
                )
            except (OSError, subprocess.CalledProcessError) as error:
                print(f"{WITHOUT}: {error}", file=sys.stderr)
        if version == "editable":
            (HERE / LIBRARY).unlink(missing_ok=True)
            if core.exists():
                shutil.copy(core, HERE / LIBRARY)
            return
        build_data["force_include"][str(HERE / "c")] = "calad_runtime/c"
        if core.exists():
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            build_data["force_include"][str(core)] = LIBRARY

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._folder)
