"""The benchmark and the reproduction, in their quick modes. No time is asserted."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest
from petsc4py import PETSc
from studies.tutorials import petsc_flags
from support import ROOT, TIME_OUT, need


def run(script, folder, *parts):
    command = [sys.executable, ROOT / "scripts" / script, "--quick", "--output", folder, *parts]
    subprocess.run(command, check=True, env=dict(os.environ), timeout=TIME_OUT)


@pytest.mark.slow
def test_benchmark(tmp_path):
    parts = ["evaluations", "recycling", "overhead"] + ["times", "scale"] * bool(petsc_flags())
    run("benchmark.py", tmp_path, *parts)
    results = json.loads((tmp_path / "benchmark.json").read_text())
    counts = results["evaluations"]["Bratu"]["evaluations"]
    assert counts["GCRO"] < counts["Newton-GMRES(30)"]
    assert all(f"## {part}" in (tmp_path / "benchmark.md").read_text() for part in parts)
    assert (tmp_path / "benchmark.png").stat().st_size > 0


# Not marked slow: those run only in the default environment, which has no DOLFINx.
def test_benchmark_under_iterative_solvers(tmp_path):
    need(importlib.util.find_spec("dolfinx"), "dolfinx")
    need(PETSc.Sys.hasExternalPackage("hypre"), "hypre")
    run("benchmark.py", tmp_path, "iterative", "large", "--size=0.1", "--no-tuned-peers")
    results = json.loads((tmp_path / "benchmark.json").read_text())
    for result in results["iterative, size 0.1"].values():
        assert result["seconds"].keys() == {"GCRO", "newtonls"}
    assert "best tuned" not in (tmp_path / "benchmark.md").read_text()
    for result in results["large"].values():
        assert result["peak bytes"] >= result["peak bytes before solving"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("option", ["--size=nan", "--repeats=0"])
def test_benchmark_refuses_senseless_amounts(tmp_path, capfd, option):
    with pytest.raises(subprocess.CalledProcessError):
        run("benchmark.py", tmp_path, "recycling", option)
    assert "must be positive" in capfd.readouterr().err


@pytest.mark.slow
def test_reproduction(tmp_path):
    run("reproduce.py", tmp_path)
    assert (
        "| H-equation, ω = 0.99 | 12 / 25 | 6 / 31 |" in (tmp_path / "reproduction.md").read_text()
    )
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures == {"convergence", "bounds", "sensitivity", "singular"}
