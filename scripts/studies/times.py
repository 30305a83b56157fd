"""Time in SNESSolve of PETSc's tutorials, whose residuals are cheap C code, on one rank."""

import statistics

import numpy as np

from . import tutorials
from .evaluations import best_peer
from .peers import peers
from .report import interleave, progress, spread
from .solving import ours

LIMITS = "-snes_rtol 1e-8 -snes_stol 0 -snes_max_it 10000 -snes_max_funcs 100000"
#: A peer is cut off once it has taken this many times as long as GCRO.
PATIENCE = 4


def _regimes(quick):
    n, levels, refine = (33, 3, 2) if quick else (257, 6, 5)
    bratu = f"-da_grid_x {n} -da_grid_y {n} -par 6"
    cavity = f"-da_refine {refine} -lidvelocity 100 -grashof 100"
    multigrid = {"ex5, multigrid": ("ex5", bratu, f"-pc_type mg -pc_mg_levels {levels}")}
    others = {
        "ex5, matrix-free": ("ex5", bratu, "-snes_mf"),
        "ex5, ILU": ("ex5", bratu, "-pc_type ilu"),
        "ex19, ILU": ("ex19", cavity, "-pc_type ilu"),
    }
    return multigrid if quick else others | multigrid


def _compare(regime, program, problem, linear, repeats):
    reference = tutorials.run_for_root(program, f"{problem} -pc_type lu -snes_rtol 1e-12")[1]
    solvers = {"GCRO": ours()} | peers(symmetric=program == "ex5")
    logs, time_out = {}, None

    def checked(solver):
        text = f"{problem} {linear} {LIMITS} {solvers[solver]}"
        log, root = tutorials.run_for_root(program, text, time_out)
        right = (
            root is not None and np.abs(root - reference).max() <= 1e-4 * np.abs(reference).max()
        )
        return log if right else None

    for solver in solvers:
        progress(f"{regime}: {solver}")
        if log := checked(solver):
            logs[solver] = log
        if "GCRO" not in logs:
            raise SystemExit(f"GCRO did not solve {regime}")
        time_out = 1 + PATIENCE * logs["GCRO"].seconds()
    time_out = None
    finalists = ["GCRO", *sorted(logs.keys() - {"GCRO"}, key=lambda s: logs[s].seconds())[:3]]
    progress(f"{regime}: timing {', '.join(finalists)}")
    timers = {solver: lambda solver=solver: checked(solver).seconds() for solver in finalists}
    return {
        "first run": {
            solver: logs[solver].seconds() if solver in logs else None for solver in solvers
        },
        "seconds": interleave(timers, repeats),
        "work": {solver: _work(logs[solver], linear) for solver in finalists},
    }


def _work(log, linear):
    """Products, Jacobian assemblies and preconditioner set-ups, or residuals if matrix-free."""
    if linear == "-snes_mf":
        return f"{log.count('SNESFunctionEval')} / 0 / 0"
    return f"{log.count('PCApply')} / {log.count('SNESJacobianEval')} / {log.count('PCSetUp')}"


def measure(plan):
    regimes = _regimes(plan.quick).items()
    return {name: _compare(name, *regime, plan.timings(9)) for name, regime in regimes}


def rows(results):
    table = []
    for name, result in results.items():
        seconds, work = result["seconds"], result["work"]
        peer, ratio = best_peer({solver: statistics.median(s) for solver, s in seconds.items()})
        table.append(
            {
                "regime": name,
                "GCRO, s": spread(seconds["GCRO"]),
                "fastest peer, s": f"{spread(seconds[peer])}, {peer}",
                "ratio": f"{ratio:.2f}",
                "GCRO's products / Jacobians / set-ups": work["GCRO"],
                "the peer's": work[peer],
            }
        )
    return table
