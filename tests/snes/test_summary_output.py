"""The table at the end of a run, from C and from Python, and the walk-through that shows it."""

import re

import pytest
from support import ROOT, flags, launch, python, script

SUMMARY = "-snes_nlkrylov_summary"
SHORTCUTS = "-snes_nlkrylov_level shortcuts"
ROWS = {
    "residuals": "SNESFunctionEval",
    "assemblies": "SNESJacobianEval",
    "PC set-ups": "PCSetUp",
    "PC applications": "PCApply",
}
both_ranks = pytest.mark.parametrize("ranks", [1, 2])


def count(output, name):
    return int(re.search(rf"^ *{name} +(\d+)", output, re.M)[1])


def assert_shares_add_up(output):
    *parts, whole = map(int, re.findall(r"(\d+)%$", output, re.M))
    # Each share is rounded.
    assert len(parts) == 5 and whole == 100 and sum(parts) <= 102


def assert_matches_log(output):
    assert output.count("nlKrylov summary") == 1
    assert {row: count(output, row) for row in ROWS} == {
        row: count(output, event) for row, event in ROWS.items()
    }


@both_ranks
def test_from_c(ranks, tutorial):
    # The log also counts the set-ups of a PC's blocks, so this PC has none.
    text = f"-da_refine 3 -pc_type jacobi -python {flags()} {SUMMARY} {SHORTCUTS}"
    program = tutorial("snes/tutorials/ex5.c")
    logged = launch(ranks, program, text, "-log_view")
    assert_matches_log(logged)
    unlogged = launch(ranks, program, text)
    assert [count(unlogged, row) for row in ROWS] == [count(logged, row) for row in ROWS]


def test_from_fortran(build):
    output = launch(2, build(ROOT / "examples/bratu_1d.F90"), f"-python {flags()} {SUMMARY}")
    assert output.count("1 solves: 0 failed") == 1


NEW_SOLVERS = """
import sys
from models import Program, Reaction
from petsc4py import PETSc

for _ in range(3):
    # The log is off, and an event of the program's is open around each solve.
    with PETSc.Log.Event("Step"):
        Program(Reaction(8), " ".join(sys.argv[1:])).solve().assert_solved(1e-5)
"""


@both_ranks
def test_from_python_with_a_new_snes_for_each_solve(ranks, tmp_path):
    output = script(ranks, tmp_path, NEW_SOLVERS, SUMMARY, SHORTCUTS)
    assert output.count("3 solves: 0 failed, 0 left to Newton") == 1
    assert "each solve had a new SNES" in output


@pytest.mark.parametrize("option", ["-snes_lag_jacobian 1", "-snes_nlkrylov_level linear"])
def test_the_option_that_lowered_the_level_is_named(option, tmp_path):
    output = script(1, tmp_path, NEW_SOLVERS, f"{SUMMARY} {SHORTCUTS} {option}")
    assert re.search(f"advice: the level was lowered in 3 of 3 .*{option.split()[0]}", output)
    assert_shares_add_up(output)


def test_nothing_is_printed_unasked(tmp_path):
    assert "nlKrylov" not in script(1, tmp_path, NEW_SOLVERS, "-snes_nlkrylov_costs measure")


def test_the_command_of_the_docs_and_the_costs_that_it_prints():
    """With those costs, as without, the plugin does less work than Newton."""
    page = (ROOT / "docs/tuning.md").read_text(encoding="utf-8")
    (command,) = re.findall(r"^python (.*)$", page, re.M)
    newton = python(1, *command.split(), "-snes_type", "newtonls", "-log_view")
    summary = python(1, *command.split())
    tuned = python(1, *command.split(), *re.search(r"measured: (.*)", page)[1].split())
    assert "-snes_nlkrylov_costs" in summary
    for output in summary, tuned:
        assert count(output, "PC set-ups") < count(newton, "PCSetUp") / 2
        assert count(output, "assemblies") < count(newton, "SNESJacobianEval")
