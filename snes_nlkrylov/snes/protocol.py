"""What a SNES type owes its SNES: iteration number, norms, counts, test, monitors, reason."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.ksp import total_iterations
from .._petsc.snes import Reason, add_linear_iterations, has_update_hook, set_norms, set_reason
from ..policy.policy import Policy
from ..problem.problem import Problem
from ..records import Plan, Point, Situation, Step, Trial, Verdict
from .monitor import Monitor, print_active_set


def runs_tests(snes: PETSc.SNES) -> bool:
    """False for a smoother or a nonlinear preconditioner, which just takes its steps."""
    schedules = PETSc.SNES.NormSchedule
    return snes.getNormSchedule() in (schedules.NORM_ALWAYS, schedules.NORM_DEFAULT)


class SnesReport:
    def __init__(
        self, problem: Problem, policy: Policy, monitor: Monitor | None, shows_bounds: bool
    ) -> None:
        self._shows_bounds = shows_bounds
        self._problem, self._policy, self._monitor = problem, policy, monitor
        self._snes, self._ksp = problem.snes, problem.snes.getKSP()
        self._rtol, self._atol, self._stol, self._max_it = self._snes.getTolerances()
        self._tests, self._update = runs_tests(self._snes), self._snes.getSolutionUpdate()
        self._iteration, self._target, self._norm = -1, 0.0, 0.0
        self._counted = total_iterations(self._ksp)
        self._unconfirmed = False
        #: Of the iteration under way: its first point, its steps taken, and the last of those.
        self._start: Point | None = None
        self._moves = 0
        self._proposed: Step | None = None
        self._taken: tuple[Step, Trial] | None = None

    def begin_iteration(self, here: Point) -> Situation:
        self._start, self._moves, self._taken = here, 0, None
        # An iteration of several steps needs its start, and this vector is idle meanwhile.
        here.x.copy(self._update)
        # A hook may pose a new problem, but a preconditioner that undoes each step is stagnation.
        is_new = here.norm > 2 * self._norm and has_update_hook(self._snes)
        is_new = is_new or self._problem.is_rescaled
        is_last = self._iteration + 1 >= self._max_it
        facts = is_last, self._problem.disturbance, is_new, self._unconfirmed
        return Situation(self._iteration, here.norm, here.level, self._target, *facts)

    def note_step(self, here: Point, plan: Plan, step: Step) -> None:
        self._proposed = step
        if self._monitor:
            self._monitor.measure(here, plan, step)

    def note_trial(self, trial: Trial) -> None:
        if self._proposed and trial.verdict in (Verdict.ACCEPTED, Verdict.DEFERRED):
            self._taken, self._moves = (self._proposed, trial), self._moves + 1

    def finished(self, here: Point) -> bool:
        """Hand the iterate to the SNES. True if the solve is over."""
        return self._announce(here, tests=True)

    def close_iteration(self, here: Point, may_converge: bool) -> bool:
        """Tell of the steps of an iteration that was cut short. True if the test is content."""
        has_moved = self._start is not None and here.serial != self._start.serial
        meets_target = self._start is not None and may_converge and here.norm <= self._target
        if has_moved or meets_target:
            self._proposed = None
            self._announce(here, may_converge)
        else:
            self._count_linear_iterations()
            if self._start:
                self._update.zeroEntries()
        return may_converge and self._snes.getConvergedReason() > 0

    def _announce(self, here: Point, tests: bool) -> bool:
        snes, linear = self._snes, bool(self._taken and self._taken[1].verdict is Verdict.DEFERRED)
        self._problem.show(here)
        x_norm, step_norm = self._show_update(here)
        self._norm, self._start = here.norm, None
        if self._taken and linear:
            self._problem.show_prediction(self._taken[0])
            self._norm *= self._taken[1].ratio
        self._iteration += 1
        inner_steps = self._count_linear_iterations()
        snes.setIterationNumber(self._iteration)
        snes.setFunctionNorm(self._norm)
        set_norms(snes, x_norm, step_norm)
        snes.logConvergenceHistory(self._norm, inner_steps)
        reason = self._test(x_norm, step_norm) if tests else 0
        self._unconfirmed = linear and reason > 0
        if self._monitor and self._iteration:
            length = self._taken[1].length if self._taken else 0.0
            self._monitor.emit(self._iteration, inner_steps, length, linear)
        set_reason(snes, 0 if self._unconfirmed else reason)
        # A monitor may set a reason too.
        snes.monitor(self._iteration, self._norm)
        if self._shows_bounds:
            print_active_set(self._problem, self._iteration, here)
        return snes.getConvergedReason() != 0

    def _count_linear_iterations(self) -> int:
        """The SNES's count must match its KSP's total, which our inner solves add to."""
        before, self._counted = self._counted, total_iterations(self._ksp)
        add_linear_iterations(self._snes, self._counted - before)
        return self._counted - before

    def _show_update(self, here: Point) -> tuple[float, float]:
        """Returns the norms of x and of the iteration's whole move."""
        if self._start is None:
            self._update.zeroEntries()
            return 0.0, 0.0
        is_plain = not (self._problem.bounds or self._problem.parts.scale)
        if is_plain and self._moves == 1 and self._taken and self._taken[0] is self._proposed:
            step, trial = self._taken
            step.vector.copy(self._update)
            return trial.x_norm, trial.length * step.norm
        self._update.axpy(-1.0, here.x)
        x_norm, step_norm = self._problem.space.norms(here.x, self._update)
        return x_norm, step_norm

    def _test(self, x_norm: float, step_norm: float) -> int:
        """The reason to stop at this iteration, or 0."""
        snes, last = self._snes, self._iteration >= self._max_it
        if not self._tests:
            return Reason.CONVERGED_ITS if last else 0
        if self._iteration == 0:
            self._target = max(self._atol, self._rtol * self._norm)
        reason = snes.getConvergedReason() or snes.callConvergenceTest(
            self._iteration, x_norm, step_norm, self._norm
        )
        is_small = reason == Reason.CONVERGED_SNORM_RELATIVE and step_norm < self._stol * x_norm
        if is_small and not (self._moves and self._policy.step_measures_error):
            reason = 0
        return reason or (Reason.DIVERGED_MAX_IT if last else 0)
