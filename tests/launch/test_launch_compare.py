"""`nlkrylov compare`. Its verdicts on time are tested on made-up records, never on a clock."""

import dataclasses
import json
import math

import numpy as np
import pytest
from support import ROOT
from test_launch import NLKRYLOV, SHORTCUTS, TWO_RANKS, execute, program, reported

from snes_nlkrylov.launch import verdict
from snes_nlkrylov.launch.compare import Result, sentence
from snes_nlkrylov.launch.trials import Calls, Solve, Trial


def compare(folder, *command, status=0, **keywords):
    path = folder / "report.json"
    keywords = {"status": status, "options": SHORTCUTS, **keywords}
    result = execute(*NLKRYLOV, "compare", "--json", path, *command, **keywords)
    report, lines = json.loads(path.read_text()), result.stdout.splitlines()
    assert "more than once" in lines[0]
    assert lines[-1] == report["verdict"]
    return report, result


def test_each_solver_of_a_program_that_reads_its_input(tmp_path):
    source = "steps = int(input())\nHeat('a_').march(steps)\nHeat('b_').march(2)"
    (temporary := tmp_path / "temporary").mkdir()
    command = program(tmp_path, source)
    report, _ = compare(tmp_path, *command, stdin="8\n", TMPDIR=str(temporary))
    assert list(report)[:2] == ["same_answers", "time_ratio"]
    assert report["same_answers"] is True and report["time_ratio"] > 0
    first, second = report["solvers"]
    assert (first["prefix"], second["prefix"]) == ("a_", "b_")
    assert first["newton"]["solves"] == first["ours"]["solves"] == len(first["differences"]) == 8
    assert first["ours"]["set_ups"] < first["newton"]["set_ups"] / 2
    assert first["largest_difference"] < 1e-7
    assert not list(temporary.glob("nlkrylov*"))


def test_another_answer_is_found_and_the_linear_level_is_tried(tmp_path):
    source = """
heat = Heat()
for _ in range(40):
    heat.source = 2 + 1e-4 * heat.jacobians
    heat.march(1)
open("finished", "w")
"""
    command = "--solves", "8", *TWO_RANKS, *program(tmp_path, source)
    report, result = compare(tmp_path, *command, status=1, cwd=tmp_path)
    assert report["same_answers"] is False and "the answers differ: solve" in report["verdict"]
    assert report["linear_level"]["same_answers"] is True
    assert f"The best command: {report['best_command']}" in result.stdout
    assert report["solvers"][0]["ours"]["solves"] == 8
    assert not (tmp_path / "finished").exists()


def test_a_fortran_program(build, tmp_path):
    report, _ = compare(tmp_path, build(ROOT / "examples/bratu_1d.F90"), "-pc_type", "lu")
    (solver,) = report["solvers"]
    assert report["same_answers"] and solver["levels"] == {"shortcuts": 1}


def test_a_program_that_fails_or_has_no_solve(tmp_path):
    report, result = compare(tmp_path, "sh", "-c", "echo no mesh; exit 3", status=2)
    assert "status 3" in report["verdict"] and "no mesh" in result.stderr
    report, _ = compare(tmp_path, *program(tmp_path, "Heat()"))
    assert report["same_answers"] is None and "no SNES solve" in report["verdict"]


@pytest.mark.parametrize(
    "words, variables, message",
    [
        (["--solves", "0", "true"], {}, "at least 1"),
        (["--json", "/absent/report.json", "true"], {}, "/absent/report.json"),
        (["./absent"], {}, "command not found"),
        (["true"], {"PMI_SIZE": "2"}, "nlkrylov compare mpiexec"),
    ],
)
def test_bad_input(words, variables, message):
    assert message in execute(*NLKRYLOV, "compare", *words, status=2, **variables).stderr


def test_a_fingerprint_has_the_same_bits_on_any_partition_and_measures_distance(tmp_path):
    source = """
from snes_nlkrylov.launch.recorder import fingerprint

def of(values, local):
    x = PETSc.Vec().createMPI((local, len(values)))
    x.array[:] = values[slice(*x.getOwnershipRange())]
    return fingerprint(x)

values, rank = np.exp(np.random.default_rng(1).normal(size=1000)), PETSc.COMM_WORLD.rank
prints = [of(values, [first, 1000 - first][rank]) for first in (0, 333, 500)]
changes = [1e-9 * (np.arange(1000) == 700), np.full(1000, 1e-9), np.where(values > 9, np.nan, 0)]
report(prints + [of(values + change, 500) for change in changes])
"""
    *same, one_entry, all_entries, not_finite = reported(*TWO_RANKS, *program(tmp_path, source))
    assert same[0] == same[1] == same[2]
    assert math.dist(one_entry, same[0]) == pytest.approx(1e-9, rel=1e-3)
    assert math.dist(all_entries, same[0]) == pytest.approx(1e-9 * np.sqrt(1000), rel=0.4)
    assert not_finite is None


def trial(seconds=1.0, off_by=0.0, solves=4, first_residual=0.0, residuals=0.1, **changes):
    """Solves that take `seconds` together, of a program that takes 1 s more."""
    work = [Calls(41, residuals * seconds + first_residual, first_residual + residuals / 41)]
    work += [Calls(10, (1 - residuals) * seconds / 3, 0.0)] * 3
    fields = {field.name: 0 for field in dataclasses.fields(Solve)}
    fields |= {"solver": "", "level": "", "level_cause": "", "converged": True, "work": work}
    fields |= {"seconds": (seconds + first_residual) / solves, "solution": [1 + off_by, 0]}
    fields |= {"relative": 1e-8, "moved": 0.1, **changes}
    return Trial([Solve(**fields)] * solves, seconds + first_residual + 1)


def last_line(newtons, ours):
    answers, race = verdict.judge(newtons[0], ours[0]), verdict.Race(newtons, ours)
    return sentence(Result("", ours[0], answers, race))


@pytest.mark.parametrize(
    "newtons, ours, words",
    [
        (
            [trial(2.0)],
            [trial(1.0, off_by=3e-9)],
            "2.0 times as fast in the solves, 1.5 in all; the answers agree to 3e-9",
        ),
        ([trial(1.0)], [trial(1.5)], "no gain: 1.5 times as slow"),
        ([trial(1.0)], [trial(0.98)], "a draw"),
        ([trial(0.01)], [trial(0.02)], "a draw"),
        ([trial(1.0), trial(1.3)], [trial(0.8)], "a draw within the noise of 0.3 s"),
        ([trial(residuals=0.8)], [trial()], "80% of the time is in residuals"),
        ([trial(2.0, first_residual=9)], [trial(1.0, first_residual=12)], "2.0 times as fast"),
        ([trial()], [trial(off_by=1e-5)], "solve 1 of the solver with no prefix is off by 1e-5"),
        ([trial(relative=1e-4)], [trial(off_by=1e-5)], "agree to 1e-5"),
        ([trial(reduction=1e-3)], [trial(off_by=1e-5)], "agree to 1e-5"),
        ([trial()], [trial(solves=5)], "makes 5 solves, and under Newton 4"),
        ([trial()], [trial(converged=False)], "fails only under us"),
        ([trial()], [trial(solution=None)], "the answers differ"),
        ([trial()], [dataclasses.replace(trial(), status=1)], "ends with status 1"),
    ],
)
def test_the_last_line(newtons, ours, words):
    assert words in last_line(newtons, ours)
