"""Evaluations to a relative residual of 1e-10, matrix-free and with no preconditioner."""

import statistics
from functools import partial

from problems.bratu import Bratu
from problems.delay_eigenproblem import DelayEigenproblem
from problems.h_equation import HEquation
from problems.lennard_jones import LennardJones
from problems.pdes import Burgers, Conduction, PoissonBoltzmann
from problems.riccati import Riccati

from .peers import peers
from .report import interleave, progress, spread
from .solving import ours, solve, solve_by_scipy

RTOL, BUDGET = 1e-10, 6000
#: A peer is cut off at this many times the evaluations of GCRO.
PATIENCE = 10

#: Each problem, and whether its Jacobian is symmetric.
PROBLEMS = {
    "Bratu, λ = 0.5": (Bratu, True),
    "Bratu, λ = 6": (partial(Bratu, 128, 6, 0), True),
    "H-equation, ω = 0.99": (partial(HEquation, 10_000), False),
    "H-equation, ω = 1": (partial(HEquation, 10_000, 1), False),
    "Lennard-Jones": (LennardJones, True),
    "Riccati": (Riccati, False),
    "Delay eigenproblem": (DelayEigenproblem, False),
    "Burgers": (partial(Burgers, 96), False),
    "Nonlinear conduction": (partial(Conduction, 64), False),
    "Poisson-Boltzmann, 3D": (partial(PoissonBoltzmann, 32), True),
}
QUICK = {"Bratu": (partial(Bratu, 16), True), "Burgers": (partial(Burgers, 16), False)}


def _compare(name, create, symmetric, repeats):
    texts = {
        peer: text + " -snes_mf" * ("newton" in text) for peer, text in peers(symmetric).items()
    }
    texts, budget = {"GCRO": ours(), **texts, "SciPy newton_krylov": None}, BUDGET
    shared, runs = create(), {}

    def run(solver):
        # A DM remembers the Jacobian callback of the last SNES that used it.
        problem, text = create() if shared.dm else shared, texts[solver]
        return solve(problem, text, RTOL, budget) if text else solve_by_scipy(problem, RTOL, budget)

    def seconds(solver):
        if not (again := run(solver)).solved:
            raise SystemExit(f"{solver} did not solve {name}")
        return again.seconds

    for solver in texts:
        progress(f"{name}: {solver}")
        runs[solver] = run(solver)
        budget = PATIENCE * runs["GCRO"].evaluations
    solved = [solver for solver, run in runs.items() if run.solved and solver != "GCRO"]
    finalists = ["GCRO", *sorted(solved, key=lambda solver: runs[solver].seconds)[:3]]
    return {
        "evaluations": {s: run.evaluations if run.solved else None for s, run in runs.items()},
        "seconds": interleave({solver: partial(seconds, solver) for solver in finalists}, repeats),
    }


def measure(plan):
    return {
        name: _compare(name, create, symmetric, plan.timings(5))
        for name, (create, symmetric) in (QUICK if plan.quick else PROBLEMS).items()
    }


def best_peer(figures):
    """The peer with the lowest figure and GCRO's figure over it, or None if no peer has one."""
    known = {name: value for name, value in figures.items() if value and name != "GCRO"}
    best = min(known, key=known.get, default=None)
    return best and (best, figures["GCRO"] / known[best])


def rows(results):
    table, ratios = [], []
    for name, result in results.items():
        counts, seconds = result["evaluations"], result["seconds"]
        fewest = best_peer(counts)
        fastest = best_peer({solver: statistics.median(s) for solver, s in seconds.items()})
        ratios += [(fewest[1], fastest[1])] if fewest else []
        table.append(
            {
                "problem": name,
                "GCRO": counts["GCRO"],
                "fewest of a peer": f"{counts[fewest[0]]}, {fewest[0]}"
                if fewest
                else "none solves it",
                "ratio": f"{fewest[1]:.2f}" if fewest else "",
                "GCRO, s": spread(seconds["GCRO"], 3),
                "fastest peer, s": f"{spread(seconds[fastest[0]], 3)}, {fastest[0]}"
                if fewest
                else "",
                "time ratio": f"{fastest[1]:.2f}" if fewest else "",
            }
        )
    count, time = (f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios))
    means = {"problem": "geometric mean", "ratio": count, "time ratio": time}
    return [*table, dict.fromkeys(table[0], "") | means]
