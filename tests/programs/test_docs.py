"""The README's commands and program run as they stand, and the docs' links and names exist."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TIME_OUT, script

README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: test_install.py installs the package, and CI itself runs the tests' command.
RUN_ELSEWHERE = "pip install", "scripts/test"
#: The commands that have tests of their own.
MEASURED = "compare|tune|--options"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", README, re.M | re.S)


def commands():
    lines = (line.partition("#")[0].strip() for block in blocks("sh") for line in block.split("\n"))
    return [line for line in lines if line and not line.startswith(RUN_ELSEWHERE)]


def run(command, folder=ROOT):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        shlex.split(command),
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIME_OUT,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("command", [c for c in commands() if not re.search(MEASURED, c)])
def test_a_command_of_the_readme_passes_its_own_check(command):
    if command.startswith("scripts/") and Path(sys.prefix) != ROOT / ".venv":
        pytest.skip("it would set up another environment")
    assert "passed" in run(command)


def test_compare_prints_what_the_readme_shows():
    (command,) = (each for each in commands() if "compare" in each)
    shown, output = README[README.index(command) :].split("```")[2], run(command)

    def rows(text):
        return dict(re.findall(r"^  ([a-zA-Z -]+?) +(\d+ +\d+)\b(?!\.)", text, re.M))

    assert rows(shown).keys() <= rows(output).keys() and "assemblies" in rows(shown)
    # PC applications depend on the version of PETSc's multigrid.
    for name in "solves", "assemblies", "residuals":
        counts = (list(map(int, rows(text)[name].split())) for text in (output, shown))
        np.testing.assert_allclose(*counts, rtol=0.25)
    assert "the answers agree" in output


def test_the_file_that_tune_writes_serves_the_next_command(tmp_path):
    tune, use = (each for each in commands() if re.search("tune|--options", each))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert "The command to use" in run(tune, tmp_path)
    assert "passed" in run(use, tmp_path)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_program_of_the_readme(ranks, tmp_path):
    (source,) = blocks("python")
    assert len(source.strip().split("\n")) <= 15
    rows = re.findall(r"load (\d+): reason (\d+), max u = (\S+)", script(ranks, tmp_path, source))
    loads, _, u = np.array(rows, float).T
    # Far from the ends u is constant, and a row of A sums to 0.1.
    np.testing.assert_allclose(0.1 * u + u**3, loads, rtol=1e-5)
    assert list(loads) == list(range(1, 11))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for name in re.findall(r"`([\w/]+/\w+\.(?:py|c|F90))`", text):
        assert (ROOT / name).exists() or (ROOT / "snes_nlkrylov" / name).exists(), name


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in README for page in PAGES[1:])
