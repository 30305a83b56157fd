"""C and Fortran programs, unchanged: PETSc's tutorials and our own examples."""

import re

import numpy as np
import pytest
from petsc4py import PETSc
from support import ROOT, flags, launch

OURS = f"-python {flags()}"
EX5 = "snes/tutorials/ex5.c", "-da_grid_x 9 -da_grid_y 9 -par 6"
EX19 = "snes/tutorials/ex19.c", "-lidvelocity 100 -grashof 100"


def root_of(program, text, folder, ranks=2):
    path = folder / "root.dat"
    report = f"-snes_rtol 1e-10 -snes_converged_reason -snes_view_solution binary:{path}"
    output = launch(ranks, program, text, report, cwd=folder)
    assert "Nonlinear solve converged" in output
    assert "Nonlinear solve did not converge" not in output
    return PETSc.Vec().load(PETSc.Viewer().createBinary(str(path), "r")).array.copy()


def assert_same_root(program, text, folder, ours=OURS):
    newton, root = (root_of(program, f"{text} {solver}", folder) for solver in ("", ours))
    np.testing.assert_allclose(root, newton, rtol=0, atol=1e-6 * abs(newton).max())


@pytest.mark.parametrize("client", [EX5, EX19], ids=["ex5", "ex19"])
@pytest.mark.parametrize(
    "text",
    [
        "-da_refine 3",
        "-da_refine 3 -pc_type mg",
        "-da_refine 2 -pc_type fieldsplit",
        "-da_refine 3 -snes_mf_operator",
        "-da_refine 1 -snes_grid_sequence 2 -pc_type mg",
    ],
)
def test_tutorial(client, text, tutorial, tmp_path):
    if "fieldsplit" in text and client is EX5:
        # ex5 has one field, so its points are dealt out to two.
        text = "-da_grid_x 16 -da_grid_y 16 -pc_type fieldsplit -pc_fieldsplit_block_size 2"
        text += " -pc_fieldsplit_0_fields 0 -pc_fieldsplit_1_fields 1"
    assert_same_root(tutorial(client[0]), f"{client[1]} {text}", tmp_path)


@pytest.mark.parametrize(
    "text",
    ["-da_refine 5", "-da_refine 4 -grashof 1e4", "-da_refine 4 -grashof 1e4 -pc_mg_levels 2"],
)
def test_cavity_under_multigrid_that_is_far_from_the_inverse(text, tutorial):
    """Loose solves give steps many times longer than Newton's here."""
    text = f"{EX19[1]} {text} -pc_type mg -log_view -snes_error_if_not_converged"
    newton, ours = (
        int(re.search(r"SNESJacobianEval +(\d+)", launch(1, tutorial(EX19[0]), text, solver))[1])
        for solver in ("", OURS)
    )
    assert ours <= 3 * newton


def test_tutorial_with_fas_smoother(tutorial, tmp_path):
    fas = f"-python -snes_type fas {flags('GCR', 'fas_levels_')} -fas_levels_snes_max_it 2"
    assert_same_root(tutorial(EX5[0]), f"{EX5[1]} -da_refine 2", tmp_path, fas)


@pytest.mark.parametrize("client", [EX5, EX19], ids=["ex5", "ex19"])
@pytest.mark.parametrize("refine", [2, 4])
def test_no_more_factorisations_than_newton(client, refine, tutorial):
    text = f"{client[1]} -da_refine {refine} -pc_type lu -log_view -snes_error_if_not_converged"
    newton, ours = (
        int(re.search(r"MatLUFactorNum +(\d+)", launch(1, tutorial(client[0]), text, solver))[1])
        for solver in ("", OURS)
    )
    assert ours <= newton


def test_log_view_of_a_c_program_counts_our_reductions(tutorial):
    output = launch(2, tutorial(EX5[0]), EX5[1], OURS, "-da_refine 2 -snes_mf -log_view")
    row = re.search(r"^NLKrylovOrthog .*", output, re.M)[0].split()
    assert float(row[9]) == pytest.approx(int(row[1]), rel=0.1)


def test_c_example(build, tmp_path):
    text = "-da_grid_x 30 -da_grid_y 30 -lambda 5"
    assert_same_root(build(ROOT / "examples/bratu.c"), text, tmp_path)


def test_fortran_example(build, tmp_path):
    assert_same_root(build(ROOT / "examples/bratu_1d.F90"), "", tmp_path)


def test_bad_option_is_named_on_every_rank_of_a_c_program(build):
    program = build(ROOT / "examples/bratu.c")
    output = launch(2, program, OURS, "-snes_nlkrylov_preset fast", status=None)
    assert "-snes_nlkrylov_preset (keyword preset) takes default or paper" in output
