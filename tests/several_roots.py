"""Seeded runs of solves on equations that have several roots, each beside newtonls.

`python tests/several_roots.py FIRST LAST` runs those seeds, on any number of ranks.
"""

import sys
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    import petsc4py
    from mpi4py import MPI  # noqa: F401

    petsc4py.init([])
    sys.path.append(str(Path(__file__).parents[1] / "examples"))

from models import FULL_STEPS, ILU, LU, Program, fill
from petsc4py import PETSc
from scipy import sparse
from support import destroy_solvers

#: States that differ by more are on different roots.
SAME = 1e-4
ATOL = 1e-12


def laplacian(n):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")


class Family:
    """A model whose equations change with `time`, from 0 to 1, and with the `last` root."""

    time = 0.0
    #: Whether the residual is undefined where an unknown is negative.
    needs_positive = False
    #: Whether M⁻¹f can fall while ‖f‖ grows, as it does where rows are stiff.
    is_stiff = False

    def kick(self, x):
        return x


class Titration(Family):
    """h² - c·h = w in each cell, as c falls through 0 in some. The other root is negative."""

    def __init__(self, random):
        n = random.integers(10, 40)
        self.w, self.first = 10 ** random.uniform(-7, -3), random.uniform(0.5, 4, n)
        self.first[random.integers(n)] = random.uniform(0.2, 0.45)
        # A small shift gives the unknowns both signs, and a large one hides how small h is.
        self.shift = random.uniform(0.1, 0.4) * random.choice([1, -100])
        self.start = self.first - self.shift

    def f(self, x):
        h = x + self.shift
        return h * h - (self.first - 0.5 * self.time) * h - self.w

    def jacobian(self, x):
        return sparse.diags(2 * (x + self.shift) - self.first + 0.5 * self.time)


class Strut(Family):
    """Its straight state stays a root as the load passes the critical one. The user kicks it."""

    def __init__(self, random):
        n = random.integers(10, 30)
        self.mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
        self.A = laplacian(n) * ((n + 1) / np.pi) ** 2
        self.flaw, self.size = 10 ** random.uniform(-3, -1), random.uniform(0.2, 1.5)
        self.late, self.start = random.uniform(0.3, 0.8), np.zeros(n)

    def f(self, x):
        return self.A @ x - 2 * self.time * x + x**3 - self.flaw * self.time * self.mode

    def jacobian(self, x):
        return self.A + sparse.diags(3 * x * x - 2 * self.time)

    def kick(self, x):
        return x - self.size * self.mode * (self.time > self.late)


class Washboard(Family):
    """A chain is dragged over a periodic ground, which has a root in each trough."""

    def __init__(self, random):
        n = random.integers(6, 20)
        self.A = random.uniform(0.5, 3) * laplacian(n) + random.uniform(0.1, 1) * sparse.identity(n)
        self.pull, self.start = random.uniform(2, 12) * random.uniform(0.5, 1, n), np.zeros(n)

    def f(self, x):
        return self.A @ x + np.sin(x) - self.pull * np.sin(4 * self.time)

    def jacobian(self, x):
        return self.A + sparse.diags(np.cos(x))


class Decay(Family):
    """Backward Euler for a nutrient that is used up. Newton's iterates stay positive."""

    needs_positive = True

    def __init__(self, random):
        n = random.integers(10, 30)
        self.A = 10 ** random.uniform(-3, -1) * laplacian(n)
        self.rate, self.start = 10 ** random.uniform(-0.5, 1.5), random.uniform(0.5, 2, n)

    def f(self, x):
        return x - self.last + self.A @ x + self.rate * self.time**2 * x * (1 + x)

    def jacobian(self, x):
        return self.A + sparse.diags(1 + self.rate * self.time**2 * (1 + 2 * x))


class MildFirst(Family):
    """The law is milder in the first iteration, as plasticity codes have it to start safely."""

    def __init__(self, random):
        n = random.integers(8, 24)
        self.A, self.start = laplacian(n) + sparse.identity(n), np.zeros(n)
        self.hardening, self.load = random.uniform(0.02, 0.3), random.uniform(0.5, 1, n)

    def f(self, x):
        hardening = self.hardening if self.program.snes.its else self.hardening / 2
        return self.A @ x + hardening * x**3 - self.load * self.time

    def jacobian(self, x):
        return self.A + sparse.diags(3 * self.hardening * x * x)


