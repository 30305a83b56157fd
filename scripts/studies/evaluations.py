"""Evaluations to a relative residual of 1e-10, matrix-free and with no preconditioner."""

from functools import partial

from problems.bratu import Bratu
from problems.delay_eigenproblem import DelayEigenproblem
from problems.h_equation import HEquation
from problems.lennard_jones import LennardJones
from problems.pdes import Burgers, Conduction, PoissonBoltzmann
from problems.riccati import Riccati

from . import race
from .solving import ours, peers, solve, solve_by_scipy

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
    shared, budget = create(), BUDGET

    # Evaluations limit a peer, and not time, since a slow one may still need the fewest.
    def run(text, limit):
        nonlocal budget
        # A DM remembers the Jacobian callback of the last SNES that used it.
        problem = create() if shared.dm else shared
        done = solve(problem, text, RTOL, budget) if text else solve_by_scipy(problem, RTOL, budget)
        if text == ours():
            budget = PATIENCE * done.evaluations
        return race.Run(done.seconds, {"evaluations": done.evaluations}) if done.solved else None

    texts["SciPy newton_krylov"] = None
    result = race.race(name, run, {"GCRO": ours()}, repeats, texts, finalists=3)
    counts = {solver: work["evaluations"] for solver, work in result["work"].items()}
    return result | {"evaluations": counts, "work": {}}


def cases(plan):
    problems = (QUICK if plan.quick else PROBLEMS).items()
    return {name: partial(_compare, name, *problem, plan.timings(5)) for name, problem in problems}


def rows(results):
    table = []
    for name, result in results.items():
        counts = result["evaluations"]
        peer = race.best_peer(counts)
        facts = {
            "GCRO's evaluations": counts.get("GCRO", "fails"),
            "fewest of a peer": f"{counts[peer]}, {peer}" if peer else "none solves it",
            "over fewest of a peer": race.ratio(counts, "GCRO", peer),
        }
        table.append(race.row(name, result | {"facts": facts}, digits=3))
    return race.with_means(table)
