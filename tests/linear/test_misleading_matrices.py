"""Matrices that mislead: after a change of the equations, at a kink, or under Picard steps."""

import numpy as np
import pytest
from models import FULL_STEPS, GAMG, ILU, LU, Model, Program, Reaction, error, factorisations
from petsc4py import PETSc
from scipy import sparse

pytestmark = pytest.mark.mpi

N = 20
DIFFERENCE = sparse.diags([1, -1.0], [0, -1], (N + 1, N), format="csr")
STIFFNESS = DIFFERENCE.T @ DIFFERENCE * (N + 1) ** 2
SMALL_GAMG = f"{GAMG} -pc_gamg_coarse_eq_limit 5"


class Rod:
    """rows·(-u″ + u³ - load) + springs·(u - anchor)."""

    def __init__(self):
        self.start, self.rows, self.springs = np.zeros(N), np.ones(N), np.zeros(N)
        self.load, self.anchor = 20.0, 0.0

    def f(self, u):
        return self.rows * (STIFFNESS @ u + u**3 - self.load) + self.springs * (u - self.anchor)

    def jacobian(self, u):
        inner = STIFFNESS + sparse.diags(3 * u * u)
        return sparse.diags(self.rows) @ inner + sparse.diags(self.springs)

    def root(self, u):
        for _ in range(20):
            u = u - np.linalg.solve(self.jacobian(u).toarray(), self.f(u))
        return u


def switch_a_penalty(rod, count, random):
    rod.springs[N // 3], rod.springs[-1], rod.anchor = 1e11 * (count % 2), 1e8, random.uniform()


def rescale_rows(rod, count, random):
    rod.rows[: N // 2], rod.load = 10 ** random.uniform(-8, 8), 20.0 + 2 * count


@pytest.mark.parametrize("change", [switch_a_penalty, rescale_rows])
@pytest.mark.parametrize("pc", [LU, ILU, SMALL_GAMG])
@pytest.mark.parametrize("seed", range(3))
def test_rows_that_change_units_between_solves(change, pc, seed):
    rod, random = Rod(), np.random.default_rng(seed)
    ours, newton, start = Program(rod, pc), Program(rod, pc, "newtonls"), rod.start
    for count in range(6):
        change(rod, count, random)
        ours.solve(start), newton.solve(start)
        start = rod.root(start)
        if newton.reason > 0:
            assert ours.reason > 0
            assert error(ours.x, start) <= max(1e-4, 30 * error(newton.x, start))


@pytest.mark.parametrize("search", ["", FULL_STEPS])
def test_a_load_that_enters_and_leaves_contact(search):
    load = 0.0
    model = Model(
        lambda u: STIFFNESS @ u + u**3 - load + 1e4 * np.maximum(u - 1, 0),
        lambda u: STIFFNESS + sparse.diags(3 * u * u + 1e4 * (u > 1)),
        np.zeros(N),
    )
    ours, newton = (Program(model, f"{LU} {search}", m) for m in ("GCRO", "newtonls"))
    for load in 4.0, 8.0, 12.0, 16.0, 12.0, 8.0, 4.0:  # noqa: B007
        assert ours.solve().reason > 0 and newton.solve().reason > 0
        assert error(ours.x, newton.x) < 1e-5


def test_a_residual_that_refills_the_matrix_costs_no_factorisation():
    """As that of SNESSetPicard does."""
    model = Reaction()
    program, residual = Program(model, LU), model.f

    def refilling(u):
        program.matrix.scale(2.0), program.matrix.scale(0.5)
        return residual(u)

    model.f, before = refilling, factorisations()
    program.solve().assert_solved()
    assert factorisations() - before == program.snes.getPythonContext().statistics.set_ups


def test_a_residual_that_refills_the_matrix_only_when_the_point_has_moved():
    """PETSc's Landau operator caches so. What it leaves in the matrix is no Jacobian."""
    model, filled_at = Reaction(8), None
    program, residual = Program(model, ILU), model.f

    def refilling(u):
        nonlocal filled_at
        if not np.array_equal(u, filled_at):
            filled_at = u
            program.matrix.scale(-1.0)
        return residual(u)

    model.f = refilling
    for _ in range(4):
        model.root = 1.05 * model.root
        program.solve().assert_solved()
        assert program.solver.statistics.secant_steps == 0


def test_a_strict_ksp_forgives_the_short_solves_inside_its_pc():
    Program(Reaction(8), f"{SMALL_GAMG} -ksp_error_if_not_converged").solve().assert_solved(1e-6)


def test_a_strict_ksp_raises_on_a_failed_factorisation():
    model = Model(
        lambda u: u - 1, lambda u: sparse.diags(np.arange(N) > 0, dtype=float), np.zeros(N)
    )
    with pytest.raises(PETSc.Error):
        Program(model, f"{LU} -ksp_error_if_not_converged").solve()


@pytest.mark.parametrize("pc", [LU, ILU, SMALL_GAMG])
def test_a_matrix_that_is_half_the_jacobian_costs_few_iterations(pc):
    """Full steps on it overshoot, and gain 5% each."""
    model = Reaction(8, rate=1.0)
    exact = model.jacobian
    model.jacobian = lambda u: exact(u) / 1.95
    program = Program(model, pc).solve()
    program.assert_solved(1e-6)
    assert program.iterations <= 20
