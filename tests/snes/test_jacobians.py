"""Every source of a Jacobian, and every kind of preconditioner, gives Newton's root."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from support import (
    METHODS,
    WORLD,
    Dense,
    assert_root,
    bratu,
    solve,
)

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("jacobian", "text"),
    [
        ("assembled", ""),
        ("assembled", "-snes_mf"),
        ("assembled", "-snes_mf_operator"),
        ("assembled", "-snes_mf_operator -mat_mffd_type ds"),
        ("assembled", "-snes_lag_jacobian 3"),
        ("assembled", "-snes_lag_jacobian -2"),
        ("assembled", "-snes_lag_preconditioner 3"),
        ("assembled", "-ksp_type preonly -ksp_max_it 1"),
        ("differences", "-snes_fd_color"),
        ("differences", "-snes_mf"),
        ("differences", "-pc_type asm"),
        ("differences", "-snes_mf_operator -pc_type asm"),
        ("exact", ""),
    ],
)
@pytest.mark.parametrize("method", ["GCR", "GCRO"])
def test_jacobians(method, jacobian, text, root):
    assert_root(solve(bratu(), text, method, jacobian), root)


@pytest.mark.parametrize("lag", [1, 2, -2])
def test_explicit_lag_decides_the_assemblies(lag):
    steps = []

    class Counted(Bratu):
        def _assemble(self, snes, *arguments):
            steps.append(snes.getIterationNumber())
            super()._assemble(snes, *arguments)

    result = solve(
        Counted(17, 5.0, 0.0), f"-snes_lag_jacobian {lag} -snes_rtol 1e-9", "GCRO", "assembled"
    )
    assert steps == (list(range(0, result.iterations, lag)) if lag > 0 else [0])


@pytest.mark.parametrize("pc", ["none", "jacobi", "gamg"])
def test_attached_null_space(pc):
    n = 40
    D = np.diff(np.eye(n), axis=0)
    load = np.cos(np.pi * (np.arange(n) + 0.5) / n) / 10
    problem = Dense(
        lambda x: D.T @ (D @ x + (D @ x) ** 3) - load,
        lambda x: D.T @ np.diag(1 + 3 * (D @ x) ** 2) @ D,
        np.ones(n),
    )

    def attach(snes):
        problem.matrix.setNullSpace(PETSc.NullSpace().create(constant=True))

    text = f"-pc_type {pc} -snes_rtol 1e-10 -mg_coarse_pc_type svd"
    newton = solve(problem, text, "newtonls", "assembled", attach)
    assert newton.reason > 0
    assert_root(solve(problem, text, "GCRO", "assembled", attach), newton.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "text",
    [
        "bjacobi -sub_pc_type ilu",
        "redundant -redundant_pc_type lu",
        "asm",
        "sor",
        "eisenstat",
        "gamg",
        "mg -pc_mg_levels 3 -pc_mg_galerkin pmat",
        "fieldsplit",
        "ksp -ksp_ksp_type bcgs -ksp_ksp_rtol 0.3",
    ],
)
def test_preconditioners_by_option(text, method, root):
    if text == "eisenstat" and WORLD.size > 1:
        pytest.skip("it fails under newtonls too")

    def split(snes):
        if "fieldsplit" in text:
            rows = np.arange(*snes.getFunction()[0].getOwnershipRange(), dtype=PETSc.IntType)
            parts = zip("ab", (PETSc.IS().createGeneral(half) for half in np.array_split(rows, 2)))
            snes.getKSP().getPC().setFieldSplitIS(*parts)

    result = solve(bratu(), f"-pc_type {text}", method, "assembled", split)
    assert_root(result, root)
    plain = solve(bratu(), "-pc_type none", method, "assembled")
    assert result.solver.statistics.inner_steps < plain.solver.statistics.inner_steps


@pytest.mark.parametrize("jacobian", ["differences", "assembled"])
def test_varying_shell_preconditioner_set_in_code(jacobian, root):
    class Varying:
        calls = 0

        def apply(self, pc, r, z):
            self.calls += 1
            rows = np.arange(*r.getOwnershipRange())
            z.array[:] = r.array_r * (1 + 0.1 * np.sin(rows * self.calls))

    def prepare(snes):
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(shell)

    shell = Varying()
    assert_root(solve(bratu(), "-snes_rtol 1e-11", "GCRO", jacobian, prepare), root)
    shell.calls = 0
    result = solve(bratu(), "-snes_rtol 1e-11 -ksp_type fgmres", "GCRO", jacobian, prepare)
    assert_root(result, root)
    # An application that judges a step is the next one's first, unless a set-up comes between.
    assert 0 <= shell.calls - result.solver.statistics.inner_steps <= result.iterations


def test_preconditioner_set_in_code(root):
    result = solve(
        bratu(), "", "GCRO", "assembled", lambda s: s.getKSP().getPC().setType("redundant")
    )
    assert_root(result, root)
    assert result.solver.statistics.inner_steps < 20
