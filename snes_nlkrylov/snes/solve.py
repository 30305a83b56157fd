"""One solve: puts the loop's parts together, runs it, and leaves the SNES in order."""

from __future__ import annotations

from dataclasses import dataclass

from .._petsc.snes import set_reason
from ..directions.directions import Directions
from ..directions.krylov import Krylov
from ..directions.recycled import Recycled
from ..directions.subroutine import Subroutine, UserSubroutine
from ..inner.solver import InnerSolver
from ..loop import iterate
from ..policy.policy import Policy
from ..policy.rules import Rules
from ..problem.problem import Problem
from ..records import Ending, Stop, WindowUse
from ..search import floor
from ..search.application import ApplicationSearch
from ..search.searches import Searches
from .choices import Choices
from .endings import MEANINGS
from .monitor import Monitor
from .presets import PRESETS
from .protocol import SnesReport, runs_tests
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


class Solve:
    def __init__(
        self,
        problem: Problem,
        work: Workspace,
        inner: InnerSolver,
        subroutine: Subroutine | None,
        choices: Choices,
    ) -> None:
        self._problem, self._work, snes = problem, work, problem.snes
        settings, preset = work.needs.settings, PRESETS[work.needs.settings.preset]
        self._rules = self._read_rules(choices)
        self._stol = snes.getTolerances()[2]
        inner.begin(work.krylov, preset.adapts and work.needs.method.use is not WindowUse.AUGMENT)
        work.window.begin(keep=work.window_reuse.pays)
        self._policy = Policy(self._rules, inherits_window=work.window_reuse.pays)
        self._krylov = Krylov(inner, problem)
        self._directions = Directions(
            UserSubroutine(subroutine, problem.jacobian) if subroutine else self._krylov,
            Recycled(work.past, problem) if work.past else None,
        )
        line = ApplicationSearch if choices.searches(snes) else preset.search
        self._searches = Searches(problem, line(problem), work.krylov, self._stol)
        sink = settings.monitor
        monitor = Monitor(problem, work.window, work.krylov, sink) if sink else None
        self._report = SnesReport(problem, monitor)

    def _read_rules(self, choices: Choices) -> Rules:
        problem, needs, krylov = self._problem, self._work.needs, self._work.krylov
        snes, settings, adapts = problem.snes, needs.settings, PRESETS[needs.settings.preset].adapts
        return Rules(
            needs.method,
            settings.m,
            settings.k,
            adapts,
            update="nonlinear" if problem.has_hooks else settings.update,
            theta=settings.theta,
            assembles=problem.jacobian.assembles,
            may_lag=not choices.lags(snes),
            tests=runs_tests(snes),
            may_leave_line=adapts and runs_tests(snes) and not choices.searches(snes),
            has_basis=krylov is not None and krylov.capacity > 1,
            # Under a preconditioner M the shift would be by M, which for a good M only damps.
            can_shift=krylov is not None and not needs.preconditioned,
            recycles=settings.recycle,
            every_step_needs_jacobian=bool(settings.monitor) or choices.searches(snes),
        )

    @property
    def statistics(self) -> Statistics:
        jacobian, restarts = self._problem.jacobian, self._work.window.restarts
        products = jacobian.products + self._krylov.products
        return Statistics(self._directions.inner_steps, products, jacobian.assemblies, restarts)

    def run(self) -> Ending | None:
        """Iterate until the SNES has a reason. Returns the ending, if it was our own decision."""
        problem, work, ending, converged = self._problem, self._work, None, False
        try:
            parts = work.window, self._directions, self._searches, self._report
            iterate(problem, self._policy, *parts)
        except Stop as stop:
            self._report.abandon_iteration()
            ending = self._refine(stop.ending)
            set_reason(problem.snes, MEANINGS[ending][0])
        finally:
            root = problem.leave(self._policy.final_origin)
            converged = problem.snes.getConvergedReason() > 0
            if work.past:
                steps = self._directions.inner_steps
                work.window_reuse.observe_solve(converged, steps / work.window.capacity)
        if converged:
            problem.residual.settle(root, work.space.scratch)
            problem.show(root)
            if work.past:
                work.past.note_root(root.x)
        return ending

    def _refine(self, ending: Ending) -> Ending:
        """Look into what the loop could not tell."""
        if ending is Ending.PRODUCT_NOT_FINITE:
            return self._krylov.why_not_finite()
        if ending in (Ending.CREEPING, Ending.STAGNATION):
            try:
                if floor.residual_is_rounding(self._problem, self._problem.points.here):
                    ending = Ending.ROUNDING_FLOOR
            except Stop as stop:
                return stop.ending
        if ending is Ending.ROUNDING_FLOOR and not self._rules.tests:
            return Ending.NOTHING_TO_SMOOTH
        if ending is Ending.ROUNDING_FLOOR and self._stol <= 0:
            return Ending.BELOW_ROUNDING
        return ending
