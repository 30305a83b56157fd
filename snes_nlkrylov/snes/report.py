"""What every SNES type must do at an iteration: set norms and counts, test, and call monitors."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.ksp import total_iterations
from .._petsc.snes import (
    Reason,
    add_linear_iterations,
    clear_failures,
    set_norms,
    set_reason,
)
from ..nonlinear.nlkrylov.context import OuterIterate
from ..nonlinear.problem.points import Point
from ..nonlinear.problem.problem import Problem, StoppedByApplication
from ..records import Ending, Stop
from .monitor import Monitor, print_active_set

#: These reasons end a loop but not the solve. Another loop may follow, with limits of its own.
LIMITS = {
    Reason.DIVERGED_MAX_IT: Ending.OUT_OF_ITERATIONS,
    Reason.DIVERGED_FUNCTION_COUNT: Ending.OUT_OF_EVALUATIONS,
    Reason.DIVERGED_DTOL: Ending.BLEW_UP,
}
_SCHEDULES_WITH_TESTS = PETSc.SNES.NormSchedule.NORM_ALWAYS, PETSc.SNES.NormSchedule.NORM_DEFAULT


class SnesReport:
    """Shows the iterates of a loop in Python to the SNES, as PETSc's own loops do."""

    def __init__(
        self, problem: Problem, last_x: PETSc.Vec, monitor: Monitor | None, shows_bounds: bool
    ) -> None:
        """`last_x` is a vector for the last iteration's x."""
        self._problem, self._last_x, self._monitor = problem, last_x, monitor
        self._snes, self._shows_bounds = problem.snes, shows_bounds
        self._max_it, self._update = self._snes.getTolerances()[3], self._snes.getSolutionUpdate()
        self._max_funcs = self._snes.getMaxFunctionEvaluations()
        self._counted = total_iterations(problem.ksp)
        self._call_test = problem.timed(self._snes.callConvergenceTest)
        self._call_monitors = problem.timed(self._snes.monitor)
        self.iteration = -1

    def __call__(self, iterate: OuterIterate) -> bool:
        """Hand an iterate to the SNES. True on success; raises if the solve cannot go on."""
        snes, point, norm = self._snes, iterate.point, iterate.point.norm
        self._problem.residual.show(point)
        if iterate.linear_update:
            norm *= iterate.linear_update.eta
            self._show_linear_update(iterate)
        x_norm, move = self._show_update(iterate)
        self.iteration += 1
        inner_steps = self._count_linear_iterations()
        snes.setIterationNumber(self.iteration)
        snes.setFunctionNorm(norm)
        set_norms(snes, x_norm, move)
        snes.logConvergenceHistory(norm, inner_steps)
        reason = self._test(iterate, x_norm)
        if self._monitor and self.iteration:
            self._monitor.emit(
                self.iteration, inner_steps, iterate.length, bool(iterate.linear_update)
            )
        if reason:
            set_reason(snes, reason)
        self._call_monitors(self.iteration, norm)
        if self._shows_bounds:
            print_active_set(self._problem, self.iteration, point)
        return self._conclude(reason, point)

    def _conclude(self, tested: int, point: Point) -> bool:
        """Act on the SNES's reason. `tested` is the one that it had before the monitors ran."""
        reason = self._snes.getConvergedReason()
        if reason == tested and reason in LIMITS:
            set_reason(self._snes, 0)
            raise Stop(LIMITS[reason])
        if reason < 0:
            raise StoppedByApplication
        if not reason and not point.norm and self.iteration and self._problem.facts.tests:
            raise Stop(Ending.EXACT_ROOT)
        return reason > 0

    def _test(self, iterate: OuterIterate, x_norm: float) -> int:
        """The reason to stop at this iteration, or 0."""
        snes, is_last = self._snes, self.iteration >= self._max_it
        if reason := snes.getConvergedReason():
            return reason
        if snes.getNormSchedule() not in _SCHEDULES_WITH_TESTS:
            return Reason.CONVERGED_ITS if is_last else 0
        norm, has_own_test = iterate.point.norm, self._problem.facts.has_own_test
        if not iterate.linear_update and (iterate.may_converge or not has_own_test):
            reason = self._call_test(self.iteration, x_norm, iterate.tested_step_norm, norm)
        if reason == Reason.DIVERGED_DTOL and self._problem.bounds and not has_own_test:
            reason = 0  # vinewtonrsls has no such test.
        if reason > 0 and not iterate.may_converge:
            reason = 0
        return reason or (Reason.DIVERGED_MAX_IT if is_last else 0)

    def _show_linear_update(self, iterate: OuterIterate) -> None:
        """Put the end of the step into the SNES's vectors, with its linear residual for f."""
        residual, step = self._problem.residual, iterate.linear_update
        assert step
        residual.x.axpy(-1.0, step.vector)
        step.model.copy(residual.f)
        residual.shown = None

    def _show_update(self, iterate: OuterIterate) -> tuple[float, float]:
        """Set the SNES's update vector to this iteration's move. Returns ‖x‖ and ‖move‖."""
        x, x_norm, move = self._problem.residual.x, 0.0, 0.0
        if iterate.search_norms:
            x_norm, move = iterate.search_norms
        elif self.iteration >= 0:
            self._update.waxpy(-1.0, x, self._last_x)
            x_norm, move = self._problem.space.norms(x, self._update)
        x.copy(self._last_x)
        return x_norm, move

    def _count_linear_iterations(self) -> int:
        """The SNES's count must match its KSP's total, which our inner solves add to."""
        before, self._counted = self._counted, total_iterations(self._problem.ksp)
        add_linear_iterations(self._snes, self._counted - before)
        return self._counted - before

    def go_back(self, point: Point, iteration: int) -> None:
        """Go back to an earlier iteration, which the monitors then see again."""
        snes, problem = self._snes, self._problem
        discarded, self.iteration = self.iteration - iteration, iteration
        snes.setIterationNumber(iteration)
        # The stored residual still holds, unless a hook has changed the equations since.
        if problem.facts.has_update_hook:
            problem.refresh(point)
        problem.residual.show(problem.move(point))
        point.frame = None
        point.x.copy(self._last_x)
        snes.setFunctionNorm(point.norm)
        problem.jacobian.stretch = 1.0
        if discarded > 0:
            snes.logConvergenceHistory(point.norm, 0)
            self._call_monitors(iteration, point.norm)
            self._conclude(0, point)

    def renew_limits(self) -> None:
        """Give Newton the whole of the limits, whatever the paper's loop has spent of them."""
        snes = self._snes
        clear_failures(snes)
        if self._max_funcs >= 0:
            spent = min(snes.getFunctionEvaluations(), self._max_funcs)
            snes.setMaxFunctionEvaluations(min(self._max_funcs + spent, 2**31 - 1))

    def close(self) -> None:
        """Count the last linear iterations, and restore the application's limit on evaluations."""
        self._count_linear_iterations()
        if self._snes.getMaxFunctionEvaluations() != self._max_funcs:
            self._snes.setMaxFunctionEvaluations(self._max_funcs)
