"""What a SNES type owes its SNES: iteration number, norm, history, test, monitors, reason."""

from __future__ import annotations

from petsc4py import PETSc

from ._petsc import Reason, set_reason


class Protocol:
    def __init__(self, snes: PETSc.SNES) -> None:
        self._snes = snes
        self._rtol, self._atol, self.stol, self._max_it = snes.getTolerances()
        #: False for a smoother or a nonlinear preconditioner, which just takes its steps.
        self.tests = snes.getNormSchedule() in (
            PETSc.SNES.NormSchedule.NORM_ALWAYS,
            PETSc.SNES.NormSchedule.NORM_DEFAULT,
        )
        self.iteration = -1
        #: The norm at which PETSc's default test will be content.
        self.target = 0.0

    @property
    def on_last_iteration(self) -> bool:
        return self.iteration + 1 >= self._max_it

    def test(self, norm: float, x_norm: float, step_norm: float, inner_steps: int) -> int:
        """Count an iteration, and return the reason to stop there, or 0."""
        snes, last = self._snes, self.on_last_iteration
        self.iteration += 1
        snes.setIterationNumber(self.iteration)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm, inner_steps)
        if not self.tests:
            return Reason.CONVERGED_ITS if last else 0
        if self.iteration == 0:
            self.target = max(self._atol, self._rtol * norm)
        reason = snes.getConvergedReason() or snes.callConvergenceTest(
            self.iteration, x_norm, step_norm, norm
        )
        # A weak inner solve gives small steps too, so the iteration has a stricter rule for them.
        if reason == Reason.CONVERGED_SNORM_RELATIVE and step_norm < self.stol * x_norm:
            reason = 0
        return reason or (Reason.DIVERGED_MAX_IT if last else 0)

    def announce(self, norm: float, reason: int) -> bool:
        """Run the monitors, which may set a reason too. True if the solve is over."""
        set_reason(self._snes, reason)
        self._snes.monitor(self.iteration, norm)
        return self._snes.getConvergedReason() != 0
