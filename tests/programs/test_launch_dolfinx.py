"""DOLFINx's NewtonSolver, which is no SNES, and its NonlinearProblem under the launcher."""

import importlib.util
import re

import pytest
from support import need
from test_launch import RUN, SHORTCUTS, TWO_RANKS, execute, program, reported
from test_launch_compare import compare

DIFFUSION = """
import json, sys, warnings
import dolfinx.fem.petsc, dolfinx.nls.petsc, numpy as np, ufl
from mpi4py import MPI
from petsc4py import PETSc

warnings.simplefilter("ignore")
PETSc.Log.begin()
dolfinx.log.set_log_level(dolfinx.log.LogLevel.ERROR)
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, *[int(sys.argv[1])] * 2)
LU = "lu" if mesh.comm.size == 1 else "redundant"
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, old, v = dolfinx.fem.Function(space), dolfinx.fem.Function(space), ufl.TestFunction(space)
form = ((10 * (u - old) + ufl.sinh(u) - 1) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
edge = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
bcs = [dolfinx.fem.dirichletbc(0.01, edge, space)]
problem = dolfinx.fem.petsc.NewtonSolverNonlinearProblem(form, u, bcs)

def newton_solver(**settings):
    solver = dolfinx.nls.petsc.NewtonSolver(mesh.comm, problem)
    solver.krylov_solver.getPC().setType(LU)
    for name, value in settings.items():
        setattr(solver, name, value)
    return solver

def march(solve, steps=8):
    count = lambda: PETSc.Log.Event("MatLUFactorNum").getPerfInfo()["count"]
    u.x.array[:], before, results = 0, count(), []
    try:
        for _ in range(steps):
            old.x.array[:] = u.x.array
            results.append(solve(u))
    except Exception as error:
        results.append(repr(error))
    norm = u.x.petsc_vec.norm()
    return {"norm": norm if np.isfinite(norm) else None, "results": results,
            "factorisations": count() - before}
"""
SOLVERS = """
def with_update():
    solver = newton_solver()
    solver.set_update(lambda _, dx, x: x.axpy(-1, dx))
    return solver

def with_residual(residual):
    solver = newton_solver(max_it=3, error_on_nonconvergence=False)
    solver.setF(residual, solver.b)
    return solver

def compiled():
    solver = dolfinx.cpp.nls.petsc.NewtonSolver(mesh.comm)
    solver.setF(problem.F, dolfinx.fem.petsc.create_vector(space))
    solver.setJ(J=problem.J, Jmat=dolfinx.fem.petsc.create_matrix(problem.a))
    solver.setP(problem.J, dolfinx.fem.petsc.create_matrix(problem.a))
    solver.set_form(problem.form)
    solver.krylov_solver.getPC().setType(LU)
    return lambda u: solver.solve(u.x.petsc_vec)

options = {"snes_type": "newtonls", "ksp_type": "preonly", "pc_type": LU}
snes = dolfinx.fem.petsc.NonlinearProblem(form, u, bcs=bcs, petsc_options_prefix="heat_",
                                          petsc_options=options)
PETSc.Sys.Print(json.dumps({
    "snes": march(lambda u: [0, snes.solve() is u and snes.solver.reason > 0]),
    "residual": march(newton_solver().solve),
    "incremental": march(newton_solver(convergence_criterion="incremental").solve),
    "compiled": march(compiled()),
    "relaxed": march(newton_solver(relaxation_parameter=0.8, rtol=1e-4).solve),
    "cut short": march(newton_solver(max_it=1, relaxation_parameter=0.5,
                                     error_on_nonconvergence=False).solve),
    "too many steps": march(newton_solver(max_it=2, rtol=0, atol=0).solve),
    "own update": march(with_update().solve),
    "bad criterion": march(newton_solver(convergence_criterion="energy").solve),
    "raises": march(with_residual(lambda x, b: 1 / 0).solve),
    "not finite": march(with_residual(lambda x, b: b.set(np.nan)).solve, steps=1),
}))
"""


@pytest.fixture(autouse=True)
def dolfinx():
    need(importlib.util.find_spec("dolfinx"), "dolfinx")


@pytest.mark.parametrize("ranks", [[], TWO_RANKS], ids=["1", "2"])
def test_solvers(ranks, tmp_path):
    command = [*ranks, *program(tmp_path, SOLVERS, base=DIFFUSION), "16"]
    newton, ours = reported(*command), reported(*RUN, *command, options=SHORTCUTS)
    for name in "snes", "residual", "incremental", "compiled":
        assert ours[name]["norm"] == pytest.approx(newton[name]["norm"], rel=1e-7), name
        assert ours[name]["factorisations"] < newton[name]["factorisations"] / 2, name
        assert [converged for _, converged in ours[name]["results"]] == [True] * 8, name
    for name in "relaxed", "cut short", "too many steps":
        assert ours[name]["norm"] == pytest.approx(newton[name]["norm"], rel=1e-5), name
        assert ours[name]["results"] == newton[name]["results"], name
    for name in "own update", "bad criterion", "raises", "not finite":
        assert ours[name] == newton[name], name

    linear = reported(*RUN, *command, options="-snes_nlkrylov_level linear")
    for name in "residual", "incremental", "compiled":
        assert linear[name]["results"] == newton[name]["results"], name


def test_a_solver_that_runs_as_it_is_says_why(tmp_path):
    source = "solver = newton_solver()\nsolver.set_convergence_check(lambda *_: (0.0, True))\n"
    command = program(tmp_path, source + "march(solver.solve)", base=DIFFUSION)
    assert "uses set_convergence_check" in execute(*RUN, *command, "4").stderr


def test_by_default_only_the_incremental_criterion_gets_shortcuts(tmp_path):
    source = """
solver = newton_solver()
for solver.convergence_criterion in "residual", "incremental":
    march(solver.solve, steps=2)
"""
    command = program(tmp_path, source, base=DIFFUSION)
    output = execute(*RUN, *command, "45", options="-nls_solve_snes_view").stdout
    assert re.findall(r"level: (\w+)", output) == ["linear"] * 2 + ["shortcuts"] * 2


def test_compare(tmp_path):
    command = program(tmp_path, "march(newton_solver().solve)", base=DIFFUSION)
    report, _ = compare(tmp_path, "--solves", "6", *command, "16")
    (solver,) = report["solvers"]
    assert (solver["prefix"], solver["levels"]) == ("nls_solve_", {"shortcuts": 6})
    assert solver["ours"]["set_ups"] < solver["newton"]["set_ups"] / 2
    assert solver["newton"]["assemblies"] == solver["newton"]["iterations"]
