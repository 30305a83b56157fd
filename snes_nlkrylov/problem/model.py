"""The linear model that steps are computed in, and the norm that they are judged by.

‖f‖ is blind to rows in small units, and a good step often raises it. So where it can, the solver
works with g = M⁻¹f and M⁻¹J, which scaling the rows does not change. Otherwise g is f, and M acts
from the right. Each choice of the map f ↦ g is a frame; vectors of two frames do not compare.
"""

from __future__ import annotations

import math
from dataclasses import replace

from petsc4py import PETSc

from ..records import PLAIN_FRAME, Ending, Factors, PcKind, Point, Stop
from ..vectors.space import Space
from .jacobian import Jacobian
from .linear import LinearSolver
from .points import Points
from .preconditioner import Preconditioner


class Model:
    def __init__(
        self,
        space: Space,
        points: Points,
        jacobian: Jacobian,
        preconditioner: Preconditioner,
        linear: LinearSolver,
    ) -> None:
        self._space, self._points, self._linear = space, points, linear
        self.jacobian, self._pc = jacobian, preconditioner
        self._is_left = False
        self.frame = PLAIN_FRAME

    def choose_frame(self, weighted: bool) -> None:
        # A weak PC on rows in one unit changes little, and from the right it allows CG.
        pointless = self._linear.pc is PcKind.CHEAP and self._pc.rows_are_balanced
        self._is_left = weighted and not pointless
        self.frame = self._pc.version if self._is_left else PLAIN_FRAME

    @property
    def factors(self) -> Factors:
        return self._pc.factors

    @property
    def is_weighted(self) -> bool:
        return self.frame != PLAIN_FRAME

    @property
    def preconditions(self) -> bool:
        """Whether `precondition` is other than the identity."""
        needed = self._linear.pc is not PcKind.NONE or self._linear.has_null_space
        return needed and not self._is_left

    def precondition(self, q: PETSc.Vec, z: PETSc.Vec) -> None:
        """From a vector like g to a direction."""
        self._pc.apply(q, z)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """The change in g along a direction. The caller sees to the budget."""
        if self._is_left:
            self.jacobian.multiply(direction, self._points.product)
            self._pc.apply(self._points.product, image)
        else:
            self.jacobian.multiply(direction, image)

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

    def weigh(self, f: PETSc.Vec) -> PETSc.Vec:
        """The g of a residual. It lasts until the next call or move."""
        if not self._is_left:
            return f
        g = self._points.blank_weighted()
        self._pc.solve(f, g)
        return g

    def express(self, point: Point) -> Point:
        """The same point in the present frame."""
        if point.frame == self.frame:
            return point
        g = self.weigh(point.f)
        merit = point.norm if g is point.f else self._space.norms(g)[0]
        if not math.isfinite(merit):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if point.norm and not merit:
            raise Stop(Ending.INNER_STAGNATION)
        return replace(point, g=g, merit=merit, frame=self.frame)
