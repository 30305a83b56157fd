"""When to set up the preconditioner again. What is known here outlives a solve.

Keeping it pays until the next digit costs more than the average digit has since the last set-up,
that set-up included. Costs are counted in applications of the PC, and never timed.
"""

from __future__ import annotations

import math
from collections import deque

from ..records import Factors, PcKind

#: The price of an assembly and a set-up, where the factors do not tell their size.
PRICES = {PcKind.DIRECT: 10.0, PcKind.DEAR: 20.0}
#: Where they do, it grows with the root of their entries a row. PETSc's own factorisations have no
#: dense kernels, and cost this much more beside their solves.
PRICE_PER_ROOT, LEAST_PRICE, NATIVE = 0.45, 3.0, 4.0
PRICE_WITHOUT_ASSEMBLY = 3.0
#: The part of the price that one solve must earn back, as later solves gain from a set-up too;
#: and that part once the factors have stopped paying.
SHARE, SHARE_WHEN_DUE = 0.8, 0.3
#: Secant steps that gain less than this factor are not worth going on with, whatever the price.
SLOWEST = 1.5
#: With no more than so many applications left in a solve, a set-up can wait.
NEARLY_DONE = 2
#: Multigrid turns erratic over a matrix that has moved: the sum of model errors that it bears.
DRIFT = 0.05
#: A time step that has changed by this factor calls for new factors.
TIME_STEP_CHANGE = 2.0


def _digits(reduction: float) -> float:
    return -math.log10(max(reduction, 1e-12))


class Reuse:
    def __init__(self) -> None:
        #: Why a set-up is due, or nothing.
        self.cause = "no factors yet"
        self._price, self._time_step, self._built_for = 1.0, 0.0, 0.0
        #: Since the last set-up: applications, digits gained, and the sum of model errors.
        self._cost = self._gain = self._drift = 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=2)
        #: The contraction of Newton's method over the length of its step, as last seen.
        self._curvature = 0.0

    def begin_solve(self, kind: PcKind, change: str, time_step: float = 0.0) -> None:
        """`change` is what the application has done to the matrix or the PC since the last."""
        self._price, self._time_step = PRICES.get(kind, 1.0), abs(time_step)
        shorter, longer = sorted((self._time_step, self._built_for))
        if change:
            self.cause = change
        elif longer > TIME_STEP_CHANGE * shorter:
            self.cause = "the time step changed"
        self._recent.clear()

    def demand(self, cause: str) -> None:
        self.cause = self.cause or cause

    def note_new_matrix(self) -> None:
        if self._drift > DRIFT:
            self.demand("the Jacobian has moved")

    def note_set_up(self) -> None:
        self.cause, self._built_for = "", self._time_step
        self._cost = self._gain = self._drift = 0.0
        self._recent.clear()

    def note_factors(self, factors: Factors) -> None:
        if factors.fill:
            price = PRICE_PER_ROOT * math.sqrt(factors.fill) * (NATIVE if factors.is_native else 1)
            self._price = max(price, LEAST_PRICE)

    def note_active_set(self) -> None:
        """A set-up for a new active set alone takes no assembly."""
        self._price = PRICE_WITHOUT_ASSEMBLY

    def note_newton_step(self, length: float, model_error: float) -> None:
        """`model_error` is that of a whole step of this length."""
        self._curvature = model_error / length

    def observe_krylov(self, steps: int, eta: float, model_error: float, needed: float) -> None:
        """Take note of an inner solve, and of the reduction that the solve still needs."""
        rate = self._record(steps, eta)
        self._drift += model_error
        if self._is_due(rate) and _digits(needed) > NEARLY_DONE * rate:
            self.demand("slow convergence")

    def observe_secant(self, ratio: float, error: float, needed: float) -> None:
        """The same for a secant step, which has left x about `error` from the root.

        New factors contract better the nearer the root they are made, so it may pay to wait.
        """
        rate, left = self._record(1, ratio), _digits(needed)
        if left <= NEARLY_DONE * rate:
            return
        # Steps on those factors contract about half as well as Newton's own.
        new_rate = _digits(2 * self._curvature * error)
        now, later = (
            wait + 1 + max(1, (left - wait * rate) / max(new_rate + wait * rate, rate))
            for wait in (0, 1)
        )
        price = self._price * (SHARE_WHEN_DUE if self._is_due(rate) else SHARE)
        if rate < math.log10(SLOWEST) or (now <= later and now + price < left / rate):
            self.demand("slow convergence")

    def _record(self, cost: float, reduction: float) -> float:
        """Returns the digits that an application has lately gained."""
        gain = max(_digits(reduction), 1e-9)
        self._cost, self._gain = self._cost + cost, self._gain + gain
        self._recent.append((cost, gain))
        costs, gains = zip(*self._recent)
        return sum(gains) / (sum(costs) or 1)

    def _is_due(self, rate: float) -> bool:
        return rate < self._gain / (self._cost + self._price)
