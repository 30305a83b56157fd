"""The direction from a real KSPSolve on the application's KSP: Newton's step as it means it."""

from __future__ import annotations

from .._petsc.snes import count_linear_failure
from ..problem.problem import Problem
from ..records import Ending, Pair, Plan, Point, Stop
from ..window import Window
from .krylov import BROKEN, EVENT


class ApplicationKsp:
    def __init__(self, problem: Problem, is_subroutine: bool) -> None:
        """Unless it `is_subroutine`, it is a remedy, and its failure ends nothing."""
        self._problem, self._is_subroutine = problem, is_subroutine

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        problem, (direction, image) = self._problem, (window.inbox.direction, window.inbox.image)
        ksp = problem.snes.getKSP()
        problem.jacobian.affordable_products(1)
        with EVENT:
            # Its hooks may write to the right-hand side.
            problem.reduced(here.x, here.f).copy(image)
            direction.zeroEntries()
            ksp.solve(image, direction)
        problem.model.adopt(direction)
        reason = ksp.getConvergedReason()
        if reason in BROKEN:
            count_linear_failure(problem.snes)
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if reason >= 0:
            # The system that it solved may not be the matrix's, so its word is taken.
            return Pair(direction, here.g, ksp.getIterationNumber(), is_whole=True)
        if self._is_subroutine and count_linear_failure(problem.snes):
            raise Stop(Ending.KSP_FAILED)
        problem.model.multiply_once(direction, image)
        return Pair(direction, image, ksp.getIterationNumber(), is_whole=True)
