"""One solve by a loop in Python: it prepares the loop, runs it, and leaves the SNES in order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.ksp import total_iterations
from .._petsc.snes import (
    Reason,
    add_linear_iterations,
    clear_failures,
    set_norms,
    set_reason,
    time_step,
)
from ..extras.bounded_steps import BoundedSteps
from ..extras.diagnosis import first_not_finite, is_hopeless
from ..newton.history import remember_root, resembles_last_root
from ..nlkrylov import paper
from ..records import Ending, Stop
from ..snes.endings import MEANINGS
from ..snes.monitor import Monitor, print_active_set
from ..snes.settings import Choices
from ..watchdog import Backoff
from .context import OuterIterate, SolveContext
from .problem import Problem, StoppedByApplication
from .residual import Point
from .rounding_floor import residual_is_noise
from .rules import MatrixFree
from .safeguard import LastResorts, Safeguard, follow
from .subroutine import InnerSolver, Subroutine, WindowStepper
from .workspace import Workspace

#: Carrying the window into the next solve costs a product for each direction. So that begins only
#: after a solve that took so many inner steps for each direction.
WINDOW_PAYS = 7
#: It goes on while the solves, which it has shortened, still take so many.
WINDOW_STILL_PAYS = 0.25


class PythonSolve:
    """Runs the paper's loop or Newton's within bounds, or follows up on a run of PETSc's loop."""

    def __init__(
        self,
        problem: Problem,
        work: Workspace,
        inner: InnerSolver,
        subroutine: Subroutine | None,
        choices: Choices,
        monitor: Monitor | None,
    ) -> None:
        self._problem, self._work, self._choices, self._monitor = problem, work, choices, monitor
        if work.cycle:
            work.cycle.forget_symmetry(allow_cg=work.spec.settings.preset == "default")
        self._stepper = WindowStepper(problem, work.window, inner, work.cycle, subroutine)
        shows_bounds = "bounds monitor" in choices
        self._report = SnesReport(problem, work.last_x, monitor, shows_bounds)
        work.window.restarts = 0

    def run(
        self,
        tries_papers_loop: bool,
        has_resorts: bool,
        linear_level: Callable[[Problem, float], BoundedSteps] | None = None,
    ) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision.

        Without `tries_papers_loop` it begins with Newton's method. `linear_level` is given the
        problem and the first ‖f‖, and returns our linear solves for Newton's steps within bounds.
        """
        problem, ending, steps = self._problem, None, None
        with self._cleaning_up():
            clear_failures(problem.snes)
            # SNESSolve leaves this to the type on PETSc 3.18.
            set_reason(problem.snes, 0)
            problem.snes.setIterationNumber(0)
            try:
                start = problem.start()
                steps = linear_level(problem, start.norm) if linear_level else None
                context = self._context(start, steps)
                if not self._report(OuterIterate(start, 0.0)):
                    self._iterate(context, start, tries_papers_loop, has_resorts)
            except StoppedByApplication:
                pass
            except Stop as stop:
                ending = self._diagnose(stop.ending)
                set_reason(problem.snes, MEANINGS[ending][0])
            root = self._finish()
            if steps:
                steps.end(root)
        return ending

    def is_hopeless(self, x0: PETSc.Vec) -> bool:
        """After Newton has failed from x0, whether the last resorts would have useless products."""
        with self._cleaning_up(), suppress(Stop):
            return is_hopeless(self._problem, *self._start_and_end(x0))
        return False

    def rescue(self, x0: PETSc.Vec, steps: int, finish: Callable[[], int]) -> bool:
        """Try the last resorts after Newton has failed from x0. True if one has converged.

        `finish` runs Newton from the SNES's vectors. It returns 0, or the steps of its failure.
        """
        problem, residual = self._problem, self._problem.residual

        def finish_from(found: Point) -> int:
            residual.show(found)
            problem.snes.setFunctionNorm(found.norm)
            spent = finish()
            # PETSc's loop has used the SNES's vectors and the matrix.
            residual.shown = residual.last_called = problem.jacobian.filled_at = None
            problem.points.here = None if not spent else found
            return spent

        with self._cleaning_up(), suppress(Stop):
            start, failed = self._start_and_end(x0)
            if not residual_is_noise(problem, failed):
                resorts = LastResorts(self._context(start, None), steps)
                return resorts.rescue(start, failed, finish_from, lambda: problem.move(failed))
        return False

    def balance(self, x0: PETSc.Vec) -> None:
        """Go on from Newton's root until each field of the scale has converged too."""
        problem, report, snes = self._problem, self._report, self._problem.snes
        reason, iteration = snes.getConvergedReason(), snes.getIterationNumber()
        with self._cleaning_up(), suppress(Stop, StoppedByApplication):
            start, root = self._start_and_end(x0)
            problem.points.anchor, context = root, self._context(start, None)
            loop = MatrixFree(context)
            if not loop.has_balanced(start, root):
                report.go_back(root, iteration)
                set_reason(snes, 0)
                with suppress(Stop):
                    follow(report, loop(root))
                if not snes.getConvergedReason():
                    # The loop has failed, so Newton's root and reason stand.
                    report.go_back(root, iteration)
                    set_reason(snes, reason)
            self._finish()

    def _start_and_end(self, x0: PETSc.Vec) -> tuple[Point, Point]:
        """The points at which PETSc's loop began and ended. The start twice, if f ended as NaN."""
        problem, x, last = self._problem, self._problem.residual.x, self._work.last_x
        x.copy(last)
        x0.copy(x)
        start = problem.start()
        last.copy(x)
        with suppress(Stop):
            return start, problem.evaluate_again()
        return start, start

    @contextmanager
    def _cleaning_up(self) -> Iterator[None]:
        """Restore the SNES and let go of it afterwards, also after an exception."""
        problem, work = self._problem, self._work
        try:
            yield
        except BaseException:
            work.space.unlock()
            problem.residual.shown = None
            raise
        finally:
            problem.leave()
            self._report.close()
            problem.counts.restarts = work.window.restarts
            problem.preconditioner.end()
            work.release()

    def _iterate(
        self, context: SolveContext, start: Point, tries_papers_loop: bool, has_resorts: bool
    ) -> None:
        """Choose the loop, and follow it from a start that has not converged."""
        work, facts, report = self._work, self._problem.facts, self._report
        if facts.has_own_test:
            start = self._problem.after_edits(start)
        if not start.norm and not facts.has_hooks:
            # The start is a root, but -snes_force_iteration or a smoother asks for iterations.
            follow(report, iter(lambda: OuterIterate(start, 0.0), None))
        elif tries_papers_loop and work.spec.settings.preset == "paper":
            follow(report, paper(context, start))
        elif tries_papers_loop and not facts.tests:
            # A smoother only takes its steps, so it needs no safeguard.
            if not follow(report, MatrixFree(context)(start)):
                raise Stop(Ending.NO_DESCENT)
        else:
            safeguard = Safeguard(context, report)
            has_resorts = has_resorts and not (facts.search_is_chosen or facts.edits_steps)
            if tries_papers_loop and work.papers_loop_pauses.is_due():
                try:
                    safeguard.solve(start, has_resorts)
                finally:
                    work.papers_loop_pauses.note(has_paid=not self._problem.counts.used_newton)
            else:
                safeguard.solve_by_newton(start, has_resorts)

    def _context(self, start: Point, steps: BoundedSteps | None) -> SolveContext:
        problem, work = self._problem, self._work
        spec, settings, facts = work.spec, work.spec.settings, problem.facts
        (gap,) = work.space.norms(work.last_root.gap_to(start.x, work.space.scratch))
        is_warm = bool(time_step(problem.snes)) or work.last_root.is_near(gap)
        if not settings.recycle:
            work.window_pays, work.papers_loop_pauses = False, Backoff()
        if not work.window_pays:
            work.window.clear()
        # Hooks, bounds and a scale each need the true residual, which a linear update lacks.
        is_plain = not (facts.has_hooks or facts.bounded or settings.scale is not None)
        return SolveContext(
            problem,
            self._choices.stopping(problem.snes, start.norm, facts.has_own_test),
            spec.method,
            spec.m,
            settings.update if is_plain else "nonlinear",
            settings.theta,
            work.window,
            self._stepper,
            work.cycle,
            work.past,
            self._monitor,
            is_warm or resembles_last_root(start.x),
            steps,
        )

    def _diagnose(self, ending: Ending) -> Ending:
        """A more exact ending, where the loop that stopped could not tell."""
        problem = self._problem
        if ending is Ending.NOT_FINITE and problem.counts.diagnosis is None:
            # The SNES's vectors still hold the trial.
            problem.counts.diagnosis = first_not_finite(problem.snes, problem.facts, False)
        if ending is Ending.PRODUCT_NOT_FINITE and problem.preconditioner.get_over_failure():
            return Ending.PRECONDITIONER_FAILED
        if ending is Ending.ROUNDING_FLOOR and not problem.facts.tests:
            return Ending.NOTHING_TO_SMOOTH
        if ending is Ending.ROUNDING_FLOOR and problem.snes.getTolerances()[2] <= 0:
            return Ending.BELOW_ROUNDING
        return ending

    def _finish(self) -> Point | None:
        """Make the last residual call one at the root, and remember that. None after a failure."""
        problem, work, residual = self._problem, self._work, self._problem.residual
        start, root = problem.points.start, problem.points.here
        has_converged = problem.snes.getConvergedReason() > 0
        if not (has_converged and start and root and math.isfinite(root.norm)):
            work.window_pays = False
            if work.past:
                work.past.forget()
            return None
        if residual.last_called is not root:
            # If the application's test has written into x, evaluate there and keep its x.
            if residual.shown is root and not residual.x.equal(root.x):
                residual.evaluate()
            else:
                residual.evaluate_last_at(root)
            residual.shown = root
        remember_root(root.x)
        if work.last_root.replace(root.x, start.x) and start.norm and work.past:
            work.past.note_solve(start, root.x)
        if root is not start:
            steps = problem.counts.inner_steps / work.window.capacity
            work.window_pays = steps >= (WINDOW_STILL_PAYS if work.window_pays else WINDOW_PAYS)
            is_papers = not (problem.counts.used_newton or problem.bounds)
            if problem.facts.assembles and problem.facts.iterates and is_papers:
                petsc_ksp.view_if_asked(problem.ksp)
        return root


# What every SNES type must do at an iteration: set norms and counts, test, and call monitors.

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
