"""Too few unknowns, awkward Jacobians, and preconditioners that fail or do harm."""

import numpy as np
import pytest
from problems.bratu import Bratu
from support import (
    METHODS,
    Reason,
    assert_root,
    both_presets,
    cubic,
    every_method,
    linear,
    solve,
    solve_with,
)

pytestmark = pytest.mark.mpi


@every_method
@both_presets
@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_fewer_unknowns_than_ranks_steps_or_directions(method, preset, jacobian, n):
    problem, root = cubic(n)
    assert_root(solve(problem, preset, method, jacobian), root)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "-pc_type bjacobi -sub_pc_type lu",
        "-pc_type asm",
        "-pc_type redundant",
        "-pc_type asm -snes_mf_operator",
    ],
)
def test_failed_factorisation(text):
    broken = True
    problem, root = cubic(8)
    derivative = problem.derivative
    problem.derivative = lambda x: derivative(x) * (np.arange(8) < 8 - broken)[:, None]
    result = solve(problem, text, jacobian="assembled")
    assert result.reason == Reason.DIVERGED_LINEAR_SOLVE
    assert "-pc_factor_shift_type" in result.solver.explain()
    np.testing.assert_array_equal(result.x, problem.x0)
    broken = False
    assert_root(solve_with(result.snes, problem), root)


AWKWARD = {
    "identity": np.eye(6),
    "two eigenvalues": np.diag([1.0, 1, 1, 2, 2, 2]),
    "skew": np.kron(np.diag([1.0, 2, 3]), [[0, 1], [-1, 0]]),
    "cyclic": np.roll(np.eye(6), 1, axis=0),
    "singular": np.diag([0.0, 0, 1, 2, 3, 4]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", ["exact", "differences"])
@pytest.mark.parametrize("name", AWKWARD)
def test_breakdown_where_a_direction_exists(name, jacobian, method):
    A = AWKWARD[name]
    b = A @ (np.eye(6)[0] if name == "cyclic" else np.arange(1.0, 7))
    result = solve(linear(A, b), "-snes_rtol 1e-10", method, jacobian)
    assert result.reason > 0
    np.testing.assert_allclose(A @ result.x, b, atol=1e-8)


@every_method
@both_presets
@pytest.mark.parametrize("A", [np.zeros((6, 6)), AWKWARD["singular"]], ids=["zero", "singular"])
def test_breakdown_where_none_exists(A, method, preset):
    result = solve(linear(A, np.ones(6)), preset, method, "exact")
    assert result.reason < 0
    assert result.iterations < 100
    assert np.isfinite(result.x).all()


@every_method
@pytest.mark.parametrize("kept", [0, 0.5], ids=["zero", "half"])
def test_useless_preconditioner_ends_as_under_newton(method, kept):
    class Blind:
        def apply(self, pc, r, z):
            z.array[:] = r.array_r * (np.arange(*r.getOwnershipRange()) < kept * r.getSize())

    def prepare(snes):
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(Blind())

    ours, newton = (solve(Bratu(12), "", each, "exact", prepare) for each in (method, "newtonls"))
    assert ours.reason == newton.reason
    assert ours.iterations <= newton.iterations + 1


def test_nonlinear_preconditioner_that_undoes_each_step_ends_early():
    def prepare(snes):
        snes.getNPC().setType("python")
        snes.getNPC().setPythonContext(Spoiler())

    class Spoiler:
        def solve(self, snes, b, x):
            x.shift(0.5)
            snes.setConvergedReason(Reason.CONVERGED_ITS)

    result = solve(cubic()[0], prepare=prepare)
    assert result.reason < 0
    assert result.iterations < 300
