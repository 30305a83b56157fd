"""One solve: puts the loop's parts together, runs it, and leaves the SNES in order."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

from .._petsc import ksp as petsc_ksp
from .._petsc.snes import set_reason, set_step_failures, time_step
from ..directions.application import ApplicationKsp
from ..directions.directions import Directions, Source
from ..directions.krylov import Krylov, Reason
from ..directions.recycled import Recycled
from ..directions.secant import Secant
from ..directions.subroutine import Subroutine, UserSubroutine
from ..inner.solver import InnerSolver
from ..loop import iterate
from ..policy.policy import Policy
from ..policy.rules import Rules
from ..problem.problem import Problem
from ..records import Direction, Ending, Origin, Point, Stop, WindowUse
from ..search import floor
from ..search.application import ApplicationSearch
from ..search.searches import Searches
from .choices import DEFAULT_STOL
from .endings import MEANINGS
from .monitor import Monitor
from .presets import PRESETS
from .protocol import SnesReport
from .workspace import Workspace


@dataclass(frozen=True)
class Statistics:
    """The work of the last solve. Residual calls are counted by the SNES."""

    inner_steps: int = 0
    #: Jacobian products. A step of a stock inner KSP counts as one.
    products: int = 0
    #: Calls of the application's Jacobian callback.
    jacobians: int = 0
    restarts: int = 0
    #: Set-ups of the preconditioner, and steps on factors from an earlier point.
    set_ups: int = 0
    secant_steps: int = 0


class Solve:
    def __init__(
        self,
        problem: Problem,
        work: Workspace,
        inner: InnerSolver,
        subroutine: Subroutine | None,
        rules: Rules,
        shows_bounds: bool,
    ) -> None:
        self._problem, self._work, self._rules, snes = problem, work, rules, problem.snes
        settings, self._stol = work.needs.settings, snes.getTolerances()[2]
        inner.begin(work.krylov, rules.adapts and rules.method.use is not WindowUse.AUGMENT)
        change = problem.preconditioner.begin(
            snes.getKSP(), inner.ksp.getPC(), problem.linear, problem.jacobian.matrix
        )
        work.memory.begin_solve(rules.pc, change, time_step(snes))
        self._policy = Policy(rules, work.memory)
        work.window.begin(keep=work.memory.window_pays)
        self._krylov = Krylov(inner, problem)
        sources: dict[Direction, Source] = {
            Direction.SUBROUTINE: UserSubroutine(subroutine, problem)
            if subroutine
            else self._krylov,
            Direction.SECANT: Secant(problem),
            Direction.APPLICATION: ApplicationKsp(problem, rules.ksp_is_subroutine),
        }
        if work.past:
            sources[Direction.RECYCLED] = Recycled(work.past, problem)
        self._directions = Directions(sources)
        line = ApplicationSearch if rules.application_searches else PRESETS[settings.preset].search
        noise_stol = min(self._stol, DEFAULT_STOL)
        self._searches = Searches(problem, line(problem), work.krylov, noise_stol)
        sink = settings.monitor
        monitor = Monitor(problem, work.window, work.krylov, sink) if sink else None
        self._report = SnesReport(problem, self._policy, monitor, shows_bounds)

    @property
    def statistics(self) -> Statistics:
        problem, directions = self._problem, self._directions
        return Statistics(
            directions.inner_steps,
            problem.jacobian.products + self._krylov.unseen_products,
            problem.jacobian.assemblies,
            self._work.window.restarts,
            problem.linearisation.set_ups,
            directions.secant_steps,
        )

    def run(self) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision."""
        problem, work, converged, left_matrix = self._problem, self._work, False, False
        try:
            ending = self._iterate()
            problem.linearisation.undo_shift()
            converged = problem.snes.getConvergedReason() > 0
            if converged:
                left_matrix = self._finish(problem.points.here)
        except BaseException:
            work.space.unlock()
            raise
        finally:
            problem.leave(Origin.ANCHOR if self._policy.is_away and not converged else Origin.HERE)
            work.release()
            problem.jacobian.stretch(1.0)
            set_step_failures(problem.snes, self._policy.failures)
            problem.preconditioner.end(problem.jacobian.matrix, converged)
            if problem.snes.getIterationNumber() or not converged:
                steps = self._directions.inner_steps / work.window.capacity
                work.memory.end_solve(converged and self._rules.recycles, steps, left_matrix)
        return ending

    def _iterate(self) -> Ending | None:
        problem, parts = self._problem, (self._directions, self._searches, self._report)
        try:
            iterate(problem, self._policy, self._work.window, *parts)
        except Stop as stop:
            ending = self._refine(stop.ending)
            at_floor = ending in (Ending.ROUNDING_FLOOR, Ending.BELOW_ROUNDING)
            if self._policy.is_away and not at_floor:
                problem.points.go_to(Origin.ANCHOR)
            if self._report.close_iteration(problem.points.here, may_converge=at_floor):
                return None
            set_reason(problem.snes, MEANINGS[ending][0])
            return ending
        return None

    def _refine(self, ending: Ending) -> Ending:
        """Look into what the loop could not tell."""
        problem = self._problem
        if ending in (Ending.PRODUCT_NOT_FINITE, Ending.PRECONDITIONER_FAILED):
            if problem.preconditioner.get_over_failure():
                ending = Ending.PRECONDITIONER_FAILED
            failed = ending is Ending.PRECONDITIONER_FAILED
            reason = Reason.DIVERGED_PCSETUP_FAILED if failed else Reason.DIVERGED_NANORINF
            petsc_ksp.record_failure(problem.snes, reason)
        if ending in (Ending.CREEPING, Ending.STAGNATION):
            try:
                if floor.residual_is_noise(problem, problem.points.here):
                    ending = Ending.ROUNDING_FLOOR
            except Stop as stop:
                return stop.ending
        if ending is Ending.ROUNDING_FLOOR and not self._rules.tests:
            return Ending.NOTHING_TO_SMOOTH
        if ending is Ending.ROUNDING_FLOOR and self._stol <= 0:
            return Ending.BELOW_ROUNDING
        return ending

    def _finish(self, root: Point) -> bool:
        """Leave the application's state at the root. True if that took an assembly."""
        problem, snes = self._problem, self._problem.snes
        problem.residual.settle(root, problem.space.scratch)
        if self._work.past:
            self._work.past.note_root(root.x)
        if not self._directions.inner_steps and not snes.getIterationNumber():
            return False
        assembles = self._rules.assembles_at_root and not self._policy.followed_newton
        if assembles:
            with contextlib.suppress(Stop):
                problem.linearisation.leave_at(root)
        if self._rules.assembles and not self._rules.ksp_is_subroutine and problem.linear.iterates:
            petsc_ksp.view_if_asked(snes.getKSP())
        return assembles
