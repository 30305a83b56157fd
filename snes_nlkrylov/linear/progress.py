"""A solve of `LinearGCRO` as its KSP sees it: steps, norms and a reason."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from ..records import Outcome

Reason = PETSc.KSP.ConvergedReason
#: Another PC or another method may get past these.
_AVOIDABLE = 0, Reason.DIVERGED_DTOL, Reason.DIVERGED_NANORINF


class Progress:
    """Counts the steps of one solve, and shows each to the KSP's monitors and to its test."""

    def __init__(self, ksp: PETSc.KSP, show_solution: Callable[[], None]) -> None:
        """`show_solution` puts the present iterate into the KSP's solution vector."""
        self._ksp, self._max_it = ksp, ksp.max_it
        is_watched = petsc_ksp.is_monitored(ksp) or petsc_ksp.has_own_test(ksp)
        # A program may set a monitor on one rank alone.
        is_watched = any(ksp.comm.tompi4py().allgather(is_watched))
        self._show_solution = show_solution if is_watched else None
        self.steps, self.reason = -1, 0
        self._norms: list[float] = []
        #: The solve goes on to this reduction, even if the KSP's test is content before.
        self.least_reduction = math.inf

    @property
    def steps_left(self) -> int:
        return self._max_it - self.steps

    @property
    def is_final(self) -> bool:
        return self.reason not in _AVOIDABLE or self.steps_left <= 0

    def is_done(self, norm: float) -> bool:
        """Count a step that has left this norm of the residual. The first call is for the start."""
        ksp, self.steps, norm = self._ksp, self.steps + 1, norm if norm >= 0 else math.inf
        self._norms.append(norm)
        if self._show_solution:
            self._show_solution()
        ksp.logConvergenceHistory(norm)
        petsc_ksp.show_step(ksp, self.steps, norm)
        self.reason = ksp.callConvergenceTest(self.steps, norm)
        is_rough = self.steps and norm > self.least_reduction * self._norms[0]
        if self.reason == Reason.CONVERGED_RTOL and is_rough and self.steps_left > 0:
            self.reason = 0
        if not self.reason and self.steps_left <= 0:
            self.reason = Reason.DIVERGED_MAX_IT
        return bool(self.reason)

    def measure_from(self, first_norm: float) -> None:
        """Give the test the start's norm again, as a new PC has another preconditioned norm."""
        self._norms[0] = first_norm if first_norm >= 0 else math.inf
        self._ksp.callConvergenceTest(0, self._norms[0])

    def reduction_since(self, step: int) -> float:
        is_known = step <= self.steps and 0 < self._norms[step] < math.inf
        return self._norms[-1] / self._norms[step] if is_known else 1.0

    def outcome_since(self, step: int) -> Outcome:
        return Outcome(self.steps - step, self.reduction_since(step), self.reason > 0)
