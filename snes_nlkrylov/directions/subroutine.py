"""The direction from a `subroutine` method of the user's."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from .._petsc.ksp import record_solve
from ..problem.problem import Problem
from ..records import Pair, Plan, Point
from ..window import Window
from .krylov import EVENT, Reason

Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]


class UserSubroutine:
    def __init__(self, subroutine: Subroutine, problem: Problem) -> None:
        self._subroutine, self._problem = subroutine, problem

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        direction, image = window.inbox.direction, window.inbox.image
        with EVENT:
            self._problem.jacobian.affordable_products(1)
            direction.zeroEntries()
            self._subroutine(self._problem.linearisation.operator, window.residual, direction)
            self._problem.model.adopt(direction)
            self._problem.model.multiply_once(direction, image)
        record_solve(self._problem.snes.getKSP(), 1, 0.0, Reason.CONVERGED_ITS)
        return Pair(direction, image, 1)
