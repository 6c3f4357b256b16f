"""The Jetson recipe of docs/deployment.md, with the Python, pip and packaging of Ubuntu 22.04."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from machine import V4
from support import ROOT

CANDIDATES = ["python3.10", *map(str, Path.home().glob(".pyenv/versions/3.10*/bin/python"))]
INSTALL = "-m pip install --quiet --disable-pip-version-check"


@pytest.mark.slow
def test_the_recipe_runs_as_written(tmp_path):
    found = (own for own in CANDIDATES if shutil.which(own))
    python = next((own for own in found if not subprocess.call([own, "-c", ""])), None)
    if not python:
        pytest.skip("there is no Python 3.10")
    page = (ROOT / "docs" / "deployment.md").read_text()
    create, *rest = re.search(r"(?s)## Jetson.*?```console\n(.*?)```", page)[1].splitlines()
    if (
        platform.machine() != "aarch64"
    ):  # there, the extra would fetch the TensorRT that JetPack has
        rest = [line.replace("[trt]", "[cpu]") for line in rest]
    shutil.copytree(ROOT / "runtime", tmp_path / "runtime", ignore=shutil.ignore_patterns("*.bin"))
    shutil.copytree(V4 / "model", tmp_path / "model")
    rows = (f"{10 * row},1,1000,12,60,33,3\n" for row in range(100))
    (tmp_path / "archive.csv").write_text("time,on,speed,power,flow,casing,hum\n" + "".join(rows))
    script = [
        f"{python} {INSTALL} --user --ignore-installed packaging==21.3",
        create.replace("python3", python, 1),
        f"venv/bin/python {INSTALL} pip==22.0.2",
        *rest,
    ]
    system = {"PYTHONUSERBASE": str(tmp_path / "system"), "PYTHONPATH": ""}
    ran = subprocess.run(
        ["sh", "-ec", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | system,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0 and "Scored 100 rows with the native backend" in ran.stderr, (
        ran.stderr
    )
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 101
