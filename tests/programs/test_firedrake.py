"""Firedrake programs give Newton's answer by their solver parameters, and under the launcher."""

import importlib.util

import pytest
from support import need, python, script
from test_launch import RUN, execute, program
from test_summary_output import assert_shares_add_up, count

pytestmark = pytest.mark.parametrize("ranks", [1, 2])

COMPARISON = """
import sys
import firedrake as fd

GCRO = {"snes_type": "python", "snes_python_type": "snes_nlkrylov.GCRO"}
SHORTCUTS = {"snes_nlkrylov_level": "shortcuts"}
LU = {"ksp_type": "preonly", "pc_type": "lu"}
CEILING = 0.8
PARAMETERS = {
    "defaults": {},
    "multigrid": {"ksp_type": "gmres", "pc_type": "mg"},
    "matfree": {
        "mat_type": "matfree",
        "ksp_type": "gmres",
        "pc_type": "python",
        "pc_python_type": "firedrake.AssembledPC",
    },
    "schur": {
        "mat_type": "nest",
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": LU,
        "fieldsplit_1": LU,
    },
    "bounds": {},
    "patches": {
        "mat_type": "matfree",
        "ksp_type": "gmres",
        "pc_type": "python",
        "pc_python_type": "firedrake.PatchPC",
        "patch_pc_patch_construct_type": "star",
        "patch_pc_patch_construct_dim": 0,
        "patch_pc_patch_sub_mat_type": "seqdense",
        "patch_sub": LU,
    },
}
case, way = sys.argv[1:]
mesh = fd.MeshHierarchy(fd.UnitSquareMesh(5, 5), 2)[-1]
scalars = fd.FunctionSpace(mesh, "Lagrange", 1)

def conduction(u, v, source):
    return (fd.inner((1 + u**2) * fd.grad(u), fd.grad(v)) - fd.inner(source, v)) * fd.dx

def solve(choice):
    space = scalars * scalars if case == "schur" else scalars
    w, load = fd.Function(space), fd.Constant(25)
    if case == "schur":
        (a, b), (p, q) = fd.split(w), fd.TestFunctions(space)
        form = conduction(a, p, load - 5 * b) + conduction(b, q, 10 * a)
        bcs = [fd.DirichletBC(space.sub(i), 0, "on_boundary") for i in range(2)]
    else:
        form = conduction(w, fd.TestFunction(space), load)
        bcs = fd.DirichletBC(space, 0, "on_boundary")
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, w, bcs),
        solver_parameters={"snes_rtol": 1e-10, **PARAMETERS[case], **choice},
    )
    bounds = [fd.Function(space).assign(b) for b in (-1, CEILING)] if case == "bounds" else None
    solver.solve(bounds=bounds)
    assert solver.snes.getType() == choice["snes_type"]
    return w

NEWTON = {"snes_type": "vinewtonrsls" if case == "bounds" else "newtonls"}
newton = solve(NEWTON | {"snes_nlkrylov": False})
ours = solve((GCRO if way == "type" else NEWTON) | SHORTCUTS | {"snes_nlkrylov_summary": True})
with ours.dat.vec_ro as x, newton.dat.vec_ro as expected:
    assert (x - expected).norm() <= 1e-7 * expected.norm()
    if case == "bounds":
        assert CEILING - 1e-10 <= x.max()[1] <= CEILING
print("compared")
"""


@pytest.fixture(autouse=True)
def firedrake():
    need(importlib.util.find_spec("firedrake"), "firedrake")


@pytest.mark.parametrize("case", ["defaults", "multigrid", "matfree", "schur", "bounds"])
@pytest.mark.parametrize("way", ["type", "run"])
def test_same_answer_as_newton(case, way, ranks, tmp_path):
    launcher = RUN if way == "run" else []
    command = *launcher, *program(tmp_path, COMPARISON, base=""), case, way
    output = execute("mpiexec", "-n", ranks, *command).stdout
    assert "compared" in output and "1 solves: 0 failed" in output


def test_the_summary_counts_a_pc_of_patches_once(ranks, tmp_path):
    output = script(ranks, tmp_path, COMPARISON, "patches type")
    assert 1 <= count(output, "PC set-ups") <= count(output, "assemblies")
    assert_shares_add_up(output)


def test_example(ranks):
    assert "check passed" in python(ranks, "examples/firedrake_diffusion.py")
