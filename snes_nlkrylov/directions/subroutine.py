"""The direction from a `subroutine` method of the user's."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..problem.jacobian import Jacobian
from ..records import Pair, Plan, Point
from ..window import Window
from .krylov import EVENT

Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]


class UserSubroutine:
    def __init__(self, subroutine: Subroutine, jacobian: Jacobian) -> None:
        self._subroutine, self._jacobian = subroutine, jacobian

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair:
        direction, image = window.inbox.direction, window.inbox.image
        with EVENT:
            self._jacobian.affordable_products(1)
            direction.zeroEntries()
            self._subroutine(self._jacobian.operator, window.residual, direction)
            self._jacobian.multiply(direction, image)
        return Pair(direction, image, 1)
