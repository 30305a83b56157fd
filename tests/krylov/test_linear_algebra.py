"""On linear problems the methods are known Krylov methods, and the window keeps its relations."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems.base import small_residual
from problems.bratu import Bratu
from support import METHODS, NESTED, Dense, assert_root, cubic, keep, linear, paper, solve

import snes_nlkrylov
from snes_nlkrylov.krylov import machine

pytestmark = pytest.mark.mpi

#: With a matrix, an option of the inner solve asks for the paper's loop. This one is the default m.
PAPERS_LOOP = "-nlkrylov_ksp_max_it 20"
NO_RESTART = "-snes_nlkrylov_restart_tol inf"


@pytest.fixture(params=["contiguous", "vecs"])
def storage(request, monkeypatch):
    monkeypatch.setattr(machine, "IS_FAST", request.param == "contiguous")


def random_system(seed, n=60, spread=0.7):
    generator = np.random.default_rng(seed)
    A = np.eye(n) + spread * generator.normal(size=(n, n)) / np.sqrt(n)
    return A, generator.normal(size=n)


def test_gcr_without_truncation_has_the_history_of_petsc_gmres(storage):
    problem = linear(*random_system(0))
    text = f"{paper(1, 60)} {NO_RESTART} -pc_type none -snes_rtol 1e-9"
    ours = solve(problem, text, "GCR", "assembled")
    ksp, b = keep(PETSc.KSP().create()), problem.start()
    problem.residual(problem.start(), b)
    ksp.setOperators(problem.matrix)
    ksp.getPC().setType("none")
    ksp.setType("gmres")
    ksp.setGMRESRestart(60)
    ksp.setTolerances(rtol=1e-9)
    ksp.setConvergenceHistory()
    ksp.solve(b, problem.start())
    assert ours.iterations > 20
    np.testing.assert_allclose(ours.norms, ksp.getConvergenceHistory(), rtol=1e-8, atol=1e-13)


def by_hand(problem, method, m, k, steps):
    """The paper's template algorithm with dense matrices and full steps."""
    x, P, V, norms = problem.x0.copy(), *np.zeros((2, len(problem.x0), 0)), []
    for _ in range(steps):
        r, J = -problem.function(x), problem.derivative(x)
        norms.append(np.linalg.norm(r))
        project = np.eye(len(x)) - V @ V.T * (method == "GCRO")
        Z = project @ r[:, None]
        for _ in range({"GCR": 1, "LGMRES": m + k - P.shape[1]}.get(method, m) - 1):
            Z = np.linalg.qr(np.column_stack([Z, project @ J @ Z[:, -1]]))[0]
        Z = np.column_stack([Z, P]) if method == "LGMRES" else Z
        p = Z @ np.linalg.lstsq(project @ J @ Z, project @ r, rcond=None)[0]
        beta = V.T @ J @ p
        p, v = p - P @ beta, J @ p - V @ beta
        P, V = (np.column_stack([B, b / np.linalg.norm(v)])[:, -k:] for B, b in ((P, p), (V, v)))
        x = x + P @ V.T @ r
    return norms


@pytest.mark.parametrize("method", METHODS)
def test_paper_preset_is_the_published_iteration(method, storage):
    A, b = random_system(1)
    problem = Dense(lambda x: A @ x + x**3 / 200 - b, lambda x: A + np.diag(3 * x * x / 200), 0 * b)
    result = solve(problem, f"{paper(2, 2)} {NO_RESTART} -snes_max_it 6", method, "exact")
    np.testing.assert_allclose(result.norms, by_hand(problem, method, 2, 2, 7), rtol=1e-8)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", METHODS)
def test_window_is_orthonormal_and_holds_images(method, seed, storage):
    generator = np.random.default_rng(seed)
    A, b = random_system(seed, n=int(generator.integers(5, 50)))
    problem, errors = linear(A, b), []

    def inspect(snes, iteration, norm):
        window = snes.getPythonContext()._driver.resources.work.window
        if window.size:
            P, V = (np.array([problem.gather(v) for v in B.vecs]).T for B in (window.P, window.V))
            errors.extend([abs(V.T @ V - np.eye(window.size)).max(), abs(A @ P - V).max()])

    text = (
        f"-snes_nlkrylov_m {generator.integers(1, 8)} -snes_nlkrylov_k {generator.integers(1, 8)} "
        f"-snes_nlkrylov_preset {generator.choice(['default', 'paper'])} -snes_rtol 1e-8 "
        f"-pc_type {generator.choice(['none', 'jacobi'])} -snes_max_it 40 {PAPERS_LOOP}"
    )
    solve(problem, text, method, "assembled", lambda snes: snes.setMonitor(inspect))
    assert errors
    assert max(errors) < 1e-9


