"""DOLFINx's NewtonSolver, which is no SNES, and its NonlinearProblem under the launcher."""

import importlib.util
import json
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
    u.x.petsc_vec.stateIncrease()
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

def with_form(edit, **settings):
    solver = newton_solver(**settings)
    solver.set_form(lambda x: (edit(solver), problem.form(x)))
    return solver

def capped():
    # The cap is met after some solves, and none converges from then on.
    cap = lambda solver: np.minimum(u.x.array, 0.21, out=u.x.array)
    return with_form(cap, max_it=6, error_on_nonconvergence=False)

def spoil(solver):
    solver.convergence_criterion = "energy"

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
    "spoilt criterion": march(with_form(spoil).solve),
    "capped": march(capped().solve),
    "raises": march(with_residual(lambda x, b: 1 / 0).solve),
    "not finite": march(with_residual(lambda x, b: b.set(np.nan)).solve, steps=1),
}))
"""
EDITS = """
def edited(callback, edit, when, **settings):
    '''Marches with a callback that ends with `edit`, in those of its calls that `when` picks.'''
    solver, calls, path = newton_solver(**settings), [], []
    def wrapped(name):
        def function(x, *target):
            if name == "J":
                path.append(x.norm())
            getattr(problem, name.replace("P", "J"))(x, *target)
            if name == callback:
                calls.append(name)
                if when(len(calls)):
                    edit(solver)
        return function
    solver.set_form(wrapped("form"))
    solver.setF(wrapped("F"), solver.b)
    solver.setJ(wrapped("J"), solver.A)
    if callback == "P":
        solver.setP(wrapped("P"), dolfinx.fem.petsc.create_matrix(problem.a))
    outcome = march(solver.solve, steps=2)
    return outcome | {"path": path, "calls": len(calls), "edits at once": when(1)}

def clip(solver):
    np.minimum(u.x.array, 0.1, out=u.x.array)

def shrink(solver):
    u.x.array[:] *= 0.7

def setting(**values):
    return lambda solver: [setattr(solver, *item) for item in values.items()]

def other_matrix(solver):
    matrix = solver.A.copy()
    matrix.scale(1.25)
    solver.krylov_solver.setOperators(matrix, matrix)

def other_ksp(solver):
    solver.krylov_solver.setType("cg")
    solver.krylov_solver.setTolerances(rtol=1e-12)
    solver.krylov_solver.getPC().setType("jacobi")

def other_residual(solver):
    solver.setF(lambda x, b: (problem.F(x, b), b.scale(0.75)), solver.b)

form = ((10 * (u - old) + ufl.sinh(30 * u) - 5) * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
problem = dolfinx.fem.petsc.NewtonSolverNonlinearProblem(form, u, bcs)
always, first, second = lambda call: True, lambda call: call == 1, lambda call: call == 2
steps = {"convergence_criterion": "incremental", "rtol": 1e-6}
edits = {
    "form clips": ("form", clip, always, {}),
    "J clips": ("J", clip, always, {}),
    "F moves the start": ("F", shrink, lambda call: call < 4, steps),
    "P moves x": ("P", shrink, second, steps),
    "J scales b": ("J", lambda solver: solver.b.scale(0.8), always, {}),
    "P scales b": ("P", lambda solver: solver.b.scale(0.5), second, {}),
    "F scales A": ("F", lambda solver: solver.A.assembled and solver.A.scale(3), always, {}),
    "J scales A": ("J", lambda solver: solver.A.scale(1.2), always, {}),
    "J relaxes": ("J", setting(relaxation_parameter=0.8), second, steps),
    "form stops relaxing": ("form", setting(relaxation_parameter=1), second,
                            {"relaxation_parameter": 0.3}),
    "F allows more": ("F", setting(max_it=30), second, {"max_it": 1}),
    "F gives up": ("F", setting(max_it=0), second, {}),
    "form allows nothing": ("form", setting(max_it=0), first, {}),
    "J tightens": ("J", setting(rtol=1e-10), second, {"rtol": 1e-2}),
    "J loosens": ("J", setting(atol=1e-2), second, {}),
    "F changes the criterion": ("F", setting(**steps), second, {}),
    "J keeps the PC": ("J", lambda solver: solver.krylov_solver.pc.setReusePreconditioner(True),
                       lambda call: call == 5, {}),
    "J gives another matrix": ("J", other_matrix, always, {}),
    "J changes the KSP": ("J", other_ksp, second, {}),
    "J replaces F": ("J", other_residual, first, {}),
}
PETSc.Sys.Print(json.dumps({name: edited(*edit, **more) for name, (*edit, more) in edits.items()}))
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
    assert ours["capped"]["norm"] == pytest.approx(newton["capped"]["norm"], rel=1e-7)
    assert ours["capped"]["results"][-1] == newton["capped"]["results"][-1] == [6, False]
    for name in "own update", "bad criterion", "spoilt criterion", "raises", "not finite":
        assert ours[name] == newton[name], name

    linear = reported(*RUN, *command, options="-snes_nlkrylov_level linear")
    for name in "residual", "incremental", "compiled":
        assert linear[name]["results"] == newton[name]["results"], name


@pytest.mark.parametrize("ranks", [[], TWO_RANKS], ids=["1", "2"])
def test_what_callbacks_edit_is_followed(ranks, tmp_path):
    command = [*ranks, *program(tmp_path, EDITS, base=DIFFUSION), "8"]
    newton = reported(*command)
    for level in "plain", "linear", "shortcuts":
        ours = reported(*RUN, *command, options=f"-snes_nlkrylov_level {level}")
        for name, expected in newton.items():
            case = name, level
            # Shortcuts may come before an edit. An edited matrix is only another Jacobian.
            if level == "shortcuts" and (not expected["edits at once"] or "scales A" in name):
                assert ours[name]["norm"] == pytest.approx(expected["norm"], rel=1e-4), case
                continue
            assert ours[name]["norm"] == pytest.approx(expected["norm"], rel=1e-7), case
            # The PC that the program freezes may be older than Newton's, whose matrix is gone.
            if level != "plain" and name == "J keeps the PC":
                assert all(has_converged for _, has_converged in ours[name]["results"]), case
                continue
            assert ours[name]["results"] == expected["results"], case
            assert ours[name]["path"] == pytest.approx(expected["path"], rel=1e-3), case
            assert ours[name]["calls"] == expected["calls"], case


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


def test_a_file_of_options_beats_a_newton_solvers_code(tmp_path):
    source = """
solver = newton_solver(rtol=1e-2, convergence_criterion="incremental")
print(json.dumps(march(solver.solve) | {"pc": solver.krylov_solver.getPC().getType()}))
"""
    command = *program(tmp_path, source, DIFFUSION), "8"
    lines = "pc_type cholesky", "snes_rtol 1e-10", "snes_lag_preconditioner -2"
    lines += ("snes_linesearch_type bt",)
    (path := tmp_path / "options").write_text("\n".join(f"-nls_solve_{line}" for line in lines))
    result = execute(*RUN, "--options", path, *command)
    ours, newton = json.loads(result.stdout), reported(*command)
    assert ours["pc"] == "cholesky" and ours["norm"] == pytest.approx(newton["norm"], rel=1e-6)
    assert ours["results"][-1][0] > newton["results"][-1][0] + 1
    assert "no solver took -nls_solve_snes_linesearch_type from" in result.stderr
