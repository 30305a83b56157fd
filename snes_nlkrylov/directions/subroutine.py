"""The paper's subroutine SR, and one pass of its template: a new direction, then the best step."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..inner.solver import InnerSolver
from ..problem.problem import Problem
from ..records import Ending, Pair, Point, Step, Stop, Task
from ..window import Window

Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]

EVENT = PETSc.Log.Event("NLKrylovInner")
Reason = PETSc.KSP.ConvergedReason
_BROKEN = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


class Template:
    def __init__(
        self, problem: Problem, window: Window, inner: InnerSolver, subroutine: Subroutine | None
    ) -> None:
        self._problem, self._window, self._inner = problem, window, inner
        self._subroutine = subroutine

    def cycle(self, here: Point, task: Task) -> Step:
        """Add to the step that the window has begun."""
        with EVENT:
            pair = self._by_user(self._subroutine) if self._subroutine else self._by_ksp(task)
        self._problem.counts.inner_steps += pair.inner_steps
        self._window.append(pair)  # orthogonalise against V, and truncate to k
        return self._window.minimise(here)  # y = Vᴴr, and d = Py

    def _by_user(self, subroutine: Subroutine) -> Pair:
        problem, (direction, image, _, _) = self._problem, self._window.inbox
        problem.jacobian.affordable_products(1)
        direction.zeroEntries()
        problem.timed(subroutine)(problem.operator, self._window.residual, direction)
        problem.model.adopt(direction)
        problem.model.multiply_once(direction, image)
        problem.record_solve(1, self._window.residual_norm, Reason.CONVERGED_ITS)
        return Pair(direction, image, 1)

    def _by_ksp(self, task: Task) -> Pair:
        """The inner KSP stands in for the application's."""
        problem, window, task = self._problem, self._window, self._inner.with_options(task)
        ksp, ours, (direction, image, _, _) = self._inner.ksp, self._inner.krylov, window.inbox
        if ours:
            budget = problem.jacobian.affordable_products(task.steps + window.capacity)
            ours.prepare(problem.model, task, budget, problem.watcher)
            ksp.setTolerances(rtol=task.rtol, max_it=task.steps)
            ksp.solve(window.residual, direction)
        else:
            # Some stock methods take two products a step, and v̂ takes one more.
            steps = max(1, problem.jacobian.affordable_products(2 * task.steps + 1) // 2)
            ksp.setTolerances(rtol=task.rtol, max_it=steps)
            ksp.setOperators(*ksp.getOperators())
            problem.timed(ksp.solve)(window.residual, direction)
        reason, steps = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason in _BROKEN:
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if not ours:
            problem.counts.products += steps
            problem.model.adopt(direction)
            problem.model.multiply_once(direction, image)
        # Stopping early is our plan, and no failure.
        reason = reason if reason > 0 and problem.facts.iterates else Reason.CONVERGED_ITS
        problem.record_solve(steps, ksp.getResidualNorm(), reason)
        return Pair(direction, image, steps, is_short=bool(ours and ours.symmetry.short))
