"""What many tests use. It needs only numpy and pytest, so the runtime's tests run on a device."""

import importlib.util
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from calad_runtime.backends.native import LIBRARY

ROOT = Path(__file__).parents[1]
V1 = ROOT / "tests" / "formats" / "v1"
SHARED = ROOT.parent / "shared"
CHANNELS = ("flow", "pressure", "counter", "mode")
START_S, PERIOD_S, WINDOW = 1_700_000_000, 10, 32


def pump(rows, seed=1, first=0):
    """Normal data for the stored model: two coupled channels, a counter near 1e9 and a state."""
    random, tick = np.random.default_rng(seed), first + np.arange(rows)
    flow = 50 + 10 * np.sin(tick / 8)
    noise = random.normal(size=(3, rows))
    counter = 1e9 + np.cumsum(0.5 + 0.02 * noise[2]) + 0.5 * first
    return np.stack(
        [flow + 0.3 * noise[0], 1 + flow / 25 + 0.02 * noise[1], counter, tick // 50 % 2], axis=1
    )


def faulty_pump(rows=600, seed=1):
    values = pump(rows, seed)
    values[300:330, 1] += 2
    return values


def clock_s(rows):
    return START_S + PERIOD_S * np.arange(rows, dtype=float)


def as_csv(values, times_s=None):
    header = ",".join(["time"] * (times_s is not None) + list(CHANNELS))
    table = values if times_s is None else np.c_[times_s, values]
    return "".join(
        f"{line}\n" for line in [header, *(",".join(map(repr, row)) for row in table.tolist())]
    )


def outline(events):
    return [(e.start_row, e.end_row, e.peak_row, e.channels) for e in events]


def tool(name):
    """A program's path. Without it the test skips, but not in CI."""
    return require(shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin"), name)


def package(name):
    require(importlib.util.find_spec(name), name)


def compiled_core():
    require(LIBRARY.exists(), "the compiled core")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is reference material that is not part of the project")
    return SHARED / name


def require(found, name):
    if not found:
        (pytest.fail if os.environ.get("CALAD_REQUIRE_TOOLS") else pytest.skip)(
            f"{name} is not installed"
        )
    return found


def mixed_plant(rows, seed=1, *, faulty=False):
    """Named columns for the stored `mixed` model: a state, a command and a drifting channel."""
    values = faulty_pump(rows, seed) if faulty else pump(rows, seed)
    return {
        "pressure": values[:, 1],
        "counter": values[:, 2],
        "valve": np.array(["shut", "half", "wide"])[np.arange(rows) // 70 % 3],
        "command": values[:, 3],
        "setpoint": values[:, 0],
    }
