"""Time in SNESSolve of PETSc's obstacle tutorials, against vinewtonrsls, on one rank."""

import statistics
from functools import partial

import numpy as np

from . import tutorials
from .report import interleave, progress, spread
from .solving import ours

#: The active set moves by about a cell a step, so fine grids come close to the default 50 steps.
LIMITS = "-snes_rtol 1e-8 -snes_stol 0 -snes_max_it 500"
PEERS = {
    "vinewtonrsls": "-snes_type vinewtonrsls",
    "vinewtonrsls, forcing": "-snes_type vinewtonrsls -snes_ksp_ew",
}
#: The seconds after which a first run is cut off.
TIME_OUT = 60


def _regimes(quick):
    direct, galerkin = "-pc_type lu", "-pc_type mg -pc_mg_galerkin pmat"
    if quick:
        return {"ex9, default PC": ("ex9", ""), "ex58, multigrid": ("ex58", galerkin)}
    # ex58 keeps its boundary values for the finest grid only.
    multigrid = {"ex9": "-pc_type mg", "ex58": galerkin}
    return {
        f"{program}, {label}": (program, linear)
        for program in multigrid
        for label, linear in (
            ("default PC", ""),
            ("LU", direct),
            ("GAMG", "-pc_type gamg"),
            ("multigrid", multigrid[program]),
        )
    }


def _compare(regime, program, text, reference, repeats):
    solvers, logs = PEERS | {"GCRO": ours()}, {}

    def checked(solver, time_out=None):
        log, root = tutorials.run_for_root(program, f"{text} {solvers[solver]}", time_out)
        if root is None:
            return None
        if np.abs(root - reference).max() > 1e-4 * np.abs(reference).max():
            raise SystemExit(f"{regime}: the answer of {solver} is not that of the reference run")
        return log

    def seconds(solver):
        if not (log := checked(solver)):
            raise SystemExit(f"{solver} did not solve {regime} again")
        return log.seconds()

    # A failure is a result: PETSc 3.18's vinewtonrsls cannot resize GAMG's levels.
    for solver in solvers:
        progress(f"{regime}: {solver}")
        if log := checked(solver, TIME_OUT):
            logs[solver] = log
    progress(f"{regime}: timing")
    return {
        "seconds": interleave({solver: partial(seconds, solver) for solver in logs}, repeats),
        "work": {solver: _work(log) for solver, log in logs.items()},
    }


def _work(log):
    events = "SNESFunctionEval", "SNESJacobianEval"
    return [*map(log.count, events), int(log.number(r"Nonlinear solve .* iterations (\d+)"))]


def _reference(program, text):
    root = tutorials.run_for_root(program, f"{text} {PEERS['vinewtonrsls']} -pc_type lu")[1]
    if root is None:
        raise SystemExit(f"vinewtonrsls did not solve {program} under LU")
    return root


def measure(plan):
    text, repeats = f"-da_refine {2 if plan.quick else 6} {LIMITS}", plan.timings(5)
    roots = {program: _reference(program, text) for program in ("ex9", "ex58")}
    return {
        name: _compare(name, program, f"{text} {linear}", roots[program], repeats)
        for name, (program, linear) in _regimes(plan.quick).items()
    }


def rows(results):
    table = []
    for name, result in results.items():
        seconds = result["seconds"]
        work = {solver: " / ".join(map(str, w)) for solver, w in result["work"].items()}
        medians = {solver: statistics.median(s) for solver, s in seconds.items()}
        mine = medians.pop("GCRO", None)
        peer = min(medians, key=medians.get, default=None)
        table.append(
            {
                "regime": name,
                "GCRO, s": spread(seconds["GCRO"]) if mine else "fails",
                "faster peer, s": f"{spread(seconds[peer])}, {peer}" if peer else "both fail",
                "ratio": f"{mine / medians[peer]:.2f}" if mine and peer else "",
                "GCRO's residuals / Jacobians / iterations": work.get("GCRO", ""),
                "the peer's": work.get(peer, ""),
            }
        )
    return table
