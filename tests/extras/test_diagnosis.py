"""A failed solve names its cause, and spends no last resort where that is hopeless."""

import re

import numpy as np
import pytest
from models import ILU, LU, Model, Program, Reaction, whole
from scipy import sparse
from support import NOT_FINITE, Reason

pytestmark = pytest.mark.mpi

#: On two ranks this row is the last rank's. With two fields it is in the second.
ROW = 151


def mistaken(factor, rows=ROW):
    """These rows of the Jacobian are multiplied by the factor."""
    model = Reaction()
    right, factors = model.jacobian, np.ones(len(model.start))
    factors[rows] = factor
    model.jacobian = lambda u: sparse.diags(factors) @ right(u)
    return model


def named_row(program):
    return int(re.search(r"in row (\d+)", program.solver.explain())[1])


def assert_left_in_order(program):
    f = whole(program.snes.getFunction()[0])
    np.testing.assert_array_equal(f, program.model.f(program.x))


@pytest.mark.parametrize("text", [LU, ILU, f"{LU} -snes_nlkrylov_level auto"])
@pytest.mark.parametrize("rows", [[ROW], range(1, 196, 2), range(196)], ids=["one", "field", "all"])
def test_a_wrong_sign_ends_as_under_newton(rows, text):
    ours, newton = (
        Program(mistaken(-1, rows), text, method, block=2).solve(-1.0 * (rows == [ROW]))
        for method in ("GCRO", "newtonls")
    )
    assert ours.reason == newton.reason < 0
    assert re.search("wrong sign.*-snes_test_jacobian.*-snes_mf_operator", ours.solver.explain())
    assert named_row(ours) in rows
    assert f"(field {named_row(ours) % 2})" in ours.solver.explain()
    assert len(ours.assemblies) <= 2 * len(newton.assemblies) + 2
    assert_left_in_order(ours)
    if not newton.iterations:
        np.testing.assert_array_equal(ours.x, newton.x)


def test_a_wrong_sign_is_found_within_bounds():
    def bound(program):
        program.snes.setVariableBounds(program.vector(-0.5), program.vector(1e-6))

    program = Program(mistaken(-1, range(196)), LU, prepare=bound).solve(-1e-3)
    assert "wrong sign" in program.solver.explain()
    assert np.min(program.residuals) >= -0.5 and np.max(program.residuals) <= 1e-6


def test_the_advice_has_the_prefix_and_helps():
    program = Program(mistaken(-1, range(196)), LU)
    program.snes.setOptionsPrefix("flow_")
    assert "-flow_snes_mf_operator" in program.solve().solver.explain()
    Program(program.model, f"{ILU} -snes_mf_operator").solve().assert_solved()


def test_an_inexact_row_is_named_after_the_last_resorts():
    program = Program(mistaken(-20), f"{LU} -snes_max_it 80").solve()
    assert program.reason < 0 and named_row(program) == ROW
    assert "inexact" in program.solver.explain()


def test_a_plateau_gets_no_last_resort():
    model = Reaction()
    flat = sparse.identity(len(model.start), format="csr") * 0.0
    model.f, model.jacobian = np.ones_like, lambda u: flat
    program = Program(model, "-pc_type jacobi").solve()
    assert program.reason < 0 and "does not change with x" in program.solver.explain()
    assert len(program.assemblies) <= 3 and program.snes.getKSP().its < 10


def test_a_warm_failure_costs_no_further_residual():
    model = mistaken(-1, range(196))
    ours, newton = (
        Program(model, f"{LU} -snes_nlkrylov_level auto", method).solve(1.01 * model.root)
        for method in ("GCRO", "newtonls")
    )
    assert ours.reason == newton.reason < 0
    assert len(ours.residuals) == len(newton.residuals)


def picard(conductivity, load, n=20):
    """-(k(u)·u')' = load, with a matrix that leaves the derivative of k out."""
    slope = sparse.diags([1.0, -1.0], [0, -1], (n + 1, n))

    def matrix(u):
        return (n + 1) ** 2 * slope.T @ sparse.diags(conductivity(abs(slope) @ u / 2)) @ slope

    return Model(lambda u: matrix(u) @ u - load * np.linspace(1, 2, n), matrix, np.zeros(n))


def kinked():
    """Newton's method stalls at the kink x = 0, where the slope of f changes its sign."""
    return Model(
        lambda x: 1 + abs(x) - x**3 / 2,
        lambda x: np.diag(np.where(x < 0, -1, 1) - 3 * x**2 / 2),
        np.full(4, 0.3),
    )


@pytest.mark.parametrize(
    "model",
    [picard(lambda u: np.exp(2 * u), 100), picard(lambda u: 0.01 + u * u, 10), kinked()],
    ids=["picard, exponential", "picard, square", "kink"],
)
def test_an_approximate_jacobian_or_a_kink_is_still_rescued(model):
    assert Program(model, LU, "newtonls").solve().reason < 0
    program = Program(model, LU).solve()
    assert program.reason > 0
    assert np.linalg.norm(model.f(program.x)) <= 1e-6 * np.linalg.norm(model.f(model.start))
    assert "Jacobian" not in program.solver.explain()


@pytest.mark.parametrize("text", ["", "-snes_mf", f"-snes_mf_operator {ILU}"])
def test_cancellation_is_named_and_the_advice_helps(text):
    exact = Reaction()
    model = Model(
        lambda u: (exact.f(u) + 1e9 * (1 + u)) - 1e9 * (1 + u),
        exact.jacobian,
        exact.start,
        exact.root,
    )
    text, assembled = f"{text} -snes_rtol 1e-4", "operator" in text
    program = Program(model, text, assembled=assembled).solve()
    assert program.reason < 0
    assert re.search(r"noise, worst in row \d+; try -mat_mffd_err", program.solver.explain())
    assert_left_in_order(program)
    Program(model, f"{text} -mat_mffd_err 1e-4", assembled=assembled).solve().assert_solved(1e-3)


@pytest.mark.parametrize("assembled", [True, False])
@pytest.mark.parametrize("where", ["solution vector", "residual"])
def test_the_first_entry_that_is_not_finite_is_named(where, assembled):
    exact, spoilt = Reaction(), np.zeros(196)
    spoilt[[ROW, ROW + 9]] = np.inf, np.nan
    model = Model(
        lambda u: exact.f(np.nan_to_num(u, posinf=0)) + spoilt, exact.jacobian, exact.start
    )
    program = Program(model, LU * assembled, assembled=assembled, block=2)
    program.solve(None if where == "residual" else spoilt)
    assert program.reason == NOT_FINITE and len(program.residuals) == 1
    assert f"{where} holds NaN or Inf, first in row {ROW} (field 1)" in program.solver.explain()


@pytest.mark.parametrize("text", [ILU, f"{ILU} -snes_linesearch_type bt"], ids=["resorts", "none"])
def test_a_row_of_the_jacobian_that_is_not_finite_is_named(text):
    program = Program(mistaken(np.nan), text).solve()
    assert program.reason == Reason.DIVERGED_LINEAR_SOLVE
    assert f"the Jacobian holds NaN or Inf, first in row {ROW};" in program.solver.explain()
