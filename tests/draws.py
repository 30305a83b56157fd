"""Seeded runs of solves, each judged against newtonls and against a polished root.

`python tests/draws.py FIRST LAST [METHOD]` runs the seeds from FIRST to LAST, on any number of
ranks. It prints a line for each faulty seed and then the totals, and fails if there was a fault.
"""

import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    import petsc4py
    from mpi4py import MPI  # noqa: F401

    petsc4py.init([])
    sys.path.append(str(Path(__file__).parents[1] / "examples"))

from models import FACTOR, GAMG, ILU, JACOBI, LU, Program, whole
from petsc4py import PETSc
from support import Reason, destroy_solvers

#: How many times Newton's error, or the tolerance's, an answer may be off.
SLACK = 10
#: Errors below this part of the root's size may be rounding.
ROUNDING = 1e-10

SOLVERS = {
    "lu": LU,
    "gmres-lu": FACTOR,
    "ilu": ILU,
    "jacobi": JACOBI,
    "none": "-pc_type none",
    "bcgs-sor": "-ksp_type bcgs -pc_type sor",
    "fgmres-asm": "-ksp_type fgmres -pc_type asm",
    "gamg": f"{GAMG} -pc_gamg_coarse_eq_limit 8",
    "split": "-pc_type fieldsplit -pc_fieldsplit_block_size 2",
    "cg": f"-ksp_type cg {JACOBI}",
    "mf_operator": f"-snes_mf_operator {ILU}",
}
SEARCHES = ["bt", "basic", "cp", "nleqerr", "secant" if PETSc.Sys.getVersion() >= (3, 24) else "l2"]
SCALINGS = ["none", "none", "all", "half", "few", "each"]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def draw_scales(random, pattern, size):
    exponents = {
        "none": np.zeros(size),
        "all": np.ones(size),
        "half": np.arange(size) % 2,
        "few": random.random(size) < 0.15,
        "each": random.uniform(-1, 1, size),
    }
    return 10.0 ** (random.uniform(-8, 8) * exponents[pattern])


class Equations:
    """rows·g(x/units) on a small grid. g is well scaled, and has one root unless it folds."""

    KINDS = ["exponential", "stiffening", "saturating", "contact", "friction", "fold", "s-curve"]

    def __init__(self, random, kind, wind, rows, units):
        nx, ny = pick(random, [(4, 4), (6, 4), (6, 6), (10, 3)])
        along, across = (np.eye(n + 1, n) - np.eye(n + 1, n, -1) for n in (nx, ny))
        self.D = np.vstack([np.kron(along, np.eye(ny)), np.kron(np.eye(nx), across)])
        laplacian = self.D.T @ self.D
        self.lowest = np.linalg.eigvalsh(laplacian)[0]
        self.A = laplacian + wind * np.kron(along[:-1], np.eye(ny))
        self.kind, self.folds = kind, kind in ("fold", "s-curve")
        self.start = np.zeros(nx * ny)
        self.source = self.lowest * random.uniform(0.2, 2, nx * ny)
        self.stiffness = 10 ** random.uniform(0, 3 if kind == "contact" else 1.5)
        self.rows, self.units = (draw_scales(random, p, nx * ny) for p in (rows, units))
        self.load, self.inertia, self.before = 0.0, 0.0, self.start

    def local(self, u):
        """The pointwise term and its slope."""
        k, load = self.stiffness, self.load * self.source
        if self.folds:
            damping = 1 + 0.2 * (self.kind == "s-curve") * abs(u)
            heat = 0.15 * load * np.exp(u / damping)
            return -heat, -heat / damping**2
        if self.kind == "exponential":
            return np.expm1(u) - load, np.exp(u)
        if self.kind == "saturating":
            return np.arctan(k * u) - load, k / (1 + (k * u) ** 2)
        if self.kind == "contact":
            return k * np.maximum(u - 0.5, 0) + u**3 - load, k * (u > 0.5) + 3 * u * u
        if self.kind == "friction":
            return np.clip(k * u, -0.4, 0.4) - load, k * (abs(k * u) < 0.4)
        return -load, np.zeros_like(u)

    def g(self, u):
        value = self.A @ u + self.local(u)[0] + self.inertia * (u - self.before)
        if self.kind == "stiffening":
            value += self.stiffness * self.D.T @ (self.D @ u) ** 3
        return value

    def slope(self, u):
        value = self.A + np.diag(self.local(u)[1] + self.inertia)
        if self.kind == "stiffening":
            value += 3 * self.stiffness * (self.D.T * (self.D @ u) ** 2) @ self.D
        return value

    def f(self, x):
        return self.rows * self.g(x / self.units)

    def jacobian(self, x):
        return self.rows[:, None] * self.slope(x / self.units) / self.units

    def polish(self, x):
        """The root that damped Newton steps on g reach from x, or None."""
        u = x / self.units
        for _ in range(100):
            value = self.g(u)
            if not np.isfinite(value).all():
                break
            step = np.linalg.solve(self.slope(u), value)
            if abs(step).max() <= 1e-12 * (1 + abs(u).max()):
                return (u - step) * self.units
            lengths = (0.5**halvings for halvings in range(30))
            falls = (t for t in lengths if norm(self.g(u - t * step)) < norm(value))
            u = u - next(falls, 1) * step
        return None

    def connects(self, start, root):
        """No unstable state lies between the two, as one does between any two branches."""
        if not self.folds:
            return True
        path = np.linspace(start, root, 20) / self.units
        return all(np.linalg.eigvals(self.slope(u)).real.min() > 0 for u in path)


