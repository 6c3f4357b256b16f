"""The docs' commands. `sh` and `python` blocks run; `console` blocks need a network or public
data, so only their options are checked."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from calad_edge.cli import app
from calad_runtime.cli import app as cli
from support import ROOT, package

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"calad-edge": app.main, "calad-runtime": cli.main}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    """As GitHub makes them: in lower case, without punctuation, with hyphens for spaces."""
    headings = re.findall(r"(?m)^#+ (.+)$", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(block):
    return [
        shlex.split(line, comments=True) for line in block.splitlines() if line.startswith("calad-")
    ]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    ran = subprocess.run(
        [sys.executable, "-m", "calad_edge", "demo"],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    )
    return folder / "demo", ran


@pytest.mark.slow
def test_the_demo_finds_each_planted_fault_on_its_channel(demo):
    folder, ran = demo
    for fault, channel in (
        ("bearing", "vibration"),
        ("pressure falls", r"leak \(\d+% alike; check the seal\): pressure"),
        ("once more", r"leak \(\d+% alike; check the seal\): pressure"),
        ("filter", r"open +filter_drop is \S+ bar: \S+ above"),
        ("cooler", "temperature"),
        ("oscillates", "unusual behaviour of [^:]*flow"),
        ("slow wear", r"open +motor_current is \S+: \S+ above the expected"),
    ):
        assert re.search(rf"{fault}.*T\d\d:\d\d .*T\d\d:\d\d +{channel}", ran.stdout)
    assert "filter_drop reaches its limit of 0.8 bar between" in ran.stdout
    assert (
        "simulated" in ran.stdout
        and ran.stdout.count("false alarm") <= 1
        and (folder / "report.html").exists()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(sh|python)", p.read_text())], ids=lambda p: p.name
)
def test_the_commands_of_a_page_run(page, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo[0], tmp_path / "demo"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if "--trt" in page.read_text():
        package("tensorrt_rtx")
    names = {}
    for kind, block in blocks(page):
        if kind == "python":
            exec(block, names)
        elif kind == "sh":
            ran = subprocess.run(["sh", "-ec", block], capture_output=True, text=True)
            assert ran.returncode == 0, ran.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_page_names_real_options_and_links(page, monkeypatch, capfd):
    monkeypatch.setenv("COLUMNS", "200")
    for words in (words for _, block in blocks(page) for words in commands(block)):
        with pytest.raises(SystemExit) as end:  # one program returns its code, the other exits
            sys.exit(PROGRAMS[words[0]]([words[1], "--help"]))
        assert end.value.code == 0
        offered = capfd.readouterr().out
        assert words[1] in offered
        assert [word for word in words if word.startswith("--") and word not in offered] == []
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text())
    ):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)
