"""The options that name solvers, and one counted, timed and checked solve of a Python example."""

import contextlib
import time
from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc
from problems.options import temporary_options

NEWTON = "-snes_type newtonls"
TOLERANCES = "-snes_rtol 1e-8 -snes_atol 1e-12 -snes_stol 0"
#: PETSc's event for each kind of work that is counted.
EVENTS = {
    "residuals": "SNESFunctionEval",
    "assemblies": "SNESJacobianEval",
    "set-ups": "PCSetUp",
    "applications": "PCApply",
}
_KRYLOV = {
    "GMRES(30)": "gmres",
    "GMRES(200)": "gmres -ksp_gmres_restart 200",
    "LGMRES": "lgmres",
    "BiCGStab": "bcgs",
}
_SYMMETRIC_KRYLOV = {"CG": "cg", "MINRES": "minres"}


def peers(symmetric):
    """The options of PETSc's own solvers by name, from which each problem's best is picked."""
    kinds = _KRYLOV | (_SYMMETRIC_KRYLOV if symmetric else {})
    newton = {
        f"Newton-{name}{label}": f"{NEWTON} -ksp_type {kind} {forcing}"
        for name, kind in reversed(kinds.items())
        for label, forcing in ((", forcing", "-snes_ksp_ew"), ("", ""))
    }
    return newton | {kind: f"-snes_type {kind}" for kind in ("ngmres", "anderson", "qn")}


def ours(method="GCRO"):
    return f"-snes_type python -snes_python_type snes_nlkrylov.{method}"


@dataclass
class Run:
    #: Whether the recomputed residual meets the tolerance, and the problem's own check passes.
    solved: bool = False
    evaluations: int = 0
    seconds: float = 0.0
    #: (evaluations so far, ‖f‖/‖f₀‖) for each iterate.
    history: list = field(default_factory=list)


class _OverBudget(Exception):
    pass


def _judge(run, problem, x, rtol):
    run.evaluations = problem.evaluations
    start, norms = problem.start(), []
    for point in start, x:
        f = point.duplicate()
        problem.residual(point, f)
        norms.append(f.norm())
    run.solved = bool(norms[1] <= rtol * norms[0] and problem.check(x)[0])
    return run


def solve(problem, text, rtol, budget, jacobian="differences", solver=None):
    """`text` holds PETSc options. `solver` is an instance of one of our classes."""
    snes, x, run = problem.create_snes(jacobian), problem.start(), Run()

    def residual(snes, x, f):
        problem.evaluations += 1
        # Newton's inner solves do not heed -snes_max_funcs, but NaN ends any solver.
        f.set(np.nan) if problem.evaluations > budget else problem.residual(x, f)

    def monitor(snes, iteration, norm):
        run.history.append((problem.evaluations, norm))

    snes.setFunction(residual, x.duplicate())
    snes.setMonitor(monitor)
    if solver:
        snes.setType("python")
        snes.setPythonContext(solver)
    limits = f"-snes_rtol {rtol} -snes_stol 0 -snes_max_funcs {budget} -snes_max_it {budget}"
    with temporary_options(f"{limits} -snes_divergence_tolerance 1e30 {text}"):
        snes.setFromOptions()
    problem.evaluations, began = 0, time.perf_counter()
    with np.errstate(all="ignore"), contextlib.suppress(PETSc.Error):
        snes.solve(None, x)
    run.seconds = time.perf_counter() - began
    run.history = [(count, norm / run.history[0][1]) for count, norm in run.history]
    snes.destroy()
    with np.errstate(all="ignore"):
        return _judge(run, problem, x, rtol)


def solve_by_scipy(problem, rtol, budget):
    from scipy.optimize import NoConvergence, newton_krylov

    x, f, run = problem.start(), problem.start(), Run()

    def residual(values):
        problem.evaluations += 1
        if problem.evaluations > budget:
            raise _OverBudget
        x.array[:] = values
        problem.residual(x, f)
        return f.array_r.copy()

    problem.residual(x, f)
    problem.evaluations, began = 0, time.perf_counter()
    with np.errstate(all="ignore"):
        with contextlib.suppress(_OverBudget, NoConvergence, ValueError):
            target = {"f_tol": rtol * f.norm(), "tol_norm": np.linalg.norm}
            x.array[:] = newton_krylov(residual, x.array_r.copy(), **target)
        run.seconds = time.perf_counter() - began
        return _judge(run, problem, x, rtol)
