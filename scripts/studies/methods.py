"""Our classes beside each other and newtonls, on long linear solves under cheap PCs."""

import importlib.util
from functools import partial

from . import fem, race, times, tutorials
from .report import spread
from .solving import NEWTON, ours

METHODS = "GCR", "GMRESR", "GCRO", "LGMRES"
ENTRANTS = {"newtonls": NEWTON} | {method: ours(method) for method in METHODS}
EVENTS = {"applications": "PCApply", "products": "MatMult"}
#: A workload of `fem` or `iterative`, and the PC that replaces its own.
WORKLOADS = {
    "richards, ILU": ("richards", "ilu"),
    "magnet, ICC": ("magnet", "icc"),
    "bending, Jacobi": ("bending", "jacobi"),
}


def cases(plan):
    races, repeats = {}, plan.timings(3)
    for name in ("ex5, ILU", "ex19, ILU") * tutorials.are_available():
        run = partial(times.regimes(plan.quick)[name], events=EVENTS)
        races[name] = partial(race.race, name, run, ENTRANTS, repeats)
    for name, (workload, pc) in WORKLOADS.items() if importlib.util.find_spec("dolfinx") else ():
        run = partial(fem.run, workload, plan, events=EVENTS)
        entrants = {solver: f"{text} -pc_type {pc}" for solver, text in ENTRANTS.items()}
        races[name] = partial(race.race, name, run, entrants, repeats, tolerance=fem.AGREEMENT)
    return races


def rows(results):
    table = []
    for name, result in results.items():
        figures, work = race.medians(result), result["work"]
        row = {"workload": name, "newtonls, s": spread(result["seconds"]["newtonls"])}
        row |= {f"{m} over newtonls": race.ratio(figures, m, "newtonls") for m in METHODS}
        for solver in ENTRANTS:
            counts = [str(work[solver][kind]) for kind in EVENTS if solver in work]
            row[f"{solver}'s {' / '.join(EVENTS)}"] = " / ".join(counts)
        table.append(row)
    return race.with_means(table)
