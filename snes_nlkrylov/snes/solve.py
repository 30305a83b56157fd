"""One solve: puts a strategy's tools together, runs it, and leaves the SNES in order."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._petsc import ksp as petsc_ksp
from .._petsc.snes import clear_failures, set_reason, time_step
from ..directions.subroutine import Subroutine, Template
from ..inner.solver import InnerSolver
from ..problem.problem import Problem
from ..records import Ending, Iterate, Point, Stop, Stopping, Verdict, WindowUse
from ..strategies.matrix_free import MatrixFree
from ..strategies.paper import paper
from ..strategies.safeguard import Safeguard, follow
from ..strategies.tools import Pricing, Tools
from .choices import Choices, max_it_is_chosen
from .endings import MEANINGS
from .monitor import Monitor
from .report import SnesReport
from .workspace import Workspace

#: PETSc's own, for a KSP that has none or whose last was a forcing term.
DEFAULT_LINEAR_RTOL = 1e-5


@dataclass(frozen=True)
class Statistics:
    """The work of the last solve. Residual calls are counted by the SNES."""

    inner_steps: int = 0
    #: Jacobian products. A step of a KSP that is not ours counts as one.
    products: int = 0
    #: Calls of the application's Jacobian callback.
    jacobians: int = 0
    restarts: int = 0
    #: Set-ups of the preconditioner, and steps on a matrix from an earlier point.
    set_ups: int = 0
    secant_steps: int = 0


class Solve:
    def __init__(
        self,
        problem: Problem,
        work: Workspace,
        inner: InnerSolver,
        subroutine: Subroutine | None,
        choices: Choices,
        pricing: Pricing,
    ) -> None:
        self._problem, self._work, self._choices, self._pricing = problem, work, choices, pricing
        needs, sink = work.needs, work.needs.settings.monitor
        allows_cg = needs.settings.preset == "default" and needs.method.use is not WindowUse.AUGMENT
        inner.begin(work.krylov, allows_cg)
        self._template = Template(problem, work.window, inner, subroutine)
        self._monitor = Monitor(problem, work.window, work.krylov, sink) if sink else None
        self._report = SnesReport(problem, work.last_x, self._monitor, "bounds monitor" in choices)
        self._time_step = time_step(problem.snes)
        work.window.restarts = 0
        self.counts = problem.counts

    @property
    def statistics(self) -> Statistics:
        counts, restarts = self._problem.counts, self._work.window.restarts
        return Statistics(
            counts.inner_steps,
            counts.products,
            counts.jacobians,
            restarts,
            counts.set_ups,
            counts.secant_steps,
        )

    def run(self) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision."""
        problem, work, converged = self._problem, self._work, False
        try:
            ending = self._iterate()
            converged = problem.snes.getConvergedReason() > 0
            self._finish(converged)
        except BaseException:
            work.space.unlock()
            problem.residual.shown = None
            raise
        finally:
            problem.leave()
            self._report.close()
            problem.jacobian.stretch(1.0)
            problem.preconditioner.end(problem.jacobian.matrix, converged)
            work.release()
        return ending

    def _iterate(self) -> Ending | None:
        problem, snes, matrix = self._problem, self._problem.snes, self._problem.jacobian.matrix
        clear_failures(snes)
        is_untouched, state = problem.preconditioner.is_untouched_here(matrix), matrix.stateGet()
        try:
            start = problem.start()
            flags = problem.space.each_anywhere(not is_untouched, matrix.stateGet() != state)
            tools = self._tools(start, *flags)
            if not self._report(Iterate(start, 0.0)):
                self._run_strategy(tools, start)
        except Verdict:
            pass
        except Stop as stop:
            ending = self._refine(stop.ending)
            set_reason(snes, MEANINGS[ending][0])
            return ending
        return None

    def _run_strategy(self, tools: Tools, start: Point) -> None:
        needs, facts = self._work.needs, self._problem.facts
        if facts.has_own_test:
            start = self._problem.after_edits(start)
        if not start.norm and not facts.has_hooks:
            # Empty steps serve -snes_force_iteration, and a smoother.
            follow(self._report, iter(lambda: Iterate(start, 0.0), None))
        elif needs.settings.preset == "paper" and not needs.newton_cause:
            follow(self._report, paper(tools, start))
        elif not (facts.tests or needs.newton_cause):
            if not follow(self._report, MatrixFree(tools)(start)):
                raise Stop(Ending.NO_DESCENT)
        else:
            Safeguard(tools, self._report, takes_shortcuts=not needs.newton_cause).solve(start)

    def _tools(self, start: Point, is_touched: bool, residual_refills: bool) -> Tools:
        problem, work, memory = self._problem, self._work, self._work.memory
        needs, settings, facts = work.needs, work.needs.settings, problem.facts
        went_on = bool(self._time_step) or memory.goes_on_from(start)
        self._inherit(start, is_touched, went_on)
        memory.residual_refills |= residual_refills
        is_plain = not (facts.has_hooks or facts.bounded or settings.scale is not None)
        return Tools(
            problem,
            self._stopping(start),
            needs.method,
            needs.m,
            # A linear update has no true residual to show to a hook.
            settings.update if is_plain else "nonlinear",
            settings.theta,
            work.window,
            self._template,
            work.krylov,
            work.linear,
            memory.account,
            self._pricing,
            memory.past if went_on or not work.linear else None,
            self._monitor,
            went_on,
            settings.final_jacobian,
            memory.residual_refills,
        )

    def _inherit(self, start: Point, is_touched: bool, went_on: bool) -> None:
        """Keep what the last solve has left, as far as it is of use."""
        work, memory, recycle = self._work, self._work.memory, self._work.needs.settings.recycle
        if not (recycle or (recycle is None and went_on and work.linear)):
            memory.forget()
            if work.linear:
                work.linear.forget()
        if not (memory.window_pays or (work.linear and work.linear.last_steps)):
            work.window.size = 0
        if is_touched and not memory.account.lack_of_pc:
            memory.account.lose("the matrix changed")
        shorter, longer = sorted((self._time_step, memory.time_step))
        memory.account.estimate.begin_solve(start.norm, 1 - shorter / longer if longer else 0.0)
        memory.time_step = self._time_step

    def _stopping(self, start: Point) -> Stopping:
        snes, facts = self._problem.snes, self._problem.facts
        rtol, atol, stol, max_it = snes.getTolerances()
        has_rtol = facts.iterates and not snes.getUseEW()
        linear_rtol = self._problem.ksp.getTolerances()[0] if has_rtol else DEFAULT_LINEAR_RTOL
        has_stol = self._choices.has_stol(stol)
        return Stopping(
            start.norm,
            max(atol, rtol * start.norm),
            stol,
            has_stol,
            has_stol or facts.has_own_test or bool(self._time_step),
            max_it,
            max_it_is_chosen(max_it),
            min(max(linear_rtol, 1e-13), 0.5),
        )

    def _refine(self, ending: Ending) -> Ending:
        problem = self._problem
        if ending is Ending.PRODUCT_NOT_FINITE and problem.preconditioner.get_over_failure():
            return Ending.PRECONDITIONER_FAILED
        if ending is Ending.ROUNDING_FLOOR and not problem.facts.tests:
            return Ending.NOTHING_TO_SMOOTH
        if ending is Ending.ROUNDING_FLOOR and problem.snes.getTolerances()[2] <= 0:
            return Ending.BELOW_ROUNDING
        return ending

    def _finish(self, converged: bool) -> None:
        problem, work, memory = self._problem, self._work, self._work.memory
        start, root, residual = problem.points.start, problem.points.here, problem.residual
        if not (converged and start and root and math.isfinite(root.norm)):
            memory.window_pays = False
            if memory.past:
                memory.past.forget()
            return
        if residual.last_called is not root:
            # What the application's test has written into x stands.
            is_edited = residual.shown is root and not residual.x.equal(root.x)
            if is_edited:
                residual.evaluate()
            else:
                residual.settle(root)
            residual.shown = root
        memory.note_root(start, root)
        if root is not start:
            if problem.bounds and work.linear and not self.counts.used_newton:
                problem.preconditioner.hand_over(*problem.solver_matrices())
            steps = problem.counts.inner_steps / work.window.capacity
            memory.window_pays = not work.linear and steps >= (0.25 if memory.window_pays else 7)
            if problem.facts.assembles and problem.facts.iterates and not self.counts.used_newton:
                petsc_ksp.view_if_asked(problem.ksp)
