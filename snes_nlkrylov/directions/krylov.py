"""The direction from an inner Krylov solve."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from .._petsc.solvers import clear_failure, pc_failed_here, set_up_ksp
from ..inner.solver import InnerSolver
from ..problem.problem import Problem
from ..records import Ending, Pair, Plan, Point, Stop
from ..window import Window

EVENT = PETSc.Log.Event("NLKrylovInner")
_Reason = PETSc.KSP.ConvergedReason


class Krylov:
    def __init__(self, inner: InnerSolver, problem: Problem) -> None:
        self._inner, self._jacobian, self._space = inner, problem.jacobian, problem.space
        self._version = 0
        self.products = 0

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        jacobian, ksp, ours = self._jacobian, self._inner.ksp, self._inner.krylov
        direction, image = window.inbox.direction, window.inbox.image
        if self._version != jacobian.version:
            self._set_up()
        padding = window.capacity - window.size if plan.task.pads else 0
        task = self._inner.with_options(replace(plan.task, steps=plan.task.steps + padding))
        with EVENT:
            steps = task.steps
            if ours:
                ours.symmetry.confirm(window.last_reduction)
                ours.prepare(task, jacobian.affordable_products(ours.capacity))
            else:
                # Some stock methods take two products a step, and v̂ takes one more.
                steps = max(1, jacobian.affordable_products(2 * steps + 1) // 2)
            ksp.setTolerances(rtol=task.rtol, max_it=steps)
            ksp.solve(window.residual, direction)
            failures = _Reason.DIVERGED_NANORINF, _Reason.DIVERGED_PCSETUP_FAILED
            if ksp.getConvergedReason() in failures:
                raise Stop(Ending.PRODUCT_NOT_FINITE)
            steps = ksp.getIterationNumber()
            self.products += ours.products if ours else steps
            if not ours:
                jacobian.multiply(direction, image)
        return Pair(direction, image, steps)

    def _set_up(self) -> None:
        ksp, self._version = self._inner.ksp, self._jacobian.version
        ksp.setOperators(self._jacobian.operator, self._jacobian.matrix)
        failed = not set_up_ksp(ksp)
        if ksp.getPC().getType() != "none" and self._space.anywhere(failed):
            raise Stop(Ending.PRECONDITIONER_FAILED)

    def why_not_finite(self) -> Ending:
        """A failed factorisation shows by giving Inf. Leaves the PC fit for the next solve."""
        pc = self._inner.ksp.getPC()
        if not self._space.anywhere(pc_failed_here(pc)):
            return Ending.PRODUCT_NOT_FINITE
        clear_failure(pc)
        return Ending.PRECONDITIONER_FAILED
