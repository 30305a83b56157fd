"""Monitors, counts, tolerances, limits and convergence tests mean what they do for newtonls."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from support import (
    Reason,
    assert_root,
    bratu,
    cubic,
    solve,
)

pytestmark = pytest.mark.mpi


def test_monitors_history_counts_and_vectors():
    (problem, _), seen = cubic(), []

    def monitor(snes, iteration, norm):
        x, f = (problem.gather(v) for v in (snes.getSolution(), snes.getFunction()[0]))
        np.testing.assert_array_equal(f, problem.function(x))
        assert (iteration, norm) == (snes.getIterationNumber(), snes.getFunctionNorm())
        assert norm == pytest.approx(np.linalg.norm(f))
        seen.append((iteration, norm, x))

    result = solve(problem, "-snes_rtol 1e-6", prepare=lambda snes: snes.setMonitor(monitor))
    snes, (iterations, norms, path) = result.snes, zip(*seen)
    assert list(iterations) == list(range(result.iterations + 1))
    assert list(norms) == list(result.norms)
    assert snes.getFunctionEvaluations() == result.evaluations
    assert snes.getConvergenceHistory()[1].sum() == result.solver.statistics.inner_steps
    assert snes.getLinearSolveIterations() == result.solver.statistics.inner_steps
    np.testing.assert_array_equal(problem.gather(snes.getFunction()[0]), problem.function(result.x))
    update = problem.gather(snes.getSolutionUpdate())
    np.testing.assert_allclose(path[-2] - update, result.x, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "reason", "limit"),
    [
        ("-snes_rtol 1e-3", Reason.CONVERGED_FNORM_RELATIVE, None),
        ("-snes_atol 1e-4", Reason.CONVERGED_FNORM_ABS, 1e-4),
        ("-snes_rtol 0", Reason.CONVERGED_SNORM_RELATIVE, 1e-13),
    ],
)
def test_tolerances(text, reason, limit):
    result = solve(bratu(), text)
    assert result.reason == reason
    assert result.norms[-1] <= (limit or 1e-3 * result.norms[0])


def test_unreachable_tolerance_without_stol_is_a_failure_that_says_so(root):
    result = solve(bratu(), "-snes_rtol 0 -snes_stol 0")
    assert result.reason < 0
    assert "rounding" in result.solver.explain()
    np.testing.assert_allclose(result.x, root, atol=1e-10)


@pytest.mark.parametrize("limit", [0, 1, 2])
def test_iteration_limit(limit):
    result = solve(Bratu(48), f"-snes_max_it {limit}", "GCR")
    assert (result.reason, result.iterations) == (Reason.DIVERGED_MAX_IT, limit)


def test_newton_meets_a_limit_that_cheap_steps_do_not():
    result = solve(Bratu(48), "-snes_max_it 20", "GCR")
    assert result.reason > 0
    assert result.iterations == solve(Bratu(48), "-snes_mf", "newtonls").iterations


def test_default_limits_allow_hundreds_of_steps():
    result = solve(Bratu(48), method="GCR")
    assert result.reason > 0
    assert result.iterations > 100


@pytest.mark.parametrize("verdict", [Reason.CONVERGED_FNORM_ABS, Reason.DIVERGED_LOCAL_MIN])
def test_custom_convergence_test(verdict):
    def test(snes, iteration, norms):
        x_norm, _, f_norm = norms
        assert f_norm == pytest.approx(snes.getFunction()[0].norm())
        assert iteration == 0 or x_norm == pytest.approx(snes.getSolution().norm())
        return verdict if iteration == 3 else 0

    result = solve(bratu(), prepare=lambda snes: snes.setConvergenceTest(test))
    assert (result.reason, result.iterations) == (verdict, 3)


@pytest.mark.parametrize(("text", "iterations"), [("", 0), ("-snes_force_iteration", 1)])
def test_force_iteration(text, iterations):
    result = solve(bratu(), f"-snes_atol 100 {text}")
    assert (result.reason, result.iterations) == (Reason.CONVERGED_FNORM_ABS, iterations)


def test_error_if_not_converged(root):
    assert_root(solve(bratu(), "-snes_error_if_not_converged"), root)
    with pytest.raises(PETSc.Error) as caught:
        solve(bratu(), "-snes_error_if_not_converged -snes_max_it 1")
    assert caught.value.ierr == 91
