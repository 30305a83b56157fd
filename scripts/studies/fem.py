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
#: A run is cut off only between iterations, so a hopeless linear solve must end by itself.
PEER_LIMITS = "-snes_max_it 200 -ksp_max_it 300"
#: GCRO is cut off once it has taken this many times as long as newtonls.
PATIENCE = 10


def _create(name, quick):
    # Imported late, so that earlier results can be tabulated where there is no DOLFINx.
    from . import fem_workloads

    if name not in WORKLOADS:
        raise ValueError(f"a workload is one of {', '.join(WORKLOADS)}, not {name!r}")
    return getattr(fem_workloads, name.replace("-", "_"))(quick)


def run(workload, options_text, patience=None):
    """One fem_stepping.Run, which uses the workload up. `options_text` overrides its options."""
    from .fem_stepping import solve

    return solve(workload, f"{TOLERANCES} {workload.options} {options_text}", patience)


def lag(what, steps):
    return f"{NEWTON} -snes_lag_{what} {steps} -snes_lag_{what}_persists"


def forcing_terms(workload):
    # They are meant for the true residual, and a stale LU needs a Krylov method.
    cg = "-ksp_type cg" in workload.options
    return "-snes_ksp_ew " + ("-ksp_norm_type unpreconditioned" if cg else "-ksp_type fgmres")


def tuned_peers(workload):
    """Options by name, with the usual winners first, which cuts the others off early."""
    forcing = forcing_terms(workload)
    qn = "-snes_type qn -snes_qn_scale_type jacobian -ksp_rtol 1e-2"
    # -snes_qn_type broyden would silently drop the Jacobian as the scaling.
    broyden = f"{qn} -qn_mat_type lmvmbroyden"
    peers = {f"Jacobian lagged by {n}": lag("jacobian", n) for n in (10, 3)}
    peers |= {"L-BFGS": qn} if workload.symmetric else {}
    peers |= {f"PC lagged by {n}": f"{lag('preconditioner', n)} {forcing}" for n in (20, 5)}
    peers |= {"forcing": f"{NEWTON} {forcing}", "Broyden": broyden}
    peers |= {"Broyden, full steps": f"{broyden} -snes_linesearch_type none"}
    return {name: f"{text} {PEER_LIMITS}" for name, text in peers.items()}


def _progress(text):
    if MPI.COMM_WORLD.rank == 0:
        report.progress(text)


def compare(name, create, plan, peers_of=tuned_peers):
    """`create` gives the workload afresh for each run."""
    workload, repeats = create(), plan.timings(3)
    peers = dict(list(peers_of(workload).items())[: plan.peers])
    texts = {"GCRO": ours(), "newtonls": NEWTON} | peers
    _progress(f"{name}: newtonls")
    newton = run(workload, NEWTON)
    if not newton.converged:
        raise SystemExit(f"newtonls did not solve {name}")

    def checked(solver, patience=None):
        result = run(create(), texts[solver], patience)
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
    if repeats == 1:
        timings = {solver: [runs[solver].seconds] for solver in finalists}
    else:
        # Afresh, since the first run of the best peer is the luckiest of many.
        _progress(f"{name}: timing {', '.join(finalists)}")
        timings = report.interleave({s: partial(seconds, s) for s in finalists}, repeats)
    return {
        "unknowns": newton.solution.size,
        "direct": "-pc_type lu" in workload.options,
        "first run": {solver: runs[solver].seconds if solver in runs else None for solver in texts},
        "seconds": timings,
        "work": {s: runs[s].counts | {"iterations": runs[s].iterations} for s in finalists},
    }


def measure(plan):
    names = QUICK if plan.quick else WORKLOADS
    return {name: compare(name, partial(_create, name, plan.quick), plan) for name in names}


def has_tuned_peers(results):
    return all(result["first run"].keys() > {"GCRO", "newtonls"} for result in results.values())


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


def tabulate(results, groups):
    """A row for each workload, and a geometric mean for each named group of results."""
    table, mean = [_row(name, r) for name, r in results.items()], statistics.geometric_mean
    groups = groups | {"all": results.values()}
    summaries = [(f"geometric mean, {label}", mean, group) for label, group in groups.items()]
    summaries.append(("worst", max, results.values()))
    for label, summary, group in summaries:
        plain, tuned, _ = zip(*map(ratios, group))
        figures = {"over newtonls": summary(plain), "over best tuned": summary(tuned)}
        cells = {"workload": label} | {column: _figure(f) for column, f in figures.items()}
        table.append(dict.fromkeys(table[0], "") | cells)
    omitted = () if has_tuned_peers(results) else ("over best tuned", "best tuned peer")
    return [{column: row[column] for column in row if column not in omitted} for row in table]


def rows(results):
    direct = [r for r in results.values() if r["direct"]]
    iterative = [r for r in results.values() if not r["direct"]]
    return tabulate(results, {"LU": direct, "iterative": iterative})
