"""Programs whose limits and hooks were written for newtonls."""

import re

import pytest
from support import METHODS, ROOT, flags, launch, python

OURS, NEWTON = f"-python {flags()}", flags("newtonls")


def test_ex30_converges_within_its_own_limits(tutorial, tmp_path):
    """It allows 20 iterations, and chooses its continuation steps from the count."""
    program = tutorial("snes/tutorials/ex30.c")
    ours, newton = (launch(1, program, "-ni 18", s, cwd=tmp_path) for s in (OURS, NEWTON))
    assert "FAILED TO CONVERGE" not in ours
    stages, newtons_stages = (
        re.findall(r"Continuation parameter = (\S+)", output) for output in (ours, newton)
    )
    assert float(stages[-1]) >= 1
    assert len(stages) <= 1.5 * len(newtons_stages) + 2


def test_ex24_retries_no_more_steps_than_under_newton(tutorial):
    text = "-pc_type lu -ts_dt 1e-5 -ts_max_time 1e5 -n 50 -snes_max_it 5"
    text += " -ts_max_snes_failures -1 -ts_view"

    def retries(solver):
        output = launch(1, tutorial("ts/tutorials/ex24.c"), text, solver)
        # Pseudo-time stepping ends at the steady state, where the gradient df vanishes.
        assert float(re.findall(r"df= *(\S+)", output)[-1]) < 1e-6
        counts = "nonlinear solve failures", "rejected steps"
        return [int(re.search(rf"number of {what}=(\d+)", output)[1]) for what in counts]

    for ours, newton in zip(retries(OURS), retries(NEWTON)):
        assert ours <= newton


C_HOOK = r"""
static PetscErrorCode Update(SNES snes, PetscInt step)
{
  return PetscPrintf(PETSC_COMM_WORLD, "update %d\n", (int)step);
}

int main("""

FORTRAN_HOOK = """contains

  subroutine update(snes, step, ierr)
    SNES :: snes
    PetscInt :: step
    PetscErrorCode :: ierr
    character(len=80) :: line

    write (line, '(a, i0, a)') 'update ', step, new_line('a')
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, line, ierr))
  end subroutine
"""


def assert_hook_runs_each_iteration(program, ranks, text=""):
    output = launch(ranks, program, OURS, "-snes_converged_reason", text)
    iterations = int(re.search(r"solve converged due to \w+ iterations (\d+)", output)[1])
    assert iterations > 0
    assert re.findall(r"update (\d+)", output) == [str(i) for i in range(iterations)]


@pytest.mark.parametrize("ranks", [1, 2])
def test_update_hook_in_c(ranks, build, tmp_path):
    source = (ROOT / "examples/bratu.c").read_text().replace("int main(", C_HOOK)
    solve, path = "PetscCall(SNESSolve(", tmp_path / "hooked.c"
    path.write_text(source.replace(solve, f"PetscCall(SNESSetUpdate(snes, Update));\n{solve}"))
    assert_hook_runs_each_iteration(build(path), ranks, "-da_grid_x 12 -da_grid_y 12 -lambda 5")


def test_update_hook_in_fortran(build, tmp_path):
    source = (ROOT / "examples/bratu_1d.F90").read_text().replace("contains\n", FORTRAN_HOOK)
    solve, path = "PetscCallA(SNESSolve(", tmp_path / "hooked.F90"
    hook = "PetscCallA(SNESSetUpdate(snes, update, ierr))"
    path.write_text(source.replace(solve, f"{hook}\n{solve}"))
    assert_hook_runs_each_iteration(build(path), 2)


MISSPELT = "-snes_type python -snes_python_type snes_nlkrylov.gcro"


def assert_lists_the_classes(output):
    assert all(re.search(rf"\b{name}\b", output) for name in [*METHODS, "Orthomin"]), output
    assert not re.search(r"SEGV|Segmentation|signal (number )?\d", output), output


@pytest.mark.parametrize("ranks", [1, 2])
def test_misspelt_class_in_python(ranks):
    assert_lists_the_classes(python(ranks, "examples/bratu.py -n 8", MISSPELT, status=None))


def test_misspelt_class_in_c(build):
    program = build(ROOT / "examples/bratu.c")
    assert_lists_the_classes(launch(1, program, "-python", MISSPELT, status=None))


@pytest.mark.parametrize(
    ("source", "text", "ranks"),
    [("snes/tutorials/ex5.c", "-par 5", 2), ("snes/tutorials/ex5f.F90", "", 1)],
    ids=["C", "Fortran"],
)
def test_a_compiled_program_nests_its_differenced_products(source, text, ranks, tutorial):
    text += " -da_refine 4 -snes_mf_operator -snes_view -snes_converged_reason"

    def residuals(solver):
        output = launch(ranks, tutorial(source), text, solver)
        assert "Nonlinear solve converged" in output
        return int(re.search(r"number of function evaluations=(\d+)", output)[1])

    assert residuals(OURS) < residuals(NEWTON) / 3
