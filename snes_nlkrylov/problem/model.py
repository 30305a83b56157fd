"""The linear model that steps are computed in, and the norm that they are judged by.

‖f‖ is blind to rows in small units, and a good step often raises it. So where it can, the solver
works with g = M⁻¹f and M⁻¹J, which scaling the rows does not change. Otherwise g is f, and M acts
from the right. Bounds take the active set out of both, and a scale makes both free of units.

Each choice of the map f ↦ g is a frame. Vectors of two frames do not compare.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

from ..records import PLAIN_FRAME, Ending, Factors, PcKind, Point, Stop
from .jacobian import Jacobian
from .linear import LinearSolver
from .parts import Parts


class Model:
    def __init__(self, parts: Parts, jacobian: Jacobian, linear: LinearSolver) -> None:
        self._space, self._points, self._pc = parts.space, parts.points, parts.preconditioner
        self._bounds, self._spare = parts.bounds, parts.spare
        self._scale = parts.scale if parts.scales_model else None
        self.jacobian, self._linear = jacobian, linear
        self.has_pc = linear.pc is not PcKind.NONE or linear.has_null_space
        self.is_left = False
        self.frame = PLAIN_FRAME

    def choose_frame(self, weighted: bool, set_is_moving: bool) -> None:
        # A weak PC on rows in one unit changes little, and from the right it allows CG.
        # And a frame that will not outlast the step is not worth two applications of any PC.
        pointless = self._pc.diagonal.is_balanced and (
            self._linear.pc is PcKind.CHEAP or set_is_moving
        )
        self.is_left = weighted and not pointless
        self.frame = (
            self._pc.version if self.is_left else 0,
            self._bounds.version + 1 if self._bounds else 0,
            self._scale.version if self._scale else 0,
        )

    @property
    def factors(self) -> Factors:
        return self._pc.factors

    @property
    def keeps_symmetry(self) -> bool:
        return not (self.is_left or self._scale)

    @property
    def preconditions(self) -> bool:
        """Whether there is a preconditioner on the right."""
        return self.has_pc and not self.is_left

    @property
    def right_preconditioner(self) -> Callable[[PETSc.Vec, PETSc.Vec], None] | None:
        if not self.preconditions:
            return None
        return self._pc.apply if self.frame == PLAIN_FRAME else self._precondition

    def _precondition(self, q: PETSc.Vec, z: PETSc.Vec) -> None:
        """From a vector like g to a direction."""
        if self._scale and self._spare:
            self._spare.pointwiseMult(q, self._scale.rows)
            q = self._spare
        self._pc.apply(q, z)
        self.adopt(z)

    def adopt(self, direction: PETSc.Vec) -> None:
        """Make a change of x a direction of the model, in place."""
        self.restrict(direction)
        if self._scale:
            direction.pointwiseDivide(direction, self._scale.sizes)

    def restrict(self, direction: PETSc.Vec) -> None:
        if self._bounds:
            direction.pointwiseMult(direction, self._bounds.free)

    def to_change_of_x(self, direction: PETSc.Vec) -> None:
        if self._scale:
            direction.pointwiseMult(direction, self._scale.sizes)

    def without_units(self, x: PETSc.Vec) -> PETSc.Vec:
        """x over the sizes of the unknowns, until the next call."""
        if not (self._scale and self._spare):
            return x
        self._spare.pointwiseDivide(x, self._scale.sizes)
        return self._spare

    @property
    def product(self) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        """`multiply` for the present frame, with no detour where that is plain."""
        return self.jacobian.multiply if self.frame == PLAIN_FRAME else self.multiply

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """The change in g along a direction. The caller sees to the budget."""
        if self._scale and self._spare:
            self._spare.pointwiseMult(direction, self._scale.sizes)
            direction = self._spare
        product = self._points.blank_weighted() if self.is_left else image
        self.jacobian.multiply(direction, product)
        self.restrict(product)
        if self.is_left:
            self._pc.apply(product, image)
            self.adopt(image)
        elif self._scale:
            image.pointwiseDivide(image, self._scale.rows)

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

    def weigh(self, f: PETSc.Vec, x: PETSc.Vec | None = None) -> PETSc.Vec:
        """The g of a residual, without the rows that a bound holds here or at x.

        It lasts until the next call, product or move.
        """
        if self.frame == PLAIN_FRAME:
            return f
        g = self._points.blank_weighted()
        if self._bounds and self._spare:
            if x:
                self._bounds.reduce(x, f, self._spare)
            self._spare.pointwiseMult(self._spare if x else f, self._bounds.free)
            f = self._spare
        if self.is_left:
            self._pc.solve(f, g)
            self.adopt(g)
        elif self._scale:
            g.pointwiseDivide(f, self._scale.rows)
        else:
            f.copy(g)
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
        return replace(point, g=g, merit=merit, frame=self.frame, is_weighted=self.is_left)