def norm(values):
    return np.linalg.norm(values)


class Draw:
    """All that a seed decides."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        kind, solver = pick(random, Equations.KINDS), pick(random, ["lu", "lu", *SOLVERS])
        rows, units, wind = pick(random, SCALINGS), pick(random, SCALINGS), pick(random, [0, 0.7])
        # CG needs symmetry, differences need one unit, and without a PC nothing undoes a scaling.
        if solver in ("cg", "none"):
            rows, units, wind = "all", "all", wind * (solver == "none")
        if solver == "mf_operator":
            units = "none"
        self.equations = Equations(random, kind, wind, rows, units)
        self.is_direct = solver in ("lu", "gmres-lu")
        self.test = pick(random, ["default", "default", "default", "own residual", "own step"])
        self.rtol = pick(random, [1e-4, 1e-6, 1e-8, 1e-8, 1e-10])
        self.stol = 1e-6 if self.test == "own step" else pick(random, [1e-8, 1e-8, 0])
        self.atol = pick(random, [1e-50, 1e-50, 1e-7 * self.equations.rows.max()])
        self.run = pick(random, ["ramp", "ramp", "cold", "to and fro", "time steps"])
        if self.equations.folds:
            self.run = pick(random, ["ramp", "ramp", "ramp", "cold"])
        words = [SOLVERS[solver], f"-snes_rtol {self.rtol} -snes_atol {self.atol}"]
        words += [f"-snes_max_it {pick(random, [10, 25, 50])} -ksp_max_it 200"]
        if self.test == "default" and self.stol == 0:
            words += ["-snes_stol 0"]
        self.search = pick(random, ["bt", "basic", *SEARCHES]) if random.random() < 0.7 else None
        if self.search:
            words += [f"-snes_linesearch_type {self.search}"]
        if random.random() < 0.25:
            words += [f"-ksp_rtol {pick(random, [1e-3, 1e-9])}"]
        self.text = " ".join(words)
        self.title = (
            f"{kind}, wind {wind}, rows {rows}, units {units}, {self.run}, {self.test} test"
        )

    def solves(self):
        """Set the equations of each solve and yield its start. Is sent the answer, or None."""
        equations, random = self.equations, self.random
        last, load, stride = equations.start, 0.0, random.uniform(0.4, 1.2)
        for _ in range(6 if equations.folds else random.integers(2, 6)):
            change = stride * pick(random, [1, 1, 1, 1, 0.02, 2.5])
            equations.load = load + change
            if self.run == "to and fro":
                equations.load = random.uniform(-2, 3)
            if self.run == "time steps":
                equations.inertia = 10 ** random.uniform(-2, 2)
                equations.before = last / equations.units
            answer = yield equations.start if self.run == "cold" else last
            if answer is None:
                stride /= 2
            else:
                last, load = answer, equations.load


class Contestant:
    """One SNES that lives through a run, and what its last solve did."""

    def __init__(self, draw, method):
        self.draw, self.work = draw, Counter()
        self.program = Program(draw.equations, draw.text, method, block=2)
        if draw.test != "default":
            self.program.snes.setConvergenceTest(self.test)

    def test(self, snes, iteration, norms):
        size, step, residual = norms
        if iteration == 0:
            self.first = residual
        reason = 0
        if residual < self.draw.atol:
            reason = Reason.CONVERGED_FNORM_ABS
        elif self.draw.test == "own residual" and residual <= self.draw.rtol * self.first:
            reason = Reason.CONVERGED_FNORM_RELATIVE
        elif self.draw.test == "own step" and iteration and step < self.draw.stol * size:
            reason = Reason.CONVERGED_SNORM_RELATIVE
        if reason:
            self.accepted.append((reason, whole(snes.getSolution())))
        return reason

    def counts(self):
        events = {"PC applications": "PCApply", "PC set-ups": "PCSetUp"}
        counts = {k: PETSc.Log.Event(name).getPerfInfo()["count"] for k, name in events.items()}
        calls = {"residuals": self.program.residuals, "assemblies": self.program.assemblies}
        return Counter(**{k: len(points) for k, points in calls.items()}, **counts)

    def solve(self, start):
        self.accepted, before = [], self.counts()
        self.program.solve(start)
        self.work += self.counts() - before
        self.reason, self.x = self.program.reason, self.program.x
        self.root = self.draw.equations.polish(self.x) if self.reason > 0 else None
        # PETSc's cp search ends a solve with this reason when f is orthogonal to the step.
        by_search = self.draw.search == "cp" and self.reason == Reason.CONVERGED_FNORM_ABS
        self.claims_no_residual = by_search or self.reason == Reason.CONVERGED_SNORM_RELATIVE

    def error(self):
        return np.inf if self.root is None else norm(weights(self.draw) * (self.x - self.root))


def weights(draw):
    """Factors solve for each unknown to its own size. A Krylov method sees the user's units."""
    units = draw.equations.units
    return 1 / units if draw.is_direct else np.full(len(units), 1 / units.max())