@pytest.mark.parametrize("method", NESTED)
def test_exact_preconditioner_solves_a_linear_problem_in_one_step(method):
    A, b = random_system(2)
    result = solve(linear(A, b), "-pc_type redundant", method, "assembled")
    assert_root(result, np.linalg.solve(A, b), 1e-11)
    assert (result.iterations, result.solver.statistics.inner_steps) == (1, 1)


def notes_of(problem, text="", jacobian="differences", prepare=None, method="GMRESR"):
    records = []
    solver = getattr(snes_nlkrylov, method)(monitor=records.append)
    text += f" {PAPERS_LOOP}" * (jacobian == "assembled")
    result = solve(problem, f"-snes_rtol 1e-10 {text}", solver, jacobian, prepare)
    assert result.reason > 0
    assert small_residual(problem, result.vec, 1e-10)[0]
    return ["short recurrence" in record.notes for record in records], result


@pytest.mark.parametrize("method", ["GMRESR", "GCRO"])
@pytest.mark.parametrize(
    ("jacobian", "text"),
    [
        ("exact", ""),
        ("differences", ""),
        ("assembled", "-pc_type bjacobi -sub_pc_type icc"),
        ("assembled", "-snes_mf_operator -pc_type jacobi"),
    ],
)
def test_symmetry_is_detected_through_noise_and_preconditioners(method, jacobian, text):
    n = 128 if "icc" in text else 48  # short solves have no use for the recurrence
    short, _ = notes_of(Bratu(n, 5.0, 0.0), text, jacobian, method=method)
    assert sum(short) >= len(short) / 3


def test_short_recurrence_gives_the_iterates_of_full_orthogonalisation():
    def flag(value):
        def prepare(snes):
            snes.setUp()
            snes.getJacobian()[0].setOption(PETSc.Mat.Option.SYMMETRIC, value)

        return prepare

    (short, a), (full, b) = (
        notes_of(Bratu(32), paper(10, 5), "exact", flag(value)) for value in (True, False)
    )
    assert all(short)
    assert not any(full)
    np.testing.assert_allclose(a.norms[:8], b.norms[:8], rtol=1e-6)


@pytest.mark.parametrize("method", ["GMRESR", "GCRO"])
def test_short_recurrence_lasts_on_a_fine_mesh_and_keeps_up_with_minres(method, storage):
    """Here the residual of conjugate gradients rises above its start, and stays there for long."""
    n = 300
    A = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    b = 1 + np.random.default_rng(0).normal(size=n)
    text = "-pc_type jacobi -snes_rtol 1e-8 -snes_stol 0"
    records = []
    solver = getattr(snes_nlkrylov, method)(monitor=records.append)
    result = solve(linear(A, b), f"{text} {PAPERS_LOOP}", solver, "assembled")
    exact = np.linalg.solve(A, b)
    assert_root(result, exact, 1e-7 * exact.max())
    # The first cycle is the one that finds the symmetry.
    assert all("short recurrence" in record.notes for record in records[1:])
    assert max(record.mu for record in records) < 1e-6
    minres = solve(linear(A, b), f"{text} -ksp_type minres -ksp_rtol 1e-8", "newtonls", "assembled")
    assert solver.statistics.inner_steps <= 2 * minres.snes.getLinearSolveIterations()


def test_nonsymmetric_preconditioner_gets_full_orthogonalisation():
    short, _ = notes_of(Bratu(48), "-pc_type sor -pc_sor_local_forward", "assembled")
    assert not any(short)


@pytest.mark.parametrize("text", ["-pc_type none", "-pc_type jacobi"])
def test_wrong_symmetry_flag_still_gives_the_root(text):
    problem, root = cubic(60)

    def lie(snes):
        problem.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        problem.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    short, result = notes_of(problem, text, "assembled", lie)
    assert_root(result, root)
    assert not short[-1]


@pytest.mark.parametrize("text", ["-pc_type none", "-pc_type jacobi"])
def test_symmetric_indefinite_system(text):
    A = 1.9 * np.eye(120) - np.eye(120, k=1) - np.eye(120, k=-1)
    b = np.random.default_rng(0).normal(size=120)
    result = solve(linear(A, b), text, jacobian="assembled")
    assert_root(result, np.linalg.solve(A, b))
