"""What must hold for any scalar and index type. scripts/test runs this on every build it finds."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import Dense, assert_root, keep, linear, paper, solve

from snes_nlkrylov import LinearGCRO
from snes_nlkrylov.krylov import machine

pytestmark = pytest.mark.mpi
UNIT = 1j if np.issubdtype(PETSc.ScalarType, np.complexfloating) else 1
RTOL = float(np.finfo(PETSc.RealType).eps) ** 0.65


def draw(generator, *shape):
    values = generator.normal(size=shape) + UNIT * generator.normal(size=shape)
    return values.astype(PETSc.ScalarType)


@pytest.mark.parametrize("contiguous", [True, False])
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize(
    ("jacobian", "text"),
    [
        ("differences", ""),
        ("exact", "-snes_nlkrylov_k 4"),
        ("exact", paper(5, 4)),
        ("assembled", "-pc_type jacobi"),
        ("assembled", "-pc_type jacobi -snes_linesearch_type bt"),
    ],
)
@pytest.mark.parametrize("method", ["GCRO", "LGMRES", "Orthomin"])
def test_root(method, jacobian, text, hermitian, contiguous, monkeypatch):
    monkeypatch.setattr(machine, "IS_FAST", contiguous)
    generator, n = np.random.default_rng(0), 50
    B, root = draw(generator, n, n) / n**0.5, draw(generator, n) / 4
    A = B @ B.conj().T + np.eye(n) / 5 if hermitian else B + (2 + UNIT / 2) * np.eye(n)
    A, weight = A.astype(PETSc.ScalarType), 0 if hermitian else 0.3
    problem = Dense(
        lambda x: A @ (x - root) + weight * (x**3 - root**3),
        lambda x: A + weight * np.diag(3 * x * x),
        0 * root,
    )
    assert_root(solve(problem, f"{text} -snes_rtol {RTOL}", method, jacobian), root, 100 * RTOL)


def test_gcro_minimises_over_the_whole_krylov_space():
    generator, n = np.random.default_rng(1), 30
    A, b = (
        draw(generator, n, n) / n**0.5 + 2 * np.eye(n, dtype=PETSc.ScalarType),
        draw(generator, n),
    )
    result = solve(linear(A, b), f"{paper(4, 4)} -snes_max_it 1", "GCRO", "exact")
    images = np.column_stack([np.linalg.matrix_power(A, j) @ b for j in range(1, 5)])
    best = np.linalg.norm(b - images @ np.linalg.lstsq(images, b, rcond=None)[0])
    assert result.norms[1] == pytest.approx(best, rel=100 * RTOL)


@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("pc", ["jacobi", "gamg"])
def test_linear_gcro_on_a_sequence(pc, hermitian):
    generator, n = np.random.default_rng(2), 120
    B, change = draw(generator, n, n) / n**0.5, np.diag(generator.uniform(size=n))
    A = B @ B.conj().T + np.eye(n) / 50 if hermitian else B / 1.5 + (1 + UNIT / 4) * np.eye(n)
    matrix = PETSc.Mat().createAIJ(n, nnz=(n, n))
    (x, b), rows = matrix.createVecs(), slice(*matrix.getOwnershipRange())
    ksp, load = keep(PETSc.KSP().createPython(LinearGCRO())), draw(generator, n)
    ksp.getPC().setType(pc)
    ksp.setTolerances(rtol=RTOL)
    for time in 0.01 * np.arange(6):
        present = (A + time * change).astype(PETSc.ScalarType)
        matrix.setValues(range(n)[rows], range(n), present[rows])
        matrix.assemble()
        b.array[:] = load[rows]
        ksp.setOperators(matrix)
        ksp.solve(b, x)
        root = np.linalg.solve(present, load)
        assert ksp.getConvergedReason() > 0
        np.testing.assert_allclose(x.array_r, root[rows], atol=1e3 * RTOL * abs(root).max())
