"""Time over newtonls where our own work counts most: small solves, and a new SNES for each."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from petsc4py import PETSc
from problems.options import temporary_options

from .fem import NEWTON, TOLERANCES
from .overhead_problems import Conduction, Springs
from .report import interleave, progress, spread
from .solving import ours

SOLVERS = {"GCRO": ours(), "newtonls": NEWTON}
LINEAR = {
    "LU": "-ksp_type preonly -pc_type lu",
    "ILU": "-ksp_type gmres -pc_type ilu",
    "GAMG": "-ksp_type gmres -pc_type gamg",
}


@dataclass
class Case:
    kind: Callable
    #: The argument of `kind`.
    n: int
    linear: str
    solves: int
    #: Whether each solve has a SNES and a matrix of its own, as in Firedrake's `solve`.
    fresh: bool = False


def _cases(quick):
    kept = [
        Case(kind, n, linear, 10 if quick else solves)
        for kind, n, solves in ((Springs, 1000, 300), (Conduction, 32, 100))
        for linear in ("LU", "ILU")
    ]
    return kept + [
        Case(Conduction, n, linear, solves, fresh=True)
        for n, solves in ([(20, 3)] if quick else [(100, 12), (200, 4)])
        for linear in ("LU", "GAMG")
    ]


def _create_snes(problem, x):
    snes, matrix = PETSc.SNES().create(PETSc.COMM_SELF), problem.create_matrix()
    snes.setFunction(problem.residual, x.duplicate())
    snes.setJacobian(problem.jacobian, matrix)
    snes.setFromOptions()
    return snes


def _run(case, solver):
    """Processor time a solve, with the making and destroying of solvers, and the last root."""
    problem, snes = case.kind(case.n), None
    x = PETSc.Vec().createSeq(problem.size, comm=PETSc.COMM_SELF)
    with temporary_options(f"{TOLERANCES} {LINEAR[case.linear]} {SOLVERS[solver]}"):
        began = time.process_time()
        for index in range(case.solves):
            problem.advance(index, x)
            snes = snes or _create_snes(problem, x)
            snes.solve(None, x)
            if snes.getConvergedReason() <= 0:
                raise SystemExit(f"{solver} did not solve {_name(case)}")
            if case.fresh or index == case.solves - 1:
                snes.destroy()
                snes = None
        return (time.process_time() - began) / case.solves, x.array_r.copy()


def _name(case):
    return f"{case.kind.__name__.lower()} under {case.linear}"


def _compare(case, repeats):
    progress(f"{_name(case)}, n = {case.n}")
    for solver in SOLVERS:
        _run(replace(case, solves=1), solver)  # imports and first calls are not timed
    runs = interleave({solver: partial(_run, case, solver) for solver in SOLVERS}, repeats)
    mine, newton = (runs[solver][0][1] for solver in SOLVERS)
    if not np.linalg.norm(mine - newton) <= 1e-5 * np.linalg.norm(newton):
        raise SystemExit(f"{_name(case)}: GCRO does not agree with Newton")
    return {
        "problem": _name(case),
        "unknowns": newton.size,
        "solves": case.solves,
        "fresh": case.fresh,
        "seconds a solve": {solver: [run[0] for run in runs[solver]] for solver in SOLVERS},
    }


def measure(plan):
    return [_compare(case, plan.timings(5)) for case in _cases(plan.quick)]


def rows(results):
    table = []
    for result in results:
        mine, newton = (1e3 * np.array(result["seconds a solve"][solver]) for solver in SOLVERS)
        table.append(
            {
                "problem": result["problem"],
                "unknowns": f"{result['unknowns']:,}",
                "solves": result["solves"],
                "SNES": "new for each solve" if result["fresh"] else "kept",
                "GCRO, ms a solve": spread(mine),
                "newtonls, ms a solve": spread(newton),
                "over newtonls": f"{statistics.median(mine) / statistics.median(newton):.2f}",
            }
        )
    return table
