"""The paper's subroutine SR, and the step that follows from it: steps 2 to 4 in `paper.py`."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..._petsc.ksp import record_solve, show_step
from ...linear.cycle import Cycle
from ...linear.system import INNER_SOLVE
from ...linear.window import Window
from ...records import Ending, Pair, Step, Stop, Task
from ..problem.points import PLAIN_FRAME, Frame, Point
from ..problem.problem import Problem
from .inner import InnerSolver

#: The user's SR. It is given the Jacobian and a residual, and fills the direction.
Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]

Reason = PETSc.KSP.ConvergedReason
_BROKEN = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


class WindowStepper:
    """Adds a direction to the window, and takes the step that minimises the linear residual.

    The direction comes from our own Krylov cycle, from a stock KSP, or from the user's subroutine.
    """

    def __init__(
        self,
        problem: Problem,
        window: Window,
        inner: InnerSolver,
        cycle: Cycle | None,
        subroutine: Subroutine | None,
    ) -> None:
        self._problem, self._window, self._inner = problem, window, inner
        self._cycle, self._subroutine = cycle, subroutine
        #: The weighting of the residual under which the window's images were made.
        self._frame: Frame | None = PLAIN_FRAME

    def begin_step(self, here: Point) -> None:
        """Start with a zero step, whose linear residual is g."""
        if here.frame != self._frame:
            self._window.restart("new frame")
        self._frame = here.frame
        self._window.begin_solve(here.g, here.merit, self._problem.jacobian.exact_at is here)

    def refresh(self, count: int) -> None:
        """Give so many of the newest directions their images under the present Jacobian."""
        model = self._problem.model
        self._frame = model.frame
        self._window.refresh(model.restrict, model.multiply_once, count)

    def extend_step(self, here: Point, task: Task) -> Step:
        """Run the subroutine on the linear residual, and improve the step with its direction."""
        with INNER_SOLVE:
            if self._subroutine:
                pair = self._by_user(self._subroutine)
            elif self._cycle:
                pair = self._by_cycle(self._cycle, self._inner.with_options(task))
            else:
                pair = self._by_stock_ksp(self._inner.with_options(task))
        self._problem.counts.inner_steps += pair.inner_steps
        self._window.append(pair)  # Orthogonalise against V, and keep at most k pairs.
        return self._window.minimise(here.merit)  # With y = Vᴴr, add Py to the step.

    def _by_cycle(self, cycle: Cycle, task: Task) -> Pair:
        """Run our own inner solve. The application's KSP shows it in its monitors and counts."""
        problem, window = self._problem, self._window
        budget = problem.jacobian.affordable_products(task.steps + window.capacity)
        watchers = [ksp for ksp in (self._inner.watcher, problem.watcher) if ksp]

        def show(step: int, norm: float) -> None:
            for watcher in watchers:
                show_step(watcher, step, norm)

        pair = cycle.run(problem.model, task, budget, show if watchers else None)
        self._inner.view_if_asked()
        # An inner solve is meant to stop after its steps, so the KSP must not report a failure.
        has_converged = problem.facts.iterates and cycle.norm <= task.rtol * window.residual_norm
        reason = Reason.CONVERGED_RTOL if has_converged else Reason.CONVERGED_ITS
        record_solve(problem.ksp, pair.inner_steps, cycle.norm, reason)
        return pair

    def _by_stock_ksp(self, task: Task) -> Pair:
        problem, ksp, direction = self._problem, self._inner.ksp, self._window.inbox.direction
        # Some stock methods take two products a step, and v̂ takes one more.
        steps = max(1, problem.jacobian.affordable_products(2 * task.steps + 1) // 2)
        ksp.setTolerances(rtol=task.rtol, max_it=steps)
        ksp.setOperators(*ksp.getOperators())
        problem.timed(ksp.solve)(self._window.residual, direction)
        reason, steps = ksp.getConvergedReason(), ksp.getIterationNumber()
        if reason in _BROKEN:
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        problem.counts.products += steps
        reason = reason if reason > 0 and problem.facts.iterates else Reason.CONVERGED_ITS
        record_solve(problem.ksp, steps, ksp.getResidualNorm(), reason)
        return self._with_image(steps)

    def _by_user(self, subroutine: Subroutine) -> Pair:
        problem, direction = self._problem, self._window.inbox.direction
        problem.jacobian.affordable_products(1)
        direction.zeroEntries()
        problem.timed(subroutine)(problem.operator, self._window.residual, direction)
        record_solve(problem.ksp, 1, self._window.residual_norm, Reason.CONVERGED_ITS)
        return self._with_image(1)

    def _with_image(self, steps: int) -> Pair:
        """Complete the pair of a direction that another's solver has given, by one product."""
        model, (direction, image, _, _) = self._problem.model, self._window.inbox
        model.from_change_of_x(direction)
        model.multiply_once(direction, image)
        return Pair(direction, image, steps)
