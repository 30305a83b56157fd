"""The parts `fem` and `iterative`: time of DOLFINx workloads, against newtonls plain and tuned.

DOLFINx is imported late, so that earlier results can be tabulated where there is none.
"""

from functools import partial

from . import race
from .solving import EVENTS, NEWTON, ours

#: Each names a function of fem_workloads.
WORKLOADS = (
    *("rubber", "cavity", "spinodal", "melting", "allen-cahn", "convection", "hardening"),
    *("brusselator", "rubber-gamg", "heat", "p-laplace", "richards", "magnet"),
)
QUICK = "rubber", "heat"
#: Each names a function of iterative_workloads.
ITERATIVE = "quench", "bending", "electrolyte", "glacier", "grains", "flame", "quench-ts"
ENTRANTS = {"newtonls": NEWTON, "GCRO": ours()}
#: A run is cut off only between iterations, so a hopeless linear solve must end by itself.
PEER_LIMITS = "-snes_max_it 200 -ksp_max_it 300"
POD = "-ksp_guess_type pod -ksp_guess_pod_size 15"
#: An answer may differ from Newton's by this part of its norm.
AGREEMENT = 1e-4


def create(name, plan):
    """The workload afresh, since a run uses it up."""
    from . import fem_workloads, iterative_workloads

    if name in ITERATIVE:
        return getattr(iterative_workloads, name.replace("-", "_"))(plan.size)
    return getattr(fem_workloads, name.replace("-", "_"))(plan.quick)


def run(name, plan, text, limit, events=EVENTS):
    from .fem_stepping import solve

    return solve(create(name, plan), text, limit, events)


def _lag(what, steps):
    return f"-snes_lag_{what} {steps} -snes_lag_{what}_persists"


def _tuned_peers(workload, with_combinations):
    """Options by name, with the usual winners first, which cuts the others off early."""
    # Forcing terms are meant for the true residual, and a stale LU needs a Krylov method.
    cg = "-ksp_type cg" in workload.options
    forcing = "-snes_ksp_ew " + ("-ksp_norm_type unpreconditioned" if cg else "-ksp_type fgmres")
    old_jacobian, old_pc = (
        f"{_lag(*a)} {forcing}" for a in [("jacobian", 3), ("preconditioner", 20)]
    )
    qn = "-snes_type qn -snes_qn_scale_type jacobian -ksp_rtol 1e-2"
    # -snes_qn_type broyden would silently drop the Jacobian as the scaling.
    broyden = f"{qn} -qn_mat_type lmvmbroyden"
    # These pay only where the linear solver iterates.
    combinations = {
        "PC lagged by 20": old_pc,
        "Jacobian lagged by 3, forcing": old_jacobian,
        "PC lagged by 20, POD guess": f"{old_pc} {POD}",
        "Jacobian lagged by 3, POD guess": f"{old_jacobian} {POD}",
    }
    peers = combinations if with_combinations else {}
    peers |= {f"Jacobian lagged by {n}": _lag("jacobian", n) for n in (10, 3)}
    peers |= {"L-BFGS": qn} if workload.symmetric else {}
    peers |= {f"PC lagged by {n}": f"{_lag('preconditioner', n)} {forcing}" for n in (20, 5)}
    peers |= {"forcing": forcing, "Broyden": broyden}
    peers |= {"Broyden, full steps": f"{broyden} -snes_linesearch_type none"}
    return {name: f"{NEWTON} {text} {PEER_LIMITS}" for name, text in peers.items()}


def _compare(name, plan):
    workload = create(name, plan)
    peers = dict(list(_tuned_peers(workload, name in ITERATIVE).items())[: plan.peers])
    facts = {
        "unknowns": f"{workload.unknown.x.petsc_vec.size:,}",
        "linear solver": "LU" if "-pc_type lu" in workload.options else "iterative",
    }
    solve = partial(run, name, plan)
    result = race.race(name, solve, ENTRANTS, plan.timings(3), peers, tolerance=AGREEMENT)
    return result | {"facts": facts}


def cases(plan):
    return {name: partial(_compare, name, plan) for name in (QUICK if plan.quick else WORKLOADS)}


def iterative_cases(plan):
    return {name: partial(_compare, name, plan) for name in ITERATIVE}


def rows(results):
    table = [race.row(name, result, "newtonls") for name, result in results.items()]
    groups = {k: [row for row in table if row["linear solver"] == k] for k in ("LU", "iterative")}
    groups["without a TS"] = [row for row in table if row["workload"] != "quench-ts"]
    return race.with_means(table, groups)
