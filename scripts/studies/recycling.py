"""Evaluations over a run of solves, without and with -snes_nlkrylov_recycle."""

from functools import partial

from problems.bratu import Bratu, follow_branch
from problems.fisher import Fisher

from .report import progress
from .solving import NEWTON, ours

SOLVERS = {
    "Newton-CG, forcing": f"{NEWTON} -snes_mf -ksp_type cg -snes_ksp_ew",
    "GCRO": ours(),
    "recycling": f"{ours()} -snes_nlkrylov_recycle",
}
STEPPERS = {
    "backward Euler": "",
    "adaptive BDF2": "-ts_type bdf",
    "adaptive ARKIMEX3": "-ts_type arkimex -ts_arkimex_fully_implicit",
}


def _compare(name, create, run):
    counts, answers = {}, []
    for solver, text in SOLVERS.items():
        progress(f"{name}: {solver}")
        problem = create()
        answers.append(run(problem, text))
        counts[solver] = problem.evaluations
        if (answers[-1] - answers[0]).norm() > 1e-5 * answers[0].norm():
            raise SystemExit(f"{name}: {solver} does not agree with Newton")
    return counts


def cases(plan):
    n, steps = (16, 4) if plan.quick else (64, 24)
    runs = {
        f"Fisher's equation, {name}": (lambda: Fisher(n), lambda p, t, s=s: p.integrate(f"{t} {s}"))
        for name, s in STEPPERS.items()
    }
    runs[f"Bratu, {steps} steps in λ"] = (
        lambda: Bratu(2 * n, x0=0),
        lambda problem, text: follow_branch(problem, steps, text),
    )
    return {name: partial(_compare, name, *run) for name, run in runs.items()}


def rows(results):
    return [
        {"run": name, **counts, "saved": f"{1 - counts['recycling'] / counts['GCRO']:.0%}"}
        for name, counts in results.items()
    ]
