"""Linear solvers and tolerances under which a shortcut could cost more than Newton's steps."""

import numpy as np
import pytest
from models import (
    ILU,
    LU,
    Model,
    Program,
    Reaction,
    error,
    implicit_stepper,
    march,
    ours_and_newton,
)
from scipy import sparse
from situations import pc_applications, second_difference
from support import Reason

pytestmark = pytest.mark.mpi

SPLIT = "-pc_type fieldsplit -pc_fieldsplit_block_size 2"


def work(model, text, tolerance=1e-6, **layout):
    """Our PC applications and residuals in one solve, and Newton's."""

    def run(method):
        program, before = Program(model, text, method, **layout), pc_applications()
        program.solve().assert_solved(tolerance)
        return np.array([pc_applications() - before, len(program.residuals)])

    return ours_and_newton(run)


def saddle_point(cubic, n=16):
    """Velocities and multipliers in turn, with zeros on the multipliers' diagonal."""
    constraint = sparse.diags([2.0, -1.0], [0, 1], (n, n))
    A = sparse.kron(second_difference(n), [[1, 0], [0, 0]])
    A += sparse.kron(constraint, [[0, 0], [1, 0]]) + sparse.kron(constraint.T, [[0, 1], [0, 0]])
    weight, root = np.tile([cubic, 0], n), np.tile([1, 100], n) * np.cos(np.arange(2 * n))
    return Model(
        lambda x: A @ (x - root) + weight * (x**3 - root**3),
        lambda x: A + sparse.diags(3 * weight * x * x),
        np.zeros(2 * n),
        root,
    )


@pytest.mark.parametrize("cubic", [0.0, 1.0], ids=["linear", "nonlinear"])
def test_a_full_schur_factorisation_under_preonly_is_a_whole_solver(cubic):
    text = (
        f"-ksp_type preonly {SPLIT} -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type full "
        "-pc_fieldsplit_schur_precondition selfp -fieldsplit_0_ksp_type preonly "
        "-fieldsplit_0_pc_type redundant -fieldsplit_1_pc_type jacobi -fieldsplit_1_ksp_rtol 1e-10"
    )
    ours, newton = work(saddle_point(cubic), text, block=2)
    assert ours[0] <= 1.5 * newton[0]
    assert ours[1] <= 2 * newton[1]


def test_a_pc_that_holds_a_krylov_solve_is_not_applied_again_and_again():
    text = "-ksp_type preonly -pc_type ksp -ksp_ksp_rtol 1e-8 -ksp_pc_type jacobi"
    ours, newton = work(Reaction(10), text)
    assert ours[0] <= 1.5 * newton[0]


@pytest.mark.parametrize("kind", ["additive", "multiplicative", "schur"])
def test_a_field_split_is_applied_about_as_often_as_by_newton(kind):
    text = f"{SPLIT} -pc_fieldsplit_type {kind}"
    ours, newton = work(Reaction(10, wind=0.3), text, block=2)
    assert ours[0] <= 1.2 * newton[0]


@pytest.mark.parametrize("power, n", [(1, 100), (2, 60)], ids=["string", "beam"])
def test_short_restarts_cost_about_as_much_as_the_users_gmres(power, n):
    """The user has lengthened the restart, since GMRES needs nearly every direction here."""
    A = np.linalg.matrix_power(second_difference(n).toarray(), power)
    root = np.random.default_rng(0).normal(1, 0.3, n)
    model = Model(
        lambda u: A @ (u - root) + 1e-7 * (u**3 - root**3),
        lambda u: A + np.diag(3e-7 * u * u),
        np.zeros(n),
        root,
    )
    # The beam's condition number lets the tolerance leave this error.
    ours, newton = work(model, f"-pc_type jacobi -ksp_gmres_restart {n + 5}", 1e-2)
    assert ours[0] <= 1.5 * newton[0]


@pytest.mark.parametrize("pc", [LU, ILU], ids=["lu", "ilu"])
@pytest.mark.parametrize("distance", [1e-9, 1e-6])
def test_the_default_stol_ends_the_solves_of_a_time_stepper(distance, pc):
    """Near a steady state the steps are tiny long before the residual has fallen by rtol."""

    def run(method):
        model, points = Reaction(6), []
        model.start, jacobian = (1 + distance) * model.root, model.jacobian
        model.jacobian = lambda u: points.append(u) or jacobian(u)
        ts, u = implicit_stepper(model, f"{pc} -snes_rtol 1e-12", method)
        state = march(ts, u, [1e-3, 2e-3, 5e-4] * 2)
        assert ts.getSNES().getConvergedReason() == Reason.CONVERGED_SNORM_RELATIVE
        return state, len(points), ts.getSNESIterations()

    ours, newton = ours_and_newton(run)
    assert error(ours[0], newton[0]) < 1e-8
    assert ours[1] <= 1.2 * newton[1] and ours[2] <= 1.5 * newton[2]
