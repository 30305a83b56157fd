"""One solve by the loops in Python, in which Newton's method is the safeguard.

Under the default preset the paper's loop converges, or is thrown away. Newton then sets out from
the same start. Only after Newton has failed on a cold start do the last resorts have a turn.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import repeat

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.snes import clear_failures, set_reason, time_step
from .._petsc.vectors import unlock
from ..endings import Ending, Stop
from ..extras.bounded_steps import BoundedSteps, projected_newton
from ..extras.diagnosis import first_not_finite, is_hopeless, residual_is_noise
from ..extras.resorts import UNAVOIDABLE, LastResorts, recover_from
from ..newton.history import remember_root, resembles_last_root
from ..nlkrylov import NlKrylov
from ..records import Pair, Task
from ..snes.monitor import Report
from ..watchdog import Watchdog
from .problem import Problem
from .residual import Iterate, Point, StoppedByApplication
from .rules import MatrixFree

#: PETSc's own limit, which is Newton's where the application has set none. Newton may go past it
#: while it halves ‖f‖ within so many steps.
NEWTONS_LIMIT, NEWTONS_PATIENCE = 50, 10
#: Within bounds a step counts as this part of one, since the active set may move by only one layer
#: of the mesh at a time.
BOUNDED_STEP = 0.2
#: A failure is tested for rounding errors once ‖f‖ has fallen by this factor.
NEAR_FLOOR = 1e-4
#: Carrying the window into the next solve costs a product for each direction. So that begins after
#: a solve that took so many inner steps for each, and goes on while solves take the second number.
WINDOW_PAYS, WINDOW_STILL_PAYS = 7, 0.25


class PythonSolve:
    """Runs one loop after another until one converges, and leaves the SNES in order.

    It takes a whole solve, or follows up on a run of PETSc's loop.
    """

    def __init__(self, problem: Problem, subroutine: Callable[[Task], Pair]) -> None:
        self._problem, self._subroutine, self._snes = problem, subroutine, problem.snes
        self._residual, self._work = problem.residual, problem.work
        self._report = Report(self._residual, problem.monitor, "bounds monitor" in problem.choices)
        if cycle := self._work.cycle:
            cycle.forget_symmetry(allow_cg=self._work.settings.preset == "default")
        problem.window.restarts = 0

    def run(
        self,
        tries_papers_loop: bool,
        has_resorts: bool,
        linear_level: Callable[[Problem, float], BoundedSteps] | None = None,
    ) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision.

        `linear_level` takes the problem and the first ‖f‖, and gives our linear solves for Newton.
        """
        snes, ending, ours = self._snes, None, None
        with self._cleaning_up():
            clear_failures(snes)
            # SNESSolve leaves this to the type on PETSc 3.18.
            set_reason(snes, 0)
            snes.setIterationNumber(0)
            try:
                start = self._begin()
                ours = linear_level(self._problem, start.norm) if linear_level else None
                if not self._report(Iterate(start, 0.0)):
                    start = self._residual.after_test(start)
                    self._iterate(start, tries_papers_loop, has_resorts, ours)
            except StoppedByApplication:
                pass
            except Stop as stop:
                ending = self._diagnose(stop.ending)
                set_reason(snes, ending.reason)
            root = self._finish()
            if ours:
                ours.end(root)
        return ending

    def _begin(self) -> Point:
        problem, work, start = self._problem, self._work, self._residual.begin()
        has_own_test = problem.facts.has_own_test
        problem.stopping = problem.choices.stopping(self._snes, start.norm, has_own_test)
        (gap,) = work.space.norms(work.last_root.gap_to(start.x, work.space.scratch))
        is_near = work.last_root.is_near(gap) or resembles_last_root(start.x)
        #: Whether the solve goes on from an earlier root, or runs under a TS.
        self._is_warm = is_near or bool(time_step(self._snes))
        if not work.keeps_window:
            work.window.clear()
        return start

    def _iterate(
        self, start: Point, tries_papers_loop: bool, has_resorts: bool, ours: BoundedSteps | None
    ) -> None:
        """Choose the loops, and follow them from a start that has not converged."""
        problem, report = self._problem, self._report
        if not start.norm and not problem.facts.has_hooks:
            # The start is a root, but -snes_force_iteration or a smoother asks for iterations.
            report.follow(repeat(Iterate(start, 0.0)))
        elif not tries_papers_loop:
            self._by_newton(start, has_resorts, ours)
        elif self._work.settings.preset == "paper":
            loop = NlKrylov(problem, self._subroutine, start)
            predicted = problem.try_predicted_step(start)
            report.follow(loop.iterates(predicted.point if predicted else start))
        elif not problem.facts.tests:
            # A smoother only takes its steps, so it needs no safeguard.
            report.follow(MatrixFree(problem, self._subroutine, start).iterates(start))
        elif not self._papers_loop_converges(start):
            report.renew_limits()
            report.go_back(start, 0)
            self._by_newton(start, has_resorts, ours)

    def _papers_loop_converges(self, start: Point) -> bool:
        try:
            self._report.follow(MatrixFree(self._problem, self._subroutine, start).iterates(start))
        except Stop as stop:
            recover_from(self._problem, stop)
            self._problem.jacobian.stretch = 1.0
            return False
        return True

    def _by_newton(self, start: Point, has_resorts: bool, ours: BoundedSteps | None) -> None:
        """Run Newton's method, and then the last resorts. Raises Newton's `Stop` if all fail."""
        problem = self._problem
        problem.counts.used_newton = True
        try:
            self._report.follow(self._within_default_limit(projected_newton(problem, ours, start)))
        except Stop as failure:
            failed = self._residual.here
            if failure.ending in UNAVOIDABLE or not failed:
                raise
            has_fallen = failed.norm < NEAR_FLOOR * problem.stopping.first_norm
            if (has_fallen or not self._report.iteration) and residual_is_noise(problem, failed):
                raise Stop(Ending.ROUNDING_FLOOR) from None
            may_resort = has_resorts and not (self._is_warm or problem.has_own_search)
            if not (may_resort and self._resorts_converge(start, failed)):
                raise

    def _within_default_limit(self, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
        """From a cold start or within bounds, Newton's steps may go past it while they gain."""
        problem, watchdog = self._problem, Watchdog(NEWTONS_PATIENCE)
        for iterate in iterates:
            yield iterate
            gains = watchdog.allows(iterate.point.norm, BOUNDED_STEP if problem.bounds else 1)
            goes_on = gains and (problem.bounds or not self._is_warm)
            is_over = self._report.iteration >= NEWTONS_LIMIT
            if is_over and not (goes_on or problem.stopping.max_it_is_chosen):
                raise Stop(Ending.OUT_OF_ITERATIONS)

    def _resorts_converge(self, start: Point, failed: Point) -> bool:
        problem, report, iteration = self._problem, self._report, self._report.iteration

        def finish(found: Point) -> int:
            if self._papers_loop_converges(found):
                return 0
            spent = max(report.iteration - iteration, 1)
            report.go_back(failed, iteration)
            return spent

        steps = problem.stopping.max_it - iteration
        if steps <= 1 or is_hopeless(problem, start, failed):
            return False
        return LastResorts(problem, self._subroutine, steps).rescue(start, failed, finish)

    def _diagnose(self, ending: Ending) -> Ending:
        """A more exact ending, where the loop that stopped could not tell."""
        problem = self._problem
        if ending is Ending.NOT_FINITE and problem.counts.diagnosis is None:
            # The SNES's vectors still hold the trial.
            problem.counts.diagnosis = first_not_finite(self._snes, problem.facts, False)
        if ending is Ending.PRODUCT_NOT_FINITE and problem.get_over_failed_pc():
            return Ending.PRECONDITIONER_FAILED
        if ending is Ending.ROUNDING_FLOOR and not problem.facts.tests:
            return Ending.NOTHING_TO_SMOOTH
        if ending is Ending.ROUNDING_FLOOR and self._snes.getTolerances()[2] <= 0:
            return Ending.BELOW_ROUNDING
        return ending

    def _finish(self) -> Point | None:
        """Make the last residual call one at the root, and remember that. None after a failure."""
        problem, work, residual = self._problem, self._work, self._residual
        start, root = residual.start, residual.here
        has_converged = self._snes.getConvergedReason() > 0
        if not (has_converged and start and root and math.isfinite(root.norm)):
            work.keeps_window = False
            if work.past:
                work.past.forget()
            return None
        if residual.last_called is not root:
            residual.show(root)
            residual.evaluate()
            # If the application's test has written into x, that x stays with its residual.
            if residual.x.equal(root.x):
                root.f.copy(residual.f)
            residual.shown = root
        remember_root(root.x)
        if work.last_root.replace(root.x, start.x) and start.norm and work.past:
            work.past.note_solve(start, root.x)
        if root is not start:
            needed = work.k * (WINDOW_STILL_PAYS if work.keeps_window else WINDOW_PAYS)
            work.keeps_window = bool(work.past) and problem.counts.inner_steps >= needed
            is_papers = not (problem.counts.used_newton or problem.bounds)
            if problem.facts.assembles and problem.facts.iterates and is_papers:
                petsc_ksp.view_if_asked(problem.ksp)
        return root

    @contextmanager
    def _cleaning_up(self) -> Iterator[None]:
        """Leave the last accepted point in the SNES afterwards, also after an exception.

        Nothing here is collective, since one rank alone may have raised an exception.
        """
        residual, work = self._residual, self._work
        try:
            yield
        except BaseException:
            work.space.unlock()
            residual.shown = None
            raise
        finally:
            if residual.shown is None:
                unlock(residual.x)
                unlock(residual.f)
            if residual.here:
                residual.show(residual.here)
            if residual.here and math.isfinite(residual.here.norm):
                self._snes.setFunctionNorm(residual.here.norm)
            self._report.close()
            self._problem.counts.restarts = work.window.restarts
            if work.reduced:
                work.reduced.release()

    # What may follow a run of PETSc's loop from x0.

    def is_hopeless(self, x0: PETSc.Vec) -> bool:
        """After a failure, whether the last resorts would have useless products."""
        with self._cleaning_up(), suppress(Stop):
            return is_hopeless(self._problem, *self._start_and_end(x0))
        return False

    def rescue(self, x0: PETSc.Vec, steps: int, resume: Callable[[int, float], None]) -> bool:
        """After a failure, try the last resorts. True if one has converged.

        `resume` runs PETSc's loop from the SNES's vectors, given the iteration and ‖f‖ there.
        """
        problem, residual, snes = self._problem, self._residual, self._snes

        def finish(found: Point) -> int:
            residual.show(found)
            resume(0, found.norm)
            # PETSc's loop has used the SNES's vectors and the matrix.
            residual.here = residual.shown = residual.last_called = None
            problem.jacobian.filled_at = None
            if snes.getConvergedReason() > 0:
                return 0
            set_reason(snes, 0)
            return max(snes.getIterationNumber(), 1)

        with self._cleaning_up(), suppress(Stop):
            start, failed = self._start_and_end(x0)
            if not residual_is_noise(problem, failed):
                return LastResorts(problem, self._subroutine, steps).rescue(start, failed, finish)
        return False

    def balance(self, x0: PETSc.Vec) -> None:
        """Go on from Newton's root until each field of the scale has converged too."""
        problem, report, snes = self._problem, self._report, self._snes
        reason, iteration = snes.getConvergedReason(), snes.getIterationNumber()
        with self._cleaning_up(), suppress(Stop, StoppedByApplication):
            start, root = self._start_and_end(x0)
            self._residual.anchor, loop = root, MatrixFree(problem, self._subroutine, start)
            problem.express(root)
            if not loop.may_converge(root):
                report.go_back(root, iteration)
                set_reason(snes, 0)
                try:
                    report.follow(loop.iterates(root))
                except Stop:
                    # Newton's root and reason stand.
                    report.go_back(root, iteration)
                    set_reason(snes, reason)
            self._finish()

    def _start_and_end(self, x0: PETSc.Vec) -> tuple[Point, Point]:
        """The points at which PETSc's loop began and ended. The start twice, if f ended as NaN."""
        x = self._residual.x
        end = x.copy(self._work.last_x)
        x0.copy(x)
        start = self._begin()
        end.copy(x)
        with suppress(Stop):
            return start, self._residual.move_to_solution()
        return start, start
