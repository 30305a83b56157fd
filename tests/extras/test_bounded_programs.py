"""Programs with variable bounds, written for vinewtonrsls."""

import importlib.util
import re

import numpy as np
import pytest
from petsc4py import PETSc
from support import ROOT, flags, launch, need, python, script

OURS, PEER = f"-python {flags()}", flags("vinewtonrsls")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "name, text",
    [
        ("ex9", "-da_refine 2"),
        ("ex9", "-snes_grid_sequence 2 -pc_type mg"),
        ("ex58", "-da_refine 2"),
        ("ex58", "-da_refine 3 -pc_type mg -pc_mg_galerkin pmat -pc_mg_type full"),
    ],
    ids=["ex9", "ex9-sequence", "ex58", "ex58-mg"],
)
def test_tutorial(name, text, ranks, tutorial, tmp_path):
    def root(solver):
        path = tmp_path / "root.dat"
        report = f"-snes_rtol 1e-10 -snes_converged_reason -snes_view_solution binary:{path}"
        output = launch(ranks, tutorial(name), text, solver, report, cwd=tmp_path)
        assert "Nonlinear solve converged" in output
        assert "Nonlinear solve did not converge" not in output
        return PETSc.Vec().load(PETSc.Viewer().createBinary(str(path), "r")).array.copy()

    np.testing.assert_allclose(root(OURS), root(PEER), rtol=0, atol=1e-6)


CEILING = """PetscCallA(VecDuplicate(u, lower, ierr))
  PetscCallA(VecDuplicate(u, upper, ierr))
  PetscCallA(VecSet(lower, 0.0d0, ierr))
  PetscCallA(VecSet(upper, 0.1d0, ierr))
  PetscCallA(SNESVISetVariableBounds(snes, lower, upper, ierr))
  PetscCallA(SNESSolve("""


def test_fortran_program(build, tmp_path):
    """The ceiling of 0.1 lies below the free maximum of 0.14."""
    source = (ROOT / "examples/bratu_1d.F90").read_text().replace("n = 199", "n = 39")
    source = source.replace("Vec :: u, f\n  SNESConv", "Vec :: u, f, lower, upper\n  SNESConv")
    path = tmp_path / "bounded.F90"
    path.write_text(source.replace("PetscCallA(SNESSolve(", CEILING))
    assert re.search(r"reason \d, max u = 0\.100000000000", launch(2, build(path), OURS))


@pytest.mark.parametrize("jacobian", ["assembled", "differences"])
def test_obstacle_example_checks_itself_and_plots(jacobian, tmp_path):
    picture = tmp_path / "contact.png"
    output = python(2, f"examples/obstacle.py -n 24 -jacobian {jacobian} -plot {picture}", flags())
    assert re.search("check +passed", output)
    assert picture.read_bytes().startswith(b"\x89PNG")


DOLFINX = """
import sys

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc


def solve(solver, pc):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 14, 14)
    domain.topology.create_connectivity(1, 2)
    space = fem.functionspace(domain, ("Lagrange", 1))
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    u, lower, upper = (fem.Function(space) for _ in range(3))
    lower.x.array[:], upper.x.array[:] = -0.2, 0.3
    v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    load = 40 * ufl.sin(2 * ufl.pi * x[0])
    form = (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) - ufl.inner(load, v)) * ufl.dx
    options = {"snes_rtol": 1e-10, "snes_error_if_not_converged": True, "pc_type": pc, **solver}
    problem = NonlinearProblem(
        form,
        u,
        bcs=[fem.dirichletbc(PETSc.ScalarType(0), edge, space)],
        petsc_options_prefix="bounded_",
        petsc_options=options,
    )
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    problem.solve()
    assert (u.x.petsc_vec.min()[1], u.x.petsc_vec.max()[1]) == (-0.2, 0.3)
    return u.x.array.copy()


ours = {name[1:]: value for name, value in zip(sys.argv[1::2], sys.argv[2::2])}
for pc in "redundant", "gamg":
    np.testing.assert_allclose(solve(ours, pc), solve({"snes_type": "vinewtonrsls"}, pc), atol=1e-7)
print("compared")
"""


def test_dolfinx(tmp_path):
    need(importlib.util.find_spec("dolfinx"), "dolfinx")
    assert "compared" in script(2, tmp_path, DOLFINX, flags())


BOUNDS_ON_THE_DM = """
from mpi4py import MPI
import numpy as np
from models import LU, THREE_POINTERS, Program, Reaction, Real, c_void_p, call
from petsc4py import PETSc

import snes_nlkrylov


@THREE_POINTERS
def bounds(dm, lower, upper):
    asked.append(dm)
    call("VecSet", c_void_p(lower), Real(-0.5))
    call("VecSet", c_void_p(upper), Real(0.5))
    return 0


def solve(method):
    program = Program(Reaction(), f"{LU} -snes_nlkrylov_level shortcuts", method)
    call("DMSetVariableBounds", program.snes.getDM(), bounds)
    # Each vector that is made from this one refers to the marker.
    marker = PETSc.DMShell().create()
    call("VecSetDM", program.vec, marker)
    before = marker.getRefCount()
    program.solve().snes.destroy()
    assert program.reason > 0 and marker.getRefCount() == before
    return program


asked = []
snes_nlkrylov.install()
solve("newtonls").assert_solved()
assert not asked
assert solve("vinewtonrsls").x.max() == solve("GCRO").x.max() == 0.5
print("compared")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_served_newtonls_ignores_the_bounds_of_its_dm(ranks, tmp_path):
    need(PETSc.ScalarType is PETSc.RealType, "real scalars")
    assert "compared" in script(ranks, tmp_path, BOUNDS_ON_THE_DM)