def allowed_error(draw, start, solve):
    """What the tolerance would allow if the rows were well scaled."""
    equations, weight = draw.equations, weights(draw)
    if solve.root is None:
        return 0.0
    gain = max(draw.rtol, draw.atol / max(norm(equations.f(start)), draw.atol))
    inverse = np.linalg.inv(equations.slope(solve.root / equations.units))
    response = np.linalg.norm((weight * equations.units)[:, None] * inverse, 2)
    allowed = gain * response * norm(equations.g(start / equations.units))
    if solve.reason == Reason.CONVERGED_SNORM_RELATIVE:
        allowed = max(allowed, draw.stol * norm(weight * solve.root))
    return SLACK * allowed + ROUNDING * norm(weight * solve.root)


def false_claim(draw, start, ours):
    """How a success differs from what its reason says, if it does."""
    left, first = (norm(draw.equations.f(x)) for x in (ours.x, start))
    limits = {
        Reason.CONVERGED_FNORM_ABS: draw.atol,
        Reason.CONVERGED_FNORM_RELATIVE: draw.rtol * first,
    }
    if not (ours.claims_no_residual or left <= 1.001 * limits.get(ours.reason, -1)):
        return f"reason {ours.reason} with |f| = {left:.1e}, from {first:.1e}"
    if ours.accepted:
        reason, x = ours.accepted[0]
        if reason != ours.reason or not np.array_equal(x, ours.x):
            return "the application's test was overruled"
    return None


def is_luck(draw, start, newton):
    """Beyond a fold Newton wanders chaotically. A new newtonls then takes quite another path.

    So does one whose linear solves err in another way, as ours may within the KSP's tolerance.
    """
    for factor in 1, 0.3, 0.1:
        again = Contestant(draw, "newtonls")
        again.program.ksp.setTolerances(rtol=factor * again.program.ksp.rtol)
        again.solve(start)
        if again.reason <= 0 or paths_part(again.program.snes, newton.program.snes):
            return True
    return False


def paths_part(*solvers):
    """Whether they differ by many steps, or by half of a norm that has not yet begun to fall."""
    ones, others = (snes.getConvergenceHistory()[0] for snes in solvers)
    far = [pair for pair in zip(ones, others) if min(pair) > ones[0] / 10]
    return abs(len(ones) - len(others)) > 5 or any(max(pair) > 2 * min(pair) for pair in far)


