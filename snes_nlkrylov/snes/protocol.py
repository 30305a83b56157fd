"""What a SNES type owes its SNES: iteration number, norm, history, test, monitors, reason."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.snes import Reason, set_reason
from ..problem.problem import Problem
from ..records import Plan, Point, Situation, Step, Trial, Verdict
from .monitor import Monitor


def runs_tests(snes: PETSc.SNES) -> bool:
    """False for a smoother or a nonlinear preconditioner, which just takes its steps."""
    schedules = PETSc.SNES.NormSchedule
    return snes.getNormSchedule() in (schedules.NORM_ALWAYS, schedules.NORM_DEFAULT)


class SnesReport:
    def __init__(self, problem: Problem, monitor: Monitor | None) -> None:
        self._problem, self._snes, self._monitor = problem, problem.snes, monitor
        self._rtol, self._atol, self._stol, self._max_it = self._snes.getTolerances()
        self._tests, self._update = runs_tests(self._snes), self._snes.getSolutionUpdate()
        self._iteration, self._target, self._norm = -1, 0.0, 0.0
        self._unconfirmed = False
        #: Of the iteration under way: its inner steps, its steps taken, and the last of those.
        self._inner_steps = self._moves = 0
        self._proposed: Step | None = None
        self._taken: tuple[Step, Trial] | None = None

    def begin_iteration(self, here: Point) -> Situation:
        problem = self._problem
        self._inner_steps = self._moves = 0
        # An iteration of several steps needs its start, and this vector is idle meanwhile.
        here.x.copy(self._update)
        # A hook may pose a new problem, but a preconditioner that undoes each step is stagnation.
        is_new = here.norm > 2 * self._norm and self._snes.getUpdate() is not None
        is_last = self._iteration + 1 >= self._max_it
        facts = is_last, problem.disturbance, is_new, self._unconfirmed
        return Situation(self._iteration, here.norm, self._target, *facts)

    def note_step(self, here: Point, plan: Plan, step: Step) -> None:
        self._proposed = step
        self._inner_steps += step.inner_steps
        if self._monitor:
            self._monitor.measure(here, plan, step)

    def note_trial(self, trial: Trial) -> None:
        if self._proposed and trial.verdict is not Verdict.REJECTED:
            self._taken, self._moves = (self._proposed, trial), self._moves + 1

    def finished(self, here: Point) -> bool:
        """Hand the iterate to the SNES. True if the solve is over."""
        self._problem.show(here)
        self._norm, x_norm, step_norm, length, linear = here.norm, 0.0, 0.0, 0.0, False
        if self._taken:
            step, trial = self._taken
            x_norm, length, linear = trial.x_norm, trial.length, trial.verdict is Verdict.DEFERRED
            step_norm = self._show_update(here, step, trial)
            if linear:
                self._problem.show_prediction(step)
                self._norm *= trial.ratio
        else:
            self._update.zeroEntries()
        reason = self._test(x_norm, step_norm)
        self._unconfirmed = linear and reason > 0
        if self._monitor and self._iteration:
            self._monitor.emit(self._iteration, self._inner_steps, length, linear)
        set_reason(self._snes, 0 if self._unconfirmed else reason)
        self._moves = 0
        # A monitor may set a reason too.
        self._snes.monitor(self._iteration, self._norm)
        return self._snes.getConvergedReason() != 0

    def _show_update(self, here: Point, step: Step, trial: Trial) -> float:
        """Returns the norm of the iteration's whole move."""
        if self._moves == 1 and step is self._proposed:
            step.vector.copy(self._update)
            return trial.length * step.norm
        self._update.axpy(-1.0, here.x)
        return self._problem.space.norms(self._update)[0]

    def abandon_iteration(self) -> None:
        """Leave no iterate in the update vector."""
        self._update.zeroEntries()

    def _test(self, x_norm: float, step_norm: float) -> int:
        """Count an iteration, and return the reason to stop there, or 0."""
        snes, norm = self._snes, self._norm
        self._iteration += 1
        last = self._iteration >= self._max_it
        snes.setIterationNumber(self._iteration)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm, self._inner_steps)
        if not self._tests:
            return Reason.CONVERGED_ITS if last else 0
        if self._iteration == 0:
            self._target = max(self._atol, self._rtol * norm)
        reason = snes.getConvergedReason() or snes.callConvergenceTest(
            self._iteration, x_norm, step_norm, norm
        )
        # A weak inner solve gives small steps too, so the searches have a stricter rule for them.
        if reason == Reason.CONVERGED_SNORM_RELATIVE and step_norm < self._stol * x_norm:
            reason = 0
        return reason or (Reason.DIVERGED_MAX_IT if last else 0)
