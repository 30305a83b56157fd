"""The square systems of Moré, Garbow and Hillstrom, from 1, 10 and 100 times the standard start.

The formulas are from their "Testing Unconstrained Optimization Software" (ACM TOMS 7, 1981).
"""

import contextlib

import numpy as np
from petsc4py import PETSc

from .base import Problem
from .options import temporary_options


def rosenbrock(x):
    return np.column_stack([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]).ravel()


def freudenstein_roth(x):
    a, b = x
    return np.array([-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x):
    return np.array([1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001])


def helical_valley(x):
    turns = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.array([10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def powell_singular(x):
    a, b, c, d = x.reshape(-1, 4).T
    rows = a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2
    return np.column_stack(rows).ravel()


def trigonometric(x):
    return len(x) - np.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - np.cos(x)) - np.sin(x)


def brown_almost_linear(x):
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _mesh(n):
    return np.arange(1, n + 1) / (n + 1)


def discrete_boundary_value(x):
    t, padded = _mesh(len(x)), np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def discrete_integral_equation(x):
    t = _mesh(len(x))
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * green @ (x + t + 1) ** 3 / 2


def broyden_tridiagonal(x):
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = sum(np.eye(len(x), k=offset) for offset in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


def chebyquad(x):
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(axis=0) - integrals


SYSTEMS = {
    "rosenbrock": (rosenbrock, [-1.2, 1]),
    "freudenstein_roth": (freudenstein_roth, [0.5, -2]),
    "powell_badly_scaled": (powell_badly_scaled, [0, 1]),
    "helical_valley": (helical_valley, [-1, 0, 0]),
    "powell_singular": (powell_singular, [3, -1, 0, 1]),
    "extended_rosenbrock": (rosenbrock, [-1.2, 1] * 5),
    "extended_powell": (powell_singular, [3, -1, 0, 1] * 3),
    "trigonometric": (trigonometric, [0.1] * 10),
    "brown_almost_linear": (brown_almost_linear, [0.5] * 10),
    "discrete_boundary_value": (discrete_boundary_value, _mesh(10) * (_mesh(10) - 1)),
    "discrete_integral_equation": (discrete_integral_equation, _mesh(10) * (_mesh(10) - 1)),
    "broyden_tridiagonal": (broyden_tridiagonal, [-1] * 10),
    "broyden_banded": (broyden_banded, [-1] * 10),
    "chebyquad": (chebyquad, _mesh(7)),
}
STARTS = [(name, factor) for name in SYSTEMS for factor in (1, 10, 100)]

#: A relative tolerance would be met far from any root, as some starts have ‖f‖ > 1e16.
ATOL, ROOT = 1e-10, 1e-8

_LIMITS = "-snes_max_it 1000 -snes_max_funcs 100000"
SOLVERS = {
    "GCRO": f"-snes_type python -snes_python_type snes_nlkrylov.GCRO {_LIMITS}",
    "Newton, matrix-free": f"-snes_type newtonls -snes_mf {_LIMITS}",
    "Newton, LU": f"-snes_type newtonls -snes_fd -ksp_type preonly -pc_type lu {_LIMITS}",
    "MINPACK hybrid": None,
}


class SmallSystem(Problem):
    """A function of a NumPy vector, which each rank evaluates whole."""

    def __init__(self, function, x0, comm=None):
        super().__init__(comm)
        self.function, self.x0 = function, np.asarray(x0)

    def start(self):
        x = PETSc.Vec().create(self.comm)
        x.setSizes(len(self.x0))
        x.setUp()
        x.array[:] = self.x0[slice(*x.getOwnershipRange())]
        return x

    def residual(self, x, f):
        with np.errstate(all="ignore"):
            f.array[:] = self.function(self.gather(x))[slice(*f.getOwnershipRange())]


def attempt(solver, function, x0):
    """Returns whether the solver claimed success, and the norm of f at its answer."""
    if SOLVERS[solver] is None:
        from scipy.optimize import root

        with np.errstate(all="ignore"):
            result = root(function, x0, method="hybr", options={"xtol": 1e-14, "maxfev": 100_000})
            return result.success, np.linalg.norm(function(result.x))
    problem = SmallSystem(function, x0, PETSc.COMM_SELF)
    snes, x = problem.create_snes(), problem.start()
    snes.setTolerances(rtol=0, atol=ATOL)
    with temporary_options(SOLVERS[solver]):
        snes.setFromOptions()
    with contextlib.suppress(PETSc.Error):  # Newton's dense LU raises on a zero pivot
        snes.solve(None, x)
    claimed = snes.getConvergedReason() > 0
    snes.destroy()
    with np.errstate(all="ignore"):
        return claimed, np.linalg.norm(function(x.array_r))


def survey(solver):
    """The starts that a solver fails on, and those of them where it claims success."""
    failed, false_successes = [], []
    for name, factor in STARTS:
        function, x0 = SYSTEMS[name]
        claimed, norm = attempt(solver, function, factor * np.array(x0, float))
        if not norm <= ROOT:
            failed.append((name, factor))
            false_successes += failed[-1:] * bool(claimed)
    return failed, false_successes
