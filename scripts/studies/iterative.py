"""Time of finite-element workloads under the linear solvers of large runs."""

from functools import partial

from . import fem

#: Each names a function of iterative_workloads.
LOOPS = "quench", "bending", "electrolyte", "glacier", "grains", "flame"
UNDER_A_TS = ("quench-ts",)


def _create(name, size):
    # Imported late, so that earlier results can be tabulated where there is no DOLFINx.
    from . import iterative_workloads

    return getattr(iterative_workloads, name.replace("-", "_"))(size)


def tuned_peers(workload):
    """Those of fem, after combinations that pay only where the linear solver iterates."""
    pod = "-ksp_guess_type pod -ksp_guess_pod_size 15"
    forcing = fem.forcing_terms(workload)
    old_jacobian, old_pc = fem.lag("jacobian", 3), f"{fem.lag('preconditioner', 20)} {forcing}"
    combined = {
        "PC lagged by 20": old_pc,
        "Jacobian lagged by 3, forcing": f"{old_jacobian} {forcing}",
        "PC lagged by 20, POD guess": f"{old_pc} {pod}",
        "Jacobian lagged by 3, POD guess": f"{old_jacobian} {pod}",
    }
    peers = {name: f"{text} {fem.PEER_LIMITS}" for name, text in combined.items()}
    return peers | fem.tuned_peers(workload)


def measure(plan):
    return {
        name: fem.compare(name, partial(_create, name, plan.size), plan, tuned_peers)
        for name in LOOPS + UNDER_A_TS
    }


def rows(results):
    table = fem.tabulate(results, {"without a TS": [results[name] for name in LOOPS]})
    sizes = {name: f"{result['unknowns']:,}" for name, result in results.items()}
    for row in table:
        del row["linear solver"]
        row["unknowns"] = sizes.get(row["workload"], "")
    return table
