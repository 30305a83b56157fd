"""The benchmark and the reproduction, in their quick modes. No time is asserted."""

import json
import os
import subprocess
import sys

import pytest
from studies.tutorials import petsc_flags
from support import ROOT, TIME_OUT

pytestmark = pytest.mark.slow


def run(script, folder, *parts):
    command = [sys.executable, ROOT / "scripts" / script, "--quick", "--output", folder, *parts]
    subprocess.run(command, check=True, env=dict(os.environ), timeout=TIME_OUT)


def test_benchmark(tmp_path):
    parts = ["evaluations", "recycling"] + ["times", "scale"] * bool(petsc_flags())
    run("benchmark.py", tmp_path, *parts)
    results = json.loads((tmp_path / "benchmark.json").read_text())
    counts = results["evaluations"]["Bratu"]["evaluations"]
    assert counts["GCRO"] < counts["Newton-GMRES(30)"]
    assert all(f"## {part}" in (tmp_path / "benchmark.md").read_text() for part in parts)
    assert (tmp_path / "benchmark.png").stat().st_size > 0


def test_reproduction(tmp_path):
    run("reproduce.py", tmp_path)
    assert (
        "| H-equation, ω = 0.99 | 12 / 25 | 6 / 31 |" in (tmp_path / "reproduction.md").read_text()
    )
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"convergence", "bounds", "sensitivity", "singular"}
