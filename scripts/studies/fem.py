"""Time of finite-element workloads in DOLFINx, against newtonls as it comes and as tuned."""

import math
import statistics
from functools import partial

import numpy as np
from mpi4py import MPI

from . import report
from .solving import ours

#: Each names a function of fem_workloads.
WORKLOADS = (
    *("rubber", "cavity", "spinodal", "melting", "allen-cahn", "convection", "hardening"),
    *("brusselator", "rubber-gamg", "heat", "p-laplace", "richards", "magnet"),
)
QUICK = "rubber", "heat"
TOLERANCES = "-snes_rtol 1e-8 -snes_atol 1e-12 -snes_stol 0"
NEWTON = "-snes_type newtonls"
#: GCRO is cut off once it has taken this many times as long as newtonls.
PATIENCE = 10


def _create(name, quick):
    # Imported late, so that earlier results can be tabulated where there is no DOLFINx.
    from . import fem_workloads

    if name not in WORKLOADS:
        raise ValueError(f"a workload is one of {', '.join(WORKLOADS)}, not {name!r}")
    return getattr(fem_workloads, name.replace("-", "_"))(quick)


def run(name, options_text, quick=False, patience=None):
    """One fem_stepping.Run from a fresh start. `options_text` overrides the workload's options."""
    workload = _create(name, quick)
    from .fem_stepping import solve

    return solve(workload, f"{TOLERANCES} {workload.options} {options_text}", patience)


def tuned_peers(workload):
    """Options by name, with the usual winners first, which cuts the others off early."""

    def lag(what, steps):
        return f"{NEWTON} -snes_lag_{what} {steps} -snes_lag_{what}_persists"

    # Forcing terms are meant for the true residual, and a stale LU needs a Krylov method.
    cg = "-ksp_type cg" in workload.options
    krylov = "-ksp_norm_type unpreconditioned" if cg else "-ksp_type fgmres"
    forcing = f"-snes_ksp_ew {krylov}"
    qn = "-snes_type qn -snes_qn_scale_type jacobian -ksp_rtol 1e-2"
    # -snes_qn_type broyden would silently drop the Jacobian as the scaling.
    broyden = f"{qn} -qn_mat_type lmvmbroyden"
    peers = {f"Jacobian lagged by {n}": lag("jacobian", n) for n in (10, 3)}
    peers |= {"L-BFGS": qn} if workload.symmetric else {}
    peers |= {f"PC lagged by {n}": f"{lag('preconditioner', n)} {forcing}" for n in (20, 5)}
    peers |= {"forcing": f"{NEWTON} {forcing}", "Broyden": broyden}
    peers |= {"Broyden, full steps": f"{broyden} -snes_linesearch_type none"}
    # A run is cut off only between iterations, so a hopeless linear solve must end by itself.
    return {name: f"{text} -snes_max_it 200 -ksp_max_it 300" for name, text in peers.items()}


def _progress(text):
    if MPI.COMM_WORLD.rank == 0:
        report.progress(text)


def _compare(name, quick, repeats):
    workload = _create(name, quick)
    peers = tuned_peers(workload)
    texts = {"GCRO": ours(), "newtonls": NEWTON} | peers
    _progress(f"{name}: newtonls")
    newton = run(name, NEWTON, quick)
    if not newton.converged:
        raise SystemExit(f"newtonls did not solve {name}")

    def checked(solver, patience=None):
        result = run(name, texts[solver], quick, patience)
        error = np.linalg.norm(result.solution - newton.solution) / np.linalg.norm(newton.solution)
        return result if MPI.COMM_WORLD.bcast(result.converged and error <= 1e-4) else None

    def seconds(solver):
        if not (result := checked(solver)):
            raise SystemExit(f"{solver} did not solve {name} again")
        return result.seconds

    runs, best = {"newtonls": newton}, "newtonls"
    for peer in peers:
        _progress(f"{name}: {peer}")
        if result := checked(peer, runs[best].seconds):
            runs[peer], best = result, peer
    _progress(f"{name}: GCRO")
    if result := checked("GCRO", 1 + PATIENCE * newton.seconds):
        runs["GCRO"] = result
    finalists = [solver for solver in texts if solver in runs.keys() & {"GCRO", "newtonls", best}]
    _progress(f"{name}: timing {', '.join(finalists)}")
    return {
        "unknowns": newton.solution.size,
        "direct": "-pc_type lu" in workload.options,
        "first run": {solver: runs[solver].seconds if solver in runs else None for solver in texts},
        "seconds": report.interleave({s: partial(seconds, s) for s in finalists}, repeats),
        "work": {s: runs[s].counts | {"iterations": runs[s].iterations} for s in finalists},
    }


def measure(quick):
    return {
        name: _compare(name, quick, 1 if quick else 3) for name in (QUICK if quick else WORKLOADS)
    }


def ratios(result):
    """GCRO's time over that of newtonls and of the best peer, and that peer's name.

    The best peer is newtonls itself where no tuning helps. A failure of GCRO counts as infinite.
    """
    medians = {solver: statistics.median(s) for solver, s in result["seconds"].items()}
    mine = medians.pop("GCRO", math.inf)
    best = min(medians, key=medians.get)
    return mine / medians["newtonls"], mine / medians[best], best


def _figure(ratio):
    return f"{ratio:.2f}" if math.isfinite(ratio) else "fails"


def _row(name, result):
    seconds, (plain, tuned, peer) = result["seconds"], ratios(result)
    work = {solver: " / ".join(map(str, w.values())) for solver, w in result["work"].items()}
    return {
        "workload": name,
        "linear solver": "LU" if result["direct"] else "iterative",
        "GCRO, s": report.spread(seconds["GCRO"]) if "GCRO" in seconds else "fails",
        "newtonls, s": report.spread(seconds["newtonls"]),
        "over newtonls": _figure(plain),
        "over best tuned": _figure(tuned),
        "best tuned peer": peer,
        "GCRO's residuals / assemblies / set-ups / PC applications / iterations": work.get(
            "GCRO", ""
        ),
        "those of newtonls": work["newtonls"],
    }


def rows(results):
    table, mean = [_row(name, r) for name, r in results.items()], statistics.geometric_mean
    summaries = (
        ("geometric mean, LU", mean, [r for r in results.values() if r["direct"]]),
        ("geometric mean, iterative", mean, [r for r in results.values() if not r["direct"]]),
        ("geometric mean, all", mean, results.values()),
        ("worst", max, results.values()),
    )
    for label, summary, group in summaries:
        plain, tuned, _ = zip(*map(ratios, group))
        figures = {"over newtonls": summary(plain), "over best tuned": summary(tuned)}
        cells = {"workload": label} | {column: _figure(f) for column, f in figures.items()}
        table.append(dict.fromkeys(table[0], "") | cells)
    return table
