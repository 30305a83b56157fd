"""The direction from an inner Krylov solve, which stands in for the application's KSP."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from .._petsc.ksp import is_monitored, record_solve
from ..inner.solver import InnerSolver
from ..problem.problem import Problem
from ..records import Ending, Pair, Plan, Point, Stop
from ..window import Window

EVENT = PETSc.Log.Event("NLKrylovInner")
Reason = PETSc.KSP.ConvergedReason
BROKEN = Reason.DIVERGED_NANORINF, Reason.DIVERGED_PCSETUP_FAILED


class Krylov:
    def __init__(self, inner: InnerSolver, problem: Problem) -> None:
        self._inner, self._problem, self._ksp = inner, problem, problem.snes.getKSP()
        self._watcher = self._ksp if is_monitored(self._ksp) else None
        #: The steps of a stock KSP, whose products pass us by.
        self.unseen_products = 0

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        jacobian, model = self._problem.jacobian, self._problem.model
        ksp, ours = self._inner.ksp, self._inner.krylov
        direction, image = window.inbox.direction, window.inbox.image
        task = self._inner.with_options(plan.task)
        if task.pads:
            task = replace(task, steps=task.steps + window.capacity - window.size)
        with EVENT:
            if ours:
                budget = jacobian.affordable_products(task.steps + window.capacity)
                ours.prepare(model, task, budget, self._watcher)
                ksp.setTolerances(rtol=task.rtol, max_it=task.steps)
            else:
                # Some stock methods take two products a step, and v̂ takes one more.
                steps = max(1, jacobian.affordable_products(2 * task.steps + 1) // 2)
                ksp.setTolerances(rtol=task.rtol, max_it=steps)
                ksp.setOperators(*ksp.getOperators())
            ksp.solve(window.residual, direction)
            reason, steps = ksp.getConvergedReason(), ksp.getIterationNumber()
            if reason in BROKEN:
                raise Stop(Ending.PRODUCT_NOT_FINITE)
            if not ours:
                self.unseen_products += steps
                model.adopt(direction)
                model.multiply_once(direction, image)
        # Stopping early is our plan, and no failure.
        reason = reason if reason > 0 and self._problem.linear.iterates else Reason.CONVERGED_ITS
        record_solve(self._ksp, steps, ksp.getResidualNorm(), reason)
        return Pair(direction, image, steps, is_short=bool(ours and ours.symmetry.short))
