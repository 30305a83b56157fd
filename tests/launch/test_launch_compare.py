"""`nlkrylov compare`. Its verdicts on time are tested on made-up records, never on a clock."""

import dataclasses
import json
import math
import shlex

import numpy as np
import pytest
from support import ROOT
from test_launch import NLKRYLOV, RUN, SHORTCUTS, TWO_RANKS, execute, program, reported

from snes_nlkrylov.launch import verdict
from snes_nlkrylov.launch.compare import _hindrance, sentence
from snes_nlkrylov.launch.comparison import Result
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


def test_legacy_dolfin_is_told_what_reaches_it(tmp_path):
    report, _ = compare(tmp_path, *program(tmp_path, "sys.modules['dolfin'] = sys"))
    assert "nonlinear_solver" in report["verdict"] and "LinearGCRO" not in report["verdict"]


def test_a_script_with_run_inside_and_a_file_of_options(tmp_path):
    (tmp_path / "lag").write_text("-snes_lag_jacobian -2\n-snes_lag 3")
    inner = [*RUN, "--options", "lag", *map(str, program(tmp_path, "Heat().march(3)"))]
    report, result = compare(tmp_path, "sh", "-c", shlex.join(inner), cwd=tmp_path)
    (solver,) = report["solvers"]
    assert report["same_answers"] and "no solver took -snes_lag from" in result.stdout
    assert solver["ours"]["assemblies"] == 1 < solver["newton"]["assemblies"]


@pytest.mark.parametrize("source", ["cat lines | {}", "{} < lines"], ids=["pipe", "file"])
def test_input_that_the_program_leaves_is_left(source, tmp_path):
    (tmp_path / "lines").write_text("a\nb\nc\n")
    inner = shlex.join(map(str, program(tmp_path, "Heat().march(1)")))
    script = f"read line; echo $line >> seen; {inner}"
    command = shlex.join([*NLKRYLOV, "compare", "sh", "-c", script])
    result = execute("sh", "-c", source.format(f"({command} > /dev/null; cat)"), cwd=tmp_path)
    seen = (tmp_path / "seen").read_text().split()
    assert result.stdout == "b\nc\n" and len(seen) > 2 and set(seen) == {"a"}


def test_a_program_that_does_not_repeat_itself_gets_no_verdict(tmp_path):
    source = "import os\nheat = Heat()\nheat.source = np.sin(os.getpid())\nheat.march(1)"
    report, _ = compare(tmp_path, *program(tmp_path, source), status=1)
    assert report["same_answers"] is None and "two runs under Newton differ" in report["verdict"]


def test_one_rank_is_not_charged_for_waiting(tmp_path):
    source = """
import time
heat = Heat()
heat.snes.setMonitor(lambda snes, step, norm: step or time.sleep(0.5))
heat.march(1)
"""
    report, _ = compare(tmp_path, *program(tmp_path, source))
    assert report["seconds"]["newton"] < 0.5 < report["whole_seconds"]["newton"]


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


def trial(seconds=1.0, off_by=0.0, solves=4, compiling=0.0, residuals=0.1, **changes):
    """Solves that take `seconds` together, of a program that takes 1 s more."""
    work = [Calls(41, residuals * seconds + compiling, compiling + residuals / 41)]
    work += [Calls(10, (1 - residuals) * seconds / 3, 0.0)] * 3
    fields = {field.name: 0 for field in dataclasses.fields(Solve)}
    fields |= {"solver": "", "level": "", "level_cause": "", "converged": True, "work": work}
    fields |= {"seconds": (seconds + compiling) / solves, "solution": [1 + off_by, 0]}
    fields |= {"relative": 1e-8, "moved": 0.1, "traits": ["assembles"], **changes}
    return Trial([Solve(**fields)] * solves, seconds + compiling + 1)


def last_line(newtons, ours):
    answers, race = verdict.judge(newtons[0], ours[0]), verdict.Race(newtons, ours)
    result = Result("", ours[0], answers, race)
    return sentence(result, _hindrance(result, newtons[0]))


def joined(*trials):
    return Trial([solve for each in trials for solve in each.solves], trials[0].seconds)


def jobs(*answers, **changes):
    return joined(*(trial(off_by=a, process=str(i), **changes) for i, a in enumerate(answers)))


def stepping(*steps):
    """Each solve moves the solution by its time step."""
    times = zip(steps, np.cumsum(steps))
    return joined(*(trial(off_by=t, solves=1, time_step=dt) for dt, t in times))


def plain(seconds, solves, cause):
    return trial(seconds, solves=solves, level="plain", level_cause=cause)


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
        ([trial(2.0, compiling=9)], [trial(1.0, compiling=12)], "2.0 times as fast"),
        ([trial()], [trial(off_by=1e-5)], "solve 1 of the solver with no prefix is off by 1e-5"),
        ([trial(relative=1e-4)], [trial(off_by=1e-5)], "agree to 1e-5"),
        ([trial(reduction=1e-3)], [trial(off_by=1e-5)], "agree to 1e-5"),
        ([trial()], [trial(solves=5)], "makes 5 solves, and under Newton 4"),
        ([trial()], [trial(converged=False)], "fails, but not under Newton"),
        ([trial()], [trial(solution=None)], "the answers differ"),
        ([trial()], [dataclasses.replace(trial(), status=1)], "ends with status 1"),
        ([jobs(0, 1, 2)], [jobs(2, 0, 1)], "the answers are identical"),
        ([jobs(0, 1)], [jobs(1.001, 0)], "the answers differ"),
        ([jobs(0, 1, first_residual=1)], [jobs(0, 3, first_residual=2)], "another job"),
        ([stepping(0.1, 0.2, 0.4)], [stepping(0.1, 0.2, 0.3)], "time steps parted at solve 3"),
        ([trial(first_residual=1)], [trial(off_by=1, first_residual=2)], "steps parted at that"),
        ([trial(time_step=0.1)], [trial(off_by=0.1, time_step=0.1)], "the answers differ"),
        ([trial(solves=9)], [joined(plain(0.1, 8, "small"), plain(0.9, 1, "hooks"))], "as hooks"),
        ([trial(traits=["differenced"])], [trial()], "as there is no matrix to keep"),
    ],
)
def test_the_last_line(newtons, ours, words):
    assert words in last_line(newtons, ours)
