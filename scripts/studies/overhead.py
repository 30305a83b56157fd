"""Time over newtonls where our own work counts most: small solves, and a new SNES for each.

It also finds the size from which shortcuts pay, below which the default leaves a solve to PETSc.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from petsc4py import PETSc
from problems.options import temporary_options

from . import race
from .overhead_problems import Conduction, Springs
from .solving import NEWTON, TOLERANCES, ours

LINEAR = {
    "LU": "-ksp_type preonly -pc_type lu",
    "ILU": "-ksp_type gmres -pc_type ilu",
    "GAMG": "-ksp_type gmres -pc_type gamg",
}
#: The edges of the grids with about 250, 500, 1000, 2000 and 4000 unknowns.
EDGES = 16, 22, 32, 45, 63


@dataclass
class Case:
    """A run of solves of one small problem."""

    kind: Callable
    #: The argument of `kind`.
    n: int
    linear: str
    solves: int
    #: Whether each solve has a SNES and a matrix of its own, as in Firedrake's `solve`.
    fresh: bool = False
    #: Whether shortcuts are asked for, whatever the size.
    shortcuts: bool = False

    def __str__(self):
        remarks = ", new SNES" * self.fresh + ", shortcuts" * self.shortcuts
        return f"{self.kind.__name__.lower()} under {self.linear}, n={self.n}{remarks}"


def _run(case, text, limit):
    """Processor time with the making and destroying of solvers. The answer is the last root."""
    problem, snes = case.kind(case.n), None
    x = PETSc.Vec().createSeq(problem.size, comm=PETSc.COMM_SELF)
    with temporary_options(f"{TOLERANCES} {LINEAR[case.linear]} {text}"):
        began = time.process_time()
        for index in range(case.solves):
            problem.advance(index, x)
            if not snes:
                snes = PETSc.SNES().create(PETSc.COMM_SELF)
                snes.setFunction(problem.residual, x.duplicate())
                snes.setJacobian(problem.jacobian, problem.create_matrix())
                snes.setFromOptions()
            snes.solve(None, x)
            if snes.getConvergedReason() <= 0:
                return None
            if case.fresh or index == case.solves - 1:
                snes.destroy()
        return race.Run(time.process_time() - began, answer=x.array_r.copy())


def _compare(case, repeats):
    level = " -snes_nlkrylov_level shortcuts" * case.shortcuts
    entrants = {"newtonls": NEWTON, "GCRO": ours() + level}
    for text in entrants.values():
        _run(replace(case, solves=1), text, None)  # Imports and first calls are not timed.
    result = race.race(str(case), partial(_run, case), entrants, repeats, tolerance=1e-5)
    facts = {"unknowns": case.kind(case.n).size, "solves": case.solves}
    return result | {"facts": facts, "series": case.linear if case.shortcuts else None}


def cases(plan):
    quick = plan.quick
    kept = [
        Case(kind, n, linear, 10 if quick else solves)
        for kind, n, solves in ((Springs, 1000, 300), (Conduction, 32, 100))
        for linear in ("LU", "ILU")
    ]
    fresh = [
        Case(Conduction, n, linear, solves, fresh=True)
        for n, solves in ([(20, 3)] if quick else [(100, 12), (200, 4)])
        for linear in ("LU", "GAMG")
    ]
    growing = [
        Case(Conduction, n, linear, 10 if quick else 100, shortcuts=True)
        for linear in LINEAR
        for n in (EDGES[:2] if quick else EDGES)
    ]
    return {str(case): partial(_compare, case, plan.timings(5)) for case in kept + fresh + growing}


def crossing(ratios):
    """The size from which the ratios, given by size, stay below 1, by linear interpolation."""
    sizes = sorted(ratios)
    lost = [size for size in sizes if ratios[size] >= 1]
    if not lost or lost[-1] == sizes[-1]:
        return f"above {sizes[-1]}" if lost else f"below {sizes[0]}"
    low, high = lost[-1], sizes[sizes.index(lost[-1]) + 1]
    part = 1 - (1 - ratios[high]) / (ratios[low] - ratios[high])
    return f"about {round(low + part * (high - low), -1):.0f}"


def rows(results):
    table, series = [], {}
    for name, result in results.items():
        factor = 1e3 / result["facts"]["solves"]
        table.append(row := race.row(name, result, "newtonls", unit="ms a solve", factor=factor))
        if result["series"]:
            series.setdefault(result["series"], {})[row["unknowns"]] = row["over newtonls"]
    return table + [
        {"workload": f"shortcuts cross newtonls under {linear}", "unknowns": crossing(ratios)}
        for linear, ratios in series.items()
    ]
