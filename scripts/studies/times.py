"""The parts `times` and `bounds`: time in SNESSolve of PETSc's tutorials, on one rank.

Their residuals are cheap C code. Those of `bounds` are obstacle problems.
"""

from functools import cache, partial

import numpy as np

from . import race, tutorials
from .solving import EVENTS, ours, peers

LIMITS = "-snes_rtol 1e-8 -snes_stol 0 -snes_max_it 10000 -snes_max_funcs 100000"
#: The active set moves by about a cell a step, so fine grids come close to the default 50 steps.
BOUNDED_LIMITS = "-snes_rtol 1e-8 -snes_stol 0 -snes_max_it 500"
BOUNDED_NEWTON = "-snes_type vinewtonrsls"
#: The seconds that a program may need to start, without Python and with it.
START_UP = 1, 5
#: The seconds after which any run is cut off.
TIME_OUT = 60


@cache
def _reference(program, text):
    root = tutorials.run_for_root(program, f"{text} -pc_type lu")[1]
    if root is None:
        raise SystemExit(f"Newton did not solve {program} under LU")
    return root


def _run(program, text, for_reference, solver, limit, events=EVENTS):
    """One checked Run with the options `text` and `solver`, or None."""
    expected = _reference(program, for_reference)
    time_out = min(TIME_OUT, limit.seconds + START_UP["python" in solver])
    log, root = tutorials.run_for_root(program, f"{text} {solver}", time_out)
    if root is None or not np.abs(root - expected).max() <= 1e-4 * np.abs(expected).max():
        return None
    work = {name: log.count(event) for name, event in events.items()}
    work["iterations"] = int(log.number(r"Nonlinear solve .* iterations (\d+)"))
    return race.Run(log.seconds(), work)


def regimes(quick):
    """The function that makes a run, for each regime without bounds."""
    n, levels, refine = (33, 3, 2) if quick else (257, 6, 5)
    bratu = f"-da_grid_x {n} -da_grid_y {n} -par 6"
    cavity = f"-da_refine {refine} -lidvelocity 100 -grashof 100"
    return {
        f"{program}, {label}": partial(
            _run, program, f"{problem} {linear} {LIMITS}", f"{problem} -snes_rtol 1e-12"
        )
        for program, problem, label, linear in (
            ("ex5", bratu, "matrix-free", "-snes_mf"),
            ("ex5", bratu, "ILU", "-pc_type ilu"),
            ("ex19", cavity, "ILU", "-pc_type ilu"),
            ("ex5", bratu, "multigrid", f"-pc_type mg -pc_mg_levels {levels}"),
        )
    }


def cases(plan):
    entrants, repeats = {"GCRO": ours()}, plan.timings(9)
    return {
        name: partial(race.race, name, run, entrants, repeats, peers("ex5" in name), finalists=3)
        for name, run in regimes(plan.quick).items()
        if not plan.quick or name == "ex5, multigrid"
    }


def bounded_cases(plan):
    text, repeats = f"-da_refine {2 if plan.quick else 6} {BOUNDED_LIMITS}", plan.timings(5)
    # A failure is a result: PETSc 3.18's vinewtonrsls cannot resize GAMG's levels.
    forcing = f"{BOUNDED_NEWTON} -snes_ksp_ew"
    rivals, races = {"vinewtonrsls": BOUNDED_NEWTON, "vinewtonrsls, forcing": forcing}, {}
    # ex58 keeps its boundary values for the finest grid only.
    for program, multigrid in ("ex9", "mg"), ("ex58", "mg -pc_mg_galerkin pmat"):
        pcs = {"default PC": "", "LU": "lu", "GAMG": "gamg", "multigrid": multigrid}
        for label, pc in pcs.items():
            name, linear = f"{program}, {label}", pc and f"-pc_type {pc}"
            run = partial(_run, program, f"{text} {linear}", f"{text} {BOUNDED_NEWTON}")
            if not plan.quick or name in ("ex9, default PC", "ex58, multigrid"):
                races[name] = partial(race.race, name, run, {"GCRO": ours()}, repeats, rivals, 2)
    return races
