"""The paper's counts, known values of its problems, and its theory."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from paper_in_brief import nlkrylov
from problems.base import small_residual
from problems.bratu import Bratu
from problems.delay_eigenproblem import DelayEigenproblem
from problems.h_equation import HEquation
from problems.kohn_sham import KohnSham
from problems.lennard_jones import LennardJones
from problems.riccati import Riccati
from problems.singular_2d import Singular2D
from support import METHODS, assert_root, cubic, linear, paper, solve

from snes_nlkrylov import GCR, GCRO, GMRESR

pytestmark = pytest.mark.mpi

#: Problem, m, k, rtol, and (iterations, evaluations) for each of METHODS, from two other
#: implementations. A lone number is an iteration count within which they do not converge.
COUNTS = {
    "bratu": (Bratu, 20, 10, 1e-14, [(468, 937), (20, 421), (14, 295), (18, 559)]),
    "bratu 6": (partial(Bratu, 128, 6), 20, 50, 1e-14, [100, (28, 592), (48, 1031), (12, 854)]),
    "h 0.99": (partial(HEquation, 10_000), 4, 10, 1e-12, [(12, 25), (6, 31), (20, 105), (6, 91)]),
    "h 1": (partial(HEquation, 10_000, 1), 4, 10, 1e-12, [100, (20, 101), 100, (20, 301)]),
    "riccati": (Riccati, 8, 6, 1e-15, [(35, 71), (6, 55), (14, 127), (6, 91)]),
    "delay": (DelayEigenproblem, 30, 20, 1e-11, [60, (14, 435), (18, 559), (12, 613)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", COUNTS)
def test_counts_with_exact_products(name, method):
    create, m, k, rtol, row = COUNTS[name]
    problem, expected = create(), row[METHODS.index(method)]
    limit = expected if isinstance(expected, int) else 1000
    text = f"{paper(m, k)} -snes_rtol {rtol} -snes_stol 0 -snes_max_it {limit}"
    result = solve(problem, text, method, "exact")
    if isinstance(expected, int):
        assert result.reason < 0
    else:
        assert result.reason > 0
        assert (result.iterations, result.evaluations) == pytest.approx(expected, rel=0.15)
        assert problem.check(result.vec)[0]


@pytest.mark.parametrize(("method", "iterations"), [("GCR", 468), ("GMRESR", 20), ("GCRO", 14)])
def test_preset_takes_the_iterations_of_the_paper_in_brief(method, iterations):
    problem = Bratu()
    root, in_brief = nlkrylov(problem, f"nl{method}")
    result = solve(problem, f"{paper(20, 10)} -snes_stol 0", method, "exact")
    assert result.reason > 0
    assert result.iterations == in_brief == iterations
    assert (result.vec - root).norm() < 1e-9 * root.norm()


@pytest.mark.parametrize(
    ("n", "lam", "x0", "maximum"), [(100, 0.5, 1, 0.0378855998710), (128, 6, 0, 0.7969991749877)]
)
def test_bratu_maximum(n, lam, x0, maximum):
    result = solve(Bratu(n, lam, x0))
    assert result.reason > 0
    assert result.x.max() == pytest.approx(maximum, abs=1e-10)


def test_bratu_has_no_root_beyond_the_fold():
    result = solve(Bratu(24, 6.9, 0))
    assert result.reason < 0
    assert result.iterations < 300


@pytest.mark.parametrize(
    ("n", "omega", "error"), [(7, 0.5, 1e-11), (1000, 0.99, 1e-10), (10_000, 1, 1e-5)]
)
def test_h_equation_mean(n, omega, error):
    result = solve(HEquation(n, omega))
    assert result.reason > 0
    assert result.x.mean() == pytest.approx(2 / omega * (1 - np.sqrt(1 - omega)), abs=error)


@pytest.mark.parametrize("seed", range(3))
def test_lennard_jones_energy(seed):
    problem = LennardJones(seed)
    assert problem.check(solve(problem).vec)[0]


def test_lennard_jones_count_with_the_complex_step():
    problem = LennardJones()
    result = solve(problem, f"{paper(5, 2)} -snes_max_it 100", "GMRESR", "exact")
    assert problem.check(result.vec)[0]
    assert result.evaluations == pytest.approx(300, rel=0.15)


def test_delay_eigenvalue():
    assert solve(DelayEigenproblem()).x[-1] == pytest.approx(-2.39371831e-3, abs=1e-10)


def test_riccati_against_an_invariant_subspace():
    n, p = 30, 8
    problem = Riccati(n, p)
    result = solve(problem)
    A = 3 * np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    A[-1, -1] = 1.9
    source = np.vstack([problem.source, np.zeros((n - 5, p))])
    # [I; X] spans an invariant subspace of this matrix, for the eigenvalues of B - PQᵀX.
    H = np.block([[problem.B, -problem.P @ np.eye(5, n)], [-source, -A]])
    U = scipy.linalg.schur(H, sort="rhp")[1]
    X = np.vstack(problem.mpi.allgather(result.vec.array_r.reshape(p, -1).T))
    np.testing.assert_allclose(X, U[p:, :p] @ np.linalg.inv(U[:p, :p]), atol=1e-10)


@pytest.mark.parametrize("normalisation", ["orthonormal", "fixed"])
def test_kohn_sham_agrees_with_dense_scf(normalisation):
    n, gamma = 5, 0.5
    problem = KohnSham(n, gamma, normalisation)
    result = solve(problem)
    T, eye = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n)
    L = sum(np.kron(np.kron(a, b), c) for a, b, c in [(T, eye, eye), (eye, T, eye), (eye, eye, T)])
    # L's second eigenvalue is triple, so the start decides which way the second orbital points.
    first, second = np.linalg.eigh(T)[1].T[:2]
    V = np.column_stack([np.kron(along, np.kron(first, first)) for along in (first, second)])
    for _ in range(25):
        density = (V * V).sum(axis=1)
        potential = np.linalg.solve(L, density) - gamma * np.cbrt(density)
        values, V = scipy.linalg.eigh(L + np.diag(potential), subset_by_index=(0, 1))
    assert result.reason > 0
    np.testing.assert_allclose(problem.eigenvalues(result.vec), values, atol=1e-8)


@pytest.mark.parametrize("start", [(0.1, 1.0), (0.001, 0.05)])
@pytest.mark.parametrize("text", ["", paper(2, 2)])
def test_null_space_error_halves_at_a_singular_root(start, text):
    problem = Singular2D(*start)
    assert solve(problem, text, "GMRESR", "exact").reason > 0
    np.testing.assert_allclose(problem.null_space_ratios()[-4:], 0.5, atol=0.02)


@pytest.mark.parametrize("jacobian", ["exact", "differences"])
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("method", "update"),
    [*((m, u) for m in METHODS for u in ("linear", "adaptive")), ("Orthomin", "nonlinear")],
)
def test_variants_reach_a_true_root(method, update, preset, jacobian):
    problem = Bratu(20)
    text = f"-snes_nlkrylov_preset {preset} -snes_nlkrylov_update {update} -snes_rtol 1e-11"
    result = solve(problem, text, method, jacobian)
    assert result.reason > 0
    assert small_residual(problem, result.vec, 1e-11)[0]


@pytest.mark.slow
def test_adaptive_gcr_saves_evaluations():
    plain, adaptive = (
        solve(Bratu(), f"{paper(1, 10)} -snes_nlkrylov_update {update}", "GCR", "exact")
        for update in ("nonlinear", "adaptive")
    )
    assert adaptive.reason > 0
    assert adaptive.evaluations < 0.75 * plain.evaluations


def test_linear_lgmres_reuses_the_images():
    A = np.diag(np.linspace(1, 1000, 200))
    text = f"{paper(4, 3)} -snes_max_it 8 -snes_nlkrylov_update"
    nonlinear, reusing = (
        solve(linear(A, np.ones(200)), f"{text} {update}", "LGMRES", "exact")
        for update in ("nonlinear", "linear")
    )
    np.testing.assert_allclose(reusing.norms, nonlinear.norms, rtol=1e-8)
    saved = nonlinear.solver.statistics.products - reusing.solver.statistics.products
    assert saved == 1 + 2 + 5 * 3


def test_monitor_gives_the_quantities_of_the_theory():
    (problem, root), records, path = cubic(30), [], []

    def track(snes):
        snes.setMonitor(lambda snes, *_: path.append(problem.gather(snes.getSolution())))

    solver = GCR(preset="paper", k=3, monitor=records.append)
    result = solve(problem, "-snes_rtol 1e-8", solver, "exact", track)
    assert_root(result, root, 1e-5)
    assert [record.iteration for record in records] == list(range(1, result.iterations + 1))
    for record, x, following in zip(records, path, path[1:]):
        f, step = problem.function(x), (following - x) / record.step_length
        observed = np.linalg.norm(f + problem.derivative(x) @ step) / np.linalg.norm(f)
        assert record.inexactness == pytest.approx(observed, rel=1e-5)
        assert abs(record.eta - record.mu) - 1e-12 <= record.inexactness <= record.bound + 1e-12
    assert max(record.mu for record in records) > 1e-3


def test_monitor_changes_nothing_but_one_product_a_step():
    plain, watched = (
        solve(Bratu(24), "", GCRO(monitor=monitor), "exact") for monitor in (False, lambda _: None)
    )
    np.testing.assert_array_equal(watched.norms, plain.norms)
    assert watched.evaluations - plain.evaluations == plain.iterations


def test_newtons_direction_as_subroutine_converges_quadratically():
    problem, root = cubic()

    class Newton(GMRESR):
        def subroutine(self, jacobian, residual, direction):
            x = problem.gather(jacobian.getPythonContext().x)
            step = np.linalg.solve(problem.derivative(x), problem.gather(residual))
            direction.array[:] = step[slice(*direction.getOwnershipRange())]

    ours = solve(problem, "", Newton(k=1), "exact")
    newton = solve(problem, "-ksp_rtol 1e-14", "newtonls", "exact")
    assert_root(ours, root)
    np.testing.assert_allclose(ours.norms[:6], newton.norms[:6], rtol=1e-6)


@pytest.mark.parametrize("kind", ["minres", "cg", "bcgs", "gmres", "lgmres", "richardson"])
def test_stock_ksp_as_subroutine(kind):
    problem = Bratu(16)
    text = f"-nlkrylov_ksp_type {kind} -pc_type jacobi"
    assert_root(solve(problem, text, "GMRESR", "assembled"), solve(problem).x, 1e-10)


@pytest.mark.parametrize("pc", ["jacobi", "gamg"])
@pytest.mark.parametrize("kind", ["bcgs", "gmres", "fgmres", "tfqmr"])
def test_stock_ksp_on_the_deflated_operator(kind, pc):
    problem = Bratu(16)
    text = f"-nlkrylov_ksp_type {kind} -pc_type {pc}"
    assert_root(solve(problem, text, "GCRO", "assembled"), solve(problem).x, 1e-10)


@pytest.mark.parametrize("method", ["GMRESR", "GCRO"])
def test_stock_gmres_takes_the_steps_of_our_arnoldi_process(method):
    ours, stock = (
        solve(Bratu(24), f"{paper(5, 4)} -snes_max_it 8 {text}", method, "exact")
        for text in ("", "-nlkrylov_ksp_type gmres")
    )
    np.testing.assert_allclose(ours.norms, stock.norms, rtol=1e-8)
    assert stock.evaluations == ours.evaluations + 8


class Sweep:
    """A Python KSP: two steps of Richardson's iteration."""

    def solve(self, ksp, b, x):
        ksp.getOperators()[0].mult(b, x)
        x.axpby(2 / 8, -1 / 64, b)
        ksp.setIterationNumber(1)
        ksp.setConvergedReason(ksp.ConvergedReason.CONVERGED_ITS)


def test_python_ksp_as_subroutine():
    text = "-nlkrylov_ksp_type python -nlkrylov_ksp_python_type test_paper.Sweep"
    problem = Bratu(16)
    assert_root(solve(problem, text, "GMRESR"), solve(problem).x, 1e-10)