def wander_apart(*solvers):
    """Whether they take the same first steps, and part only once these have raised the norm.

    Beyond a fold the next steps are chaotic, so either may hit on the far branch.
    """
    ones, others = (snes.getConvergenceHistory()[0] for snes in solvers)
    pairs = np.array(list(zip(ones, others)))
    together = np.cumprod(pairs.max(axis=1) < 1.1 * pairs.min(axis=1)).sum()
    return together < len(pairs) and (np.diff(ones[:together]) > 0).any()


def fault(draw, start, goes_on, ours, newton):
    """What is wrong with our solve, or None."""
    equations = draw.equations
    if ours.reason <= 0:
        # Newton may also stop on a small step far from any root, and that binds nobody.
        stalled = newton.claims_no_residual and newton.error() > allowed_error(draw, start, newton)
        if newton.reason > 0 and not (stalled or is_luck(draw, start, newton)):
            return f"reason {ours.reason} where Newton has {newton.reason}"
        return None
    if claim := false_claim(draw, start, ours):
        return claim
    allowed = allowed_error(draw, start, ours)
    if newton.reason > 0:
        allowed = max(allowed, SLACK * newton.error())
    elif not ours.claims_no_residual:
        # With no peer, only the residual's test binds, and large rows hide small ones from it.
        allowed *= equations.rows.max() / equations.rows.min()
    if ours.error() > allowed:
        return f"error {ours.error():.1e}, allowed {allowed:.1e}, Newton's {newton.error():.1e}"
    if goes_on and ours.root is not None and not equations.connects(start, ours.root):
        if newton.root is None:
            if wander_apart(ours.program.snes, newton.program.snes):
                return None
            return f"a far branch where Newton has reason {newton.reason}"
        if norm((ours.root - newton.root) / equations.units) > 1e-6:
            return "another branch than Newton's"
    return None


@dataclass
class Outcome:
    solves: int = 0
    #: The solves in which Newton converged.
    converged: int = 0
    faults: list = field(default_factory=list)
    work: Counter = field(default_factory=Counter)
    newtons_work: Counter = field(default_factory=Counter)


def play(seed, method, outcome):
    """Add one seed's run to `outcome`. A run ends at its first fault."""
    draw = Draw(seed)
    ours, newton = Contestant(draw, method), Contestant(draw, "newtonls")
    solves, answer, has_root = draw.solves(), None, False
    for count in range(sys.maxsize):
        try:
            start = solves.send(answer)
            newton.solve(start)
        except (StopIteration, PETSc.Error):  # Multigrid may refuse a badly scaled matrix.
            break
        outcome.solves += 1
        outcome.converged += newton.reason > 0
        try:
            ours.solve(start)
        except Exception as exception:
            found = f"raised {exception.__cause__ or exception!r}".replace("\n", " ")
        else:
            found = fault(draw, start, has_root and draw.run != "cold", ours, newton)
        if found:
            outcome.faults.append(f"seed {seed}, solve {count}: {found} [{draw.title}] {draw.text}")
            break
        answer = ours.x if ours.reason > 0 else None
        if answer is not None:
            has_root = True
            if ours.root is None or not draw.equations.connects(start, ours.root):
                break
    outcome.work += ours.work
    outcome.newtons_work += newton.work


def compare(seeds, method="GCRO", report=lambda line: None):
    outcome = Outcome()
    PETSc.Log.begin()
    for seed in seeds:
        known = len(outcome.faults)
        with np.errstate(all="ignore"):
            play(seed, method, outcome)
        destroy_solvers()
        for line in outcome.faults[known:]:
            report(line)
    return outcome


def main(first, last, method="GCRO"):
    seeds = range(int(first), int(last) + 1)
    outcome = compare(seeds, method, PETSc.Sys.Print)
    ratios = (f"{k} {outcome.work[k] / count:.2f}" for k, count in outcome.newtons_work.items())
    PETSc.Sys.Print(
        f"{len(seeds)} seeds, {outcome.solves} solves (Newton converged in {outcome.converged}), "
        f"{len(outcome.faults)} faults; work over Newton's: {', '.join(ratios)}"
    )
    return bool(outcome.faults)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
