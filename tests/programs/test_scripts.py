"""The benchmark and the reproduction, in their quick modes. No time is asserted."""

import importlib.util
import json
import os
import subprocess
import sys

import pytest
from petsc4py import PETSc
from studies.overhead import crossing
from studies.race import Limit, Run, race
from studies.tutorials import petsc_flags
from support import ROOT, TIME_OUT, need


def run(script, folder, *parts):
    command = [sys.executable, ROOT / "scripts" / script, "--quick", "--output", folder, *parts]
    subprocess.run(command, check=True, env=dict(os.environ), timeout=TIME_OUT)


@pytest.mark.slow
def test_benchmark(tmp_path):
    parts = ["evaluations", "recycling", "overhead"]
    parts += ["times", "bounds", "methods", "scale"] * bool(petsc_flags())
    run("benchmark.py", tmp_path, *parts)
    results = json.loads((tmp_path / "benchmark.json").read_text())
    counts = results["evaluations"]["Bratu"]["evaluations"]
    assert counts["GCRO"] < counts["Newton-GMRES(30)"]
    for part in {"overhead", "times", "bounds", "methods"} & set(parts):
        assert all("GCRO" in result["seconds"] for result in results[part].values())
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
    assert "best peer" not in (tmp_path / "benchmark.md").read_text()
    facts = results["large"]["cooling"]["facts"]
    assert facts["newtonls's peak MB"] >= facts["peak MB before solving"] > 0
    assert facts["GCRO's peak MB"] > 0
    work = results["large"]["differenced cooling"]["work"]
    assert work["GCRO"]["residuals"] < work["newtonls"]["residuals"]


def test_benchmark_of_differenced_products(tmp_path):
    need(importlib.util.find_spec("dolfinx"), "dolfinx")
    need(PETSc.Sys.hasExternalPackage("hypre"), "hypre")
    run("benchmark.py", tmp_path, "differenced", "--size=0.42", "--only=quench", "--no-tuned-peers")
    results = json.loads((tmp_path / "benchmark.json").read_text())["differenced"]
    assert len(results) == 2
    for work in (result["work"] for result in results.values()):
        assert work["GCRO"]["residuals"] < 0.9 * work["newtonls"]["residuals"]


def test_benchmark_of_sequences_and_methods(tmp_path):
    need(importlib.util.find_spec("dolfinx"), "dolfinx")
    need(PETSc.Sys.hasExternalPackage("hypre"), "hypre")
    run("benchmark.py", tmp_path, "sequences", "methods", "--only=bending")
    results = json.loads((tmp_path / "benchmark.json").read_text())
    result = results["sequences, size 0.15"]["bending"]
    systems, work = result["facts"]["systems"], result["work"]
    assert work["LinearGCRO"]["set-ups"] <= work["plain"]["set-ups"] == systems
    assert len(results["methods"]["bending, Jacobi"]["seconds"]) == 5


def report(seconds, ratio):
    work = dict.fromkeys(["solves", "residuals", "assemblies", "set_ups", "pc_applications"], 2)
    return {
        "same_answers": True,
        "time_ratio": ratio,
        "largest_difference": 1e-9,
        "verdict": "",
        "seconds": {"newton": seconds, "ours": ratio * seconds},
        "solvers": [{"newton": work, "ours": work}] * 2,
    }


@pytest.mark.slow
def test_benchmark_tabulates_reports(tmp_path, capfd):
    reports = {"a": report(1, 0.25), "b": report(2, 1), "brief": report(0.01, 4)}
    reports["linear"] = {"same_answers": None, "time_ratio": None, "verdict": "nothing to compare"}
    for name, content in reports.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    lag = {"name": "a lag", "options": ["-snes_lag_jacobian 3"], "time_ratio": 0.125}
    (tmp_path / "tuned").mkdir()
    (tmp_path / "tuned/b.json").write_text(json.dumps(lag | {"candidates": [lag]}))
    run("benchmark.py", output := tmp_path / "output", "others", "--reports", tmp_path)
    text = (output / "benchmark.md").read_text()
    assert "| a | 4 | 1.000 | 0.250 | 0.25 | 4 / 4 / 4 / 4 |" in text
    assert "| geometric mean, 3 in all |  |  |  | 1.00 |" in text
    assert "| geometric mean, 2 over 20 ms |  |  |  | 0.50 |" in text
    assert "| 0.12 | a lag |" in text
    assert "nothing to compare" in text and (output / "others.png").stat().st_size > 0

    (tmp_path / "bad.json").write_text("[]")
    with pytest.raises(subprocess.CalledProcessError):
        run("benchmark.py", output, "others", "--reports", tmp_path)
    assert "bad.json is no report" in capfd.readouterr().err


@pytest.mark.slow
def test_named_workloads_join_earlier_ones(tmp_path, capfd):
    for name in "springs/LU", "springs/ILU":
        run("benchmark.py", tmp_path, "overhead", "--only", name)
    results = json.loads((tmp_path / "benchmark.json").read_text())
    assert list(results["overhead"]) == [f"springs under {pc}, n=1000" for pc in ("LU", "ILU")]
    with pytest.raises(subprocess.CalledProcessError):
        run("benchmark.py", tmp_path, "overhead", "--only", "spring")
    assert "no workload is named 'spring'" in capfd.readouterr().err


def test_a_race_cuts_peers_off_and_times_only_the_best_again():
    def run_laps(pace, limit):
        laps = [pace * (lap + 1) for lap in range(10)]
        done = [seconds for lap, seconds in enumerate(laps) if seconds <= limit.at(lap)]
        lengths.append(len(done))
        return Run(laps[-1], laps=laps) if done == laps else None

    lengths, peers = [], {"good": 8, "hopeless": 16, "best": 6}
    result = race("laps", run_laps, {"newtonls": 10, "GCRO": 1}, 2, peers)
    assert result["seconds"] == {"newtonls": [100] * 2, "GCRO": [10] * 2, "best": [60] * 2}
    assert result["first run"]["hopeless"] is None and lengths[3] == 2
    assert Limit().at(0) == float("inf")


def test_the_crossing_is_the_last_one():
    assert crossing({100: 0.9, 200: 1.5, 400: 0.5}) == "about 300"
    assert crossing({100: 0.9, 200: 1.1}) == "above 200"
    assert crossing({100: 0.9, 200: 0.8}) == "below 100"


@pytest.mark.parametrize(
    ("words", "stages"), [(["quik"], ""), (["recent", "more"], ""), (["newest"], "cereal")]
)
def test_the_test_script_refuses_unknown_arguments(words, stages):
    env = {**os.environ, "NLKRYLOV_TESTS_STAGES": stages}
    done = subprocess.run([ROOT / "scripts/test", *words], capture_output=True, text=True, env=env)
    assert done.returncode == 2 and "scripts/test quick" in done.stderr and not done.stdout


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
    assert figures == {"convergence", "bratu", "bounds", "sensitivity", "singular"}
