"""`export --c`, built with real compilers."""

import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from c_stream import assert_as_python, in_python, troubled
from calad_edge import CALAD
from calad_edge.cli.app import main
from calad_runtime import Detector, __version__
from calad_runtime.model.onnx_file import read_model
from machine import V2, V3, fan, turbine
from support import ROOT, V1, clock_s, compiled_core, tool

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
# For size, since unrolled kernels take minutes to compile with sanitizers.
SANITIZED = ["-g", "-Os", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
VALUES = troubled(fan(3000), 1).clip(-1e30, 1e30)
ROWS = pd.DataFrame(VALUES).to_csv(header=False, index=False)
pytestmark = pytest.mark.slow


def run(*command, **more):
    ran = subprocess.run(list(map(str, command)), capture_output=True, text=True, **more)
    assert ran.returncode == 0, ran.stderr[-3000:]
    return ran.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    assert main(["export", str(V2 / "model" / "model.onnx"), "--c", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def expected():
    return in_python(read_model(V2 / "model")).score(VALUES)


@pytest.fixture(scope="module")
def library(sources, tmp_path_factory):
    build = tmp_path_factory.mktemp("build")
    run(tool("cmake"), "-S", sources, "-B", build)
    run(tool("cmake"), "--build", build)
    return build / "libcalad.a"


@pytest.mark.parametrize(
    ("compiler", "flags", "emulator"),
    [
        ("gcc", STRICT, None),
        ("clang", STRICT, None),
        ("clang", SANITIZED, None),
        ("aarch64-linux-gnu-gcc", [*STRICT, "-static"], "qemu-aarch64"),
    ],
    ids=["gcc", "clang", "sanitized", "aarch64"],
)
def test_the_example_gives_the_scores_across_a_restart(
    sources, expected, tmp_path, compiler, flags, emulator
):
    if emulator and platform.machine() == "aarch64":
        pytest.skip("this machine is one")
    run(tool(compiler), *flags, *sources.glob("*.c"), "-lm", "-o", tmp_path / "example")
    command, lines = [tool(emulator)] if emulator else [], ROWS.splitlines(keepends=True)
    command += [tmp_path / "example", tmp_path / "state"]
    printed = "".join(run(*command, input="".join(part)) for part in (lines[:1777], lines[1777:]))
    found = np.loadtxt(printed.splitlines(), delimiter=",")
    assert printed.startswith("nan,0")
    np.testing.assert_allclose(found[:, 0], expected.score, 3e-3, 3e-3)
    np.testing.assert_array_equal(found[:, [1, 3]], np.c_[expected.label, expected.condition])


@pytest.mark.parametrize("is_old", [True, False])
def test_the_loaders_survive_fuzzing(sources, marked, tmp_path, is_old):
    sources = sources if is_old else marked[0]
    own = [path for path in sources.glob("*.c") if path.name != "example.c"]
    run(
        tool("clang"),
        *SANITIZED,
        "-fsanitize=fuzzer",
        f"-I{sources}",
        ROOT / "tests/c/fuzz.c",
        *own,
        "-o",
        tmp_path / "fuzz",
    )
    run(
        tmp_path / "fuzz",
        "-seed=1",
        "-max_total_time=12",
        "-max_len=64",
        "-len_control=0",
        "-timeout=10",
        cwd=tmp_path,
    )


def as_printed(result):
    return sorted(f"{e.kind} {e.start_row} {e.end_row} {e.channels[0]}" for e in result.events)


def test_the_cpp_example_gives_the_events_of_score(sources, library, expected, tmp_path):
    run(
        tool("g++"),
        "-std=c++11",
        *STRICT[1:],
        f"-I{sources}",
        ROOT / "examples/cpp/events.cpp",
        library,
        "-o",
        tmp_path / "events",
    )
    assert sorted(
        run(tmp_path / "events", sources / "model.bin", input=ROWS).splitlines()
    ) == as_printed(expected)


def test_the_java_example_gives_the_events_of_score(sources, library, expected, marked, tmp_path):
    headers, example = Path(tool("javac")).resolve().parents[1] / "include", ROOT / "examples/java"
    includes = [f"-I{folder}" for folder in (sources, headers, headers / "linux")]
    run(
        tool("gcc"),
        *STRICT,
        "-shared",
        "-fPIC",
        *includes,
        example / "machine_jni.c",
        library,
        "-lm",
        "-o",
        tmp_path / "libmachine_jni.so",
    )
    run(tool("javac"), "-d", tmp_path, example / "Machine.java")
    java = [tool("java"), "-cp", tmp_path, f"-Djava.library.path={tmp_path}", "Machine"]
    assert_tells_as_python([*java, marked[0] / "model.bin", tmp_path / "state"], marked)
    printed = run(*java, sources / "model.bin", input=ROWS)
    assert sorted(printed.splitlines()) == as_printed(expected)


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    """Today's format with both kinds of mark: its sources, timed rows, and Python's results."""
    folder = tmp_path_factory.mktemp("marked")
    detector = Detector.load(shutil.copy(V3 / "model/model.onnx", folder))
    values = turbine(
        5000, wear={"casing": lambda x: x + 3, "hum": lambda x: x + 2 * (np.arange(len(x)) > 1500)}
    )
    values[700:710, 2] += 60
    times_s = clock_s(5000) + 900 * (np.arange(5000) > 1500)
    before = detector.score(values[:4000], times_s[:4000]).events
    detector.marks.accept(next(e for e in before if e.is_open and e.kind == "condition"))
    detector.mark_normal(values, times_s, rows=(690, 760))
    result = detector.score(values, times_s)
    assert before[0].start_row == 700 and {event.channels[0] for event in result.events} == {"hum"}
    assert main(["export", str(folder / "model.onnx"), "--c", str(folder / "c")]) == 0
    lines = pd.DataFrame(np.c_[times_s, values]).to_csv(header=False, index=False).splitlines(True)
    return folder / "c", ["".join(lines[:4400]), "".join(lines[4400:])], result


@pytest.fixture(scope="module")
def installed(marked, tmp_path_factory):
    build, prefix = tmp_path_factory.mktemp("shared"), tmp_path_factory.mktemp("prefix")
    run(
        tool("cmake"),
        "-S",
        marked[0],
        "-B",
        build,
        "-DBUILD_SHARED_LIBS=ON",
        "-DCMAKE_INSTALL_LIBDIR=lib",
    )
    run(tool("cmake"), "--build", build)
    run(tool("cmake"), "--install", build, "--prefix", prefix)
    return prefix, build / "example"


def assert_example_runs(command, marked, **more):
    _, parts, result = marked
    printed = "".join(run(*command, input=part, **more) for part in parts)
    found = np.loadtxt(printed.replace("-nan(ind)", "nan").splitlines(), delimiter=",")
    np.testing.assert_allclose(found[:, 0], result.score, 3e-3, 3e-3)
    np.testing.assert_array_equal(found[:, [1, 3]], np.c_[result.label, result.condition])


def assert_tells_as_python(command, marked, **more):
    _, parts, result = marked
    lines = "".join(run(*command, input=part, **more) for part in parts).splitlines()
    opened = [f"opened {e.start_s:.0f} {e.incident} {e.message}" for e in result.opened]
    assert [line for line in lines if line.startswith("opened")] == opened
    scores = [float(line) for line in lines if not line.startswith("opened")]
    np.testing.assert_allclose(scores, result.score, 3e-3, 3e-3)


def test_the_export_has_marks_and_names_and_takes_times(marked, installed, tmp_path):
    assert_example_runs([installed[1], "--times", tmp_path / "state"], marked)
    assert "CALAD_CHANNEL_WIND_DIR = 6," in (marked[0] / "calad_model.h").read_text()


def test_the_installed_library_is_found_and_exports_only_its_header(installed, tmp_path):
    prefix, declared = installed[0], (installed[0] / "include/calad.h").read_text()
    symbols = run(
        "nm", "-D", "--defined-only", "--just-symbols", prefix / "lib/libcalad.so"
    ).split()
    assert symbols and [name for name in symbols if f"{name}(" not in declared] == []
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.15)\nproject(own C)\n"
        f"find_package(calad {__version__} EXACT REQUIRED)\n"
        "add_executable(own own.c)\ntarget_link_libraries(own calad::calad)\n"
    )
    (tmp_path / "own.c").write_text(
        "#include <calad.h>\n#include <stdio.h>\nint main(void) { puts(calad_version()); }\n"
    )
    run(tool("cmake"), "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    run(tool("cmake"), "--build", tmp_path / "build")
    assert run(tmp_path / "build/own").strip() == __version__


def test_the_csharp_example_takes_times_and_saves(marked, installed, tmp_path):
    run(
        tool("mcs"),
        "-warnaserror",
        "-nowarn:649",
        f"-out:{tmp_path}/Machine.exe",
        ROOT / "examples/csharp/Machine.cs",
    )
    padded = tmp_path / "flash.bin"
    padded.write_bytes((marked[0] / "model.bin").read_bytes() + b"\xff" * 1000)
    command = [tool("mono"), tmp_path / "Machine.exe", padded, tmp_path / "state"]
    assert_tells_as_python(
        command, marked, env=os.environ | {"LD_LIBRARY_PATH": str(installed[0] / "lib")}
    )


@pytest.mark.parametrize("released", [V2, V3], ids=["2", "3"])
def test_a_program_built_against_a_released_header_still_works(
    sources, library, expected, tmp_path, released
):
    for path in (released / "c/calad.h", released / "c/example.c", *sources.glob("calad_model.*")):
        shutil.copy(path, tmp_path)
    run(tool("gcc"), *STRICT, *tmp_path.glob("*.c"), library, "-lm", "-o", tmp_path / "example")
    lines, command = ROWS.splitlines(keepends=True), [tmp_path / "example", tmp_path / "state"]
    printed = "".join(run(*command, input="".join(part)) for part in (lines[:900], lines[900:]))
    found = np.loadtxt(printed.splitlines(), delimiter=",")
    np.testing.assert_array_equal(found[:, [1, 3]], np.c_[expected.label, expected.condition])


def test_fast_math_does_not_compile(sources):
    command = [tool("gcc"), "-ffast-math", "-fsyntax-only", sources / "clock.c"]
    assert b"without -ffast-math" in subprocess.run(command, capture_output=True).stderr


@pytest.mark.parametrize(
    ("wheel", "target", "runner"),
    [
        ("manylinux_2_17_x86_64", "x86_64-linux-gnu", None),
        ("manylinux_2_17_aarch64", "aarch64-linux-gnu", "qemu-aarch64"),
        ("win_amd64", "x86_64-windows-gnu", "wine"),
    ],
)
def test_a_cross_compiled_wheels_core_runs(marked, tmp_path, wheel, target, runner):
    if platform.machine() != "x86_64" or (runner == "wine" and not shutil.which(runner)):
        pytest.skip("this needs an x86-64 machine, and Wine for Windows")
    run(
        "make",
        "-o",
        "install",
        "wheels",
        f"PLATFORMS={wheel}",
        f"DIST={tmp_path}",
        f"BIN={Path(sys.executable).parent}",
        cwd=ROOT,
    )
    (built,) = tmp_path.glob(f"*-{wheel}.whl")
    core = tmp_path / ("calad_core.dll" if runner == "wine" else "calad_core.so")
    core.write_bytes(zipfile.ZipFile(built).read("calad_runtime/backends/calad_core.bin"))
    own = [marked[0] / "example.c", marked[0] / "calad_model.c", core.name]
    run(
        sys.executable,
        "-m",
        "ziglang",
        "cc",
        "-target",
        target,
        *own,
        "-o",
        "example.exe",
        cwd=tmp_path,
    )
    settings = {"LD_LIBRARY_PATH": ".", "QEMU_LD_PREFIX": "/usr/aarch64-linux-gnu"}
    settings |= {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    command = [*([tool(runner)] if runner else []), "./example.exe", "--times", "state"]
    assert_example_runs(command, marked, cwd=tmp_path, env=os.environ | settings)


def test_a_model_of_format_1_is_refused_and_other_files_are_kept(cli, tmp_path):
    assert "Train it again" in cli("export", V1 / "model/model.onnx", "--c", "out", code=2).err
    (tmp_path / "model.c").write_text("mine")
    assert "would overwrite" in cli("export", V2 / "model/model.onnx", "--c", ".", code=2).err
    assert "bytes for the model" in cli("export", V2 / "model/model.onnx", "--c", "out").out


@pytest.mark.parametrize(("channels", "window"), [(1, 8), (3, 13), (17, 37), (40, 100), (90, 16)])
def test_c_equals_python_at_any_shape(tmp_path, channels, window):
    compiled_core()
    random, tick = np.random.default_rng(channels), np.arange(4000)[:, None]
    values = np.sin(tick / random.choice([5, 11, 23], channels)) + 0.05 * random.normal(
        size=(4000, channels)
    )
    values[:, 1:2] = 1e9 + np.cumsum(1 + 0.1 * values[:, 1:2], axis=0)  # a counter
    values[:, 2:3] += tick / 400  # a channel that drifts
    values[:, 3:4] = values[:, 3:4] > 0  # a command
    model = read_model(
        CALAD(window=window, max_steps=20).fit(values[:2500]).save(tmp_path / "model")
    )
    reference = in_python(model)
    for seed in range(3):
        later = troubled(values[2500:], seed)
        expected = assert_as_python(reference, model, later, 700)
        np.testing.assert_allclose(
            Detector(model, backend="native").score(later).score, expected.score, 3e-3, 3e-3
        )
