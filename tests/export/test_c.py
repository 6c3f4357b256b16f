"""`export --c`, built with real compilers."""

import platform
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from c_stream import assert_as_python, in_python, troubled
from calad_edge import CALAD
from calad_edge.cli.app import main
from calad_runtime import Detector
from calad_runtime.model.onnx_file import read_model
from machine import V2, fan
from support import ROOT, V1, compiled_core, tool

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITIZED = ["-g", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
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


def test_the_loaders_survive_fuzzing(sources, tmp_path):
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
        "-max_total_time=20",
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


def test_the_java_example_gives_the_events_of_score(sources, library, expected, tmp_path):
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
    printed = run(
        tool("java"),
        "-cp",
        tmp_path,
        f"-Djava.library.path={tmp_path}",
        "Machine",
        sources / "model.bin",
        input=ROWS,
    )
    assert sorted(printed.splitlines()) == as_printed(expected)


def test_a_model_of_format_1_is_refused_and_other_files_are_kept(cli, tmp_path):
    assert "Train it again" in cli("export", V1 / "model/model.onnx", "--c", "out", code=2).err
    (tmp_path / "model.c").write_text("mine")
    assert "would overwrite" in cli("export", V2 / "model/model.onnx", "--c", ".", code=2).err
    assert "bytes for the model" in cli("export", V2 / "model/model.onnx", "--c", "out").out


@pytest.mark.parametrize(("channels", "window"), [(1, 8), (3, 13), (17, 37), (40, 100)])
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
