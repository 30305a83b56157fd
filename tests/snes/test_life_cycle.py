"""A SNES is set up, nested, switched, reset and refined as any other."""

import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from support import (
    WORLD,
    assert_root,
    bratu,
    cubic,
    flags,
    keep,
    newton_root,
    options,
    solve,
    solve_with,
)

pytestmark = pytest.mark.mpi


def test_two_solvers_with_prefixes_one_inside_the_other(root):
    problem, (small, small_root) = bratu(), cubic()
    outer, inner, answers = keep(problem.create_snes()), keep(small.create_snes()), []
    outer.setOptionsPrefix("a_")
    inner.setOptionsPrefix("b_")
    text = "-a_snes_nlkrylov_m 3 -b_snes_nlkrylov_m 2 -snes_nlkrylov_m 0"
    with options(f"{flags('GCRO', 'a_')} {flags('GMRESR', 'b_')} {text}"):
        outer.setFromOptions()
        inner.setFromOptions()
    outer.setMonitor(lambda snes, its, norm: its < 3 and answers.append(solve_with(inner, small)))
    assert_root(solve_with(outer, problem), root)
    assert_root(answers[-1], small_root)
    assert [snes.getConvergenceHistory()[1].max() for snes in (outer, inner)] == [3, 2]


def test_sub_communicators_solve_different_problems():
    colour = WORLD.rank % 2
    comm = PETSc.Comm(WORLD.tompi4py().Split(colour))
    problem, root = cubic(10 + 20 * colour, seed=colour, comm=comm)
    assert_root(solve(problem, jacobian="assembled"), root)


def test_second_set_from_options_keeps_limits_and_reads_new_options(root):
    problem = bratu()
    snes = solve(problem).snes
    snes.setTolerances(max_it=50)
    with options(f"{flags()} -snes_nlkrylov_m 5"):
        snes.setFromOptions()
    assert_root(solve_with(snes, problem), root)
    assert snes.getConvergenceHistory()[1].max() == 5
    assert snes.getTolerances()[3] == 50


def test_switching_to_newton_and_back(root):
    problem = bratu()
    snes = solve(problem, jacobian="assembled").snes
    for method in "newtonls", "LGMRES":
        with options(flags(method)):
            snes.setFromOptions()
        assert_root(solve_with(snes, problem), root)


@pytest.mark.parametrize("text", ["", "-snes_nlkrylov_recycle"])
def test_reset_with_a_new_size(text):
    snes = solve(cubic(12)[0], text).snes
    snes.reset()
    snes.setDM(PETSc.DMShell().create())
    problem, root = cubic(31)
    snes.setFunction(problem._counted_residual, problem.start())
    assert_root(solve_with(snes, problem), root)


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("text", ["", "-snes_nlkrylov_recycle"])
def test_grid_sequencing(jacobian, text):
    result = solve(Bratu(5, 5.0, 0.0), f"-snes_grid_sequence 2 {text}", jacobian=jacobian)
    assert_root(result, newton_root(bratu()))