class NearFold(Family):
    """(u - c)² = g in each cell, where the gap g = v - w nearly closes and opens again.

    v and w are unknowns too, and move much further than u does. The other root is below c.
    """

    def __init__(self, random):
        self.n = random.integers(2, 8)
        self.least, self.closest = 10 ** random.uniform(-5, -3), random.uniform(0.3, 0.7)
        self.speed, self.centre = random.uniform(3, 30), random.uniform(-3, 3)
        gap = self.least + self.closest**2
        self.start = np.repeat([self.centre + gap**0.5, gap - 1, -1], self.n)

    def f(self, x):
        u, v, w = x.reshape(3, -1)
        gap = self.least + (self.time - self.closest) ** 2
        return np.r_[(u - self.centre) ** 2 - v + w, v - w - gap, w + 1 - self.speed * self.time]

    def jacobian(self, x):
        one, slope = sparse.identity(self.n), sparse.diags(2 * (x[: self.n] - self.centre))
        return sparse.bmat([[slope, -one, one], [None, one, -one], [None, None, one]])


class FastReaction(Family):
    """Backward Euler for two species that are fed from opposite ends, and annihilate each other.

    Wherever one prevails the other is a trace, which a step easily overshoots into the negative.
    """

    is_stiff = True

    def __init__(self, random):
        n = random.integers(8, 20)
        place = np.linspace(0, 1, n)
        self.A = sparse.block_diag([10 ** random.uniform(-2, 0) * laplacian(n)] * 2)
        self.feed = random.uniform(0.02, 0.2) * np.exp(-10 * np.r_[place, 1 - place] ** 2)
        self.rate = 10 ** random.uniform(1, 3.5)
        self.start = np.repeat(random.uniform(0.05, 0.3, 2), n)

    def f(self, x):
        a, b = x.reshape(2, -1)
        return x - self.last + self.A @ x - self.feed + self.rate * np.tile(a * b, 2)

    def jacobian(self, x):
        a, b = (sparse.diags(self.rate * part) for part in x.reshape(2, -1))
        return sparse.identity(len(x)) + self.A + sparse.bmat([[b, a], [b, a]])


FAMILIES = Titration, Strut, Washboard, Decay, MildFirst, NearFold, FastReaction


def run(seed, method, jitter=0.0, most_solves=None, habit=""):
    """The roots up to the first failure, and what the callbacks have had to put up with."""
    random = np.random.default_rng(seed)
    model, solves = FAMILIES[seed % len(FAMILIES)](random), random.integers(8, 20)
    text = f"{random.choice([LU, ILU])} {random.choice([FULL_STEPS, '-snes_linesearch_type bt'])}"
    # Dear assemblies make the shortcuts bold.
    text += " -snes_nlkrylov_costs 1,50,50,1" * (method != "newtonls")
    program = model.program = Program(model, f"{text} -snes_atol {ATOL} {habit}", method)
    states, model.last, complaints = [], model.start, set()

    def check_assembly():
        reported = program.snes.getConvergenceHistory()[0][-1]
        if np.linalg.norm(model.f(program.assemblies[-1])) > 2 * reported + ATOL:
            complaints.add("an assembly at a worse point than the last iterate")

    if not model.is_stiff:
        program.after_assembly = check_assembly
    for model.time in np.arange(1, solves + 1)[:most_solves] / solves:
        fill(program.vec, model.kick(model.last) * (1 + jitter))
        if program.solve().reason <= 0:
            break
        model.last = program.x
        states.append(model.last)
    if model.needs_positive and min(map(min, program.residuals), default=0) < 0:
        complaints.add("a negative value")
    return states, complaints


def same_states(some, others):
    gaps = (abs(x - y).max() - SAME * abs(y).max() for x, y in zip(some, others))
    return len(some) >= len(others) and all(gap < 1e3 * ATOL for gap in gaps)


def fault(seed, habit=""):
    """How our run departs from Newton's. Nothing if it does not, or if Newton's is chaotic."""
    newtons, usual = run(seed, "newtonls", habit=habit)
    # From its first failure on, Newton has no path to hold ours against.
    ours, complaints = run(seed, "GCRO", most_solves=len(newtons), habit=habit)
    if complaints - usual:
        return min(complaints - usual)
    if same_states(ours, newtons):
        return ""
    # A solve that wanders may end well from most starts, so it takes many to show that.
    jitters = (sign * 10.0**-digits for digits in range(6, 12) for sign in (1, -1))
    peers = (run(seed, "newtonls", each, habit=habit)[0] for each in jitters)
    is_firm = all(same_states(peer, newtons) for peer in peers)
    return "another state" if is_firm else ""


def faults(seeds, habit=""):
    for seed in seeds:
        with np.errstate(all="ignore"):
            found = fault(seed, habit)
        destroy_solvers()
        if found:
            yield f"seed {seed}, {FAMILIES[seed % len(FAMILIES)].__name__}: {found}"


if __name__ == "__main__":
    lines = list(faults(range(int(sys.argv[1]), int(sys.argv[2]) + 1)))
    PETSc.Sys.Print("\n".join([*lines, f"{len(lines)} faults"]))
    sys.exit(bool(lines))
