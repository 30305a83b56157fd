"""The linear model that steps are computed in: J·direction ≈ g, preconditioned from the right.

g is f without the rows that a bound holds, within the range of J, and with each row divided by its
size. Each such map f ↦ g is a frame, and vectors of two frames do not compare. Under a scale,
directions are in units of the unknowns' sizes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..constants import BALANCED
from ..records import PLAIN_FRAME, Point
from .jacobian import Jacobian
from .parts import Parts

Operator = Callable[[PETSc.Vec, PETSc.Vec], None]


class Model:
    def __init__(self, parts: Parts, jacobian: Jacobian, has_pc: bool) -> None:
        self._space, self._points, self._pc = parts.space, parts.points, parts.preconditioner
        self._bounds, self._spare, self._weights = parts.bounds, parts.spare, parts.weights
        self._scale = parts.scale if parts.scales_model else None
        self.jacobian, self.has_pc = jacobian, has_pc
        self._rows: PETSc.Vec | None = None
        self._range: PETSc.NullSpace | None = None
        self.frame = PLAIN_FRAME

    def choose_frame(self, equilibrates: bool = False) -> None:
        """Follow the active set and the scale, and on request the sizes of the matrix's rows."""
        operator, weights, scale = self.jacobian.operator, self._weights, self._scale
        self._pc.null_space = operator.getNullSpace()
        # One that a callback attaches is removed with the PC, for which there is then room.
        self.has_pc |= equilibrates and bool(self._pc.null_space)
        self._range = (operator.getTransposeNullSpace() or None) if self._spare else None
        # Weights would change what is outside the range of J. With no PC they would be one.
        is_free = equilibrates and self.has_pc and not (self._range or self._pc.null_space)
        weighs = is_free and weights and weights.are_needed
        self._rows = scale.rows if scale else weights.sizes if weights and weighs else None
        self.frame = (
            weights.version if weights and weighs else -bool(self._range),
            self._bounds.version + 1 if self._bounds else 0,
            scale.version if scale else 0,
        )

    @property
    def keeps_symmetry(self) -> bool:
        return self._rows is None

    @property
    def is_weighted(self) -> bool:
        return self._rows is not None and self._scale is None

    @property
    def imbalance(self) -> float:
        """How far the sizes of the matrix's rows are from one unit, or 1 if that is not known."""
        spread = self._weights.spread if self._weights else math.inf
        return max(spread / BALANCED, 1.0) if spread < math.inf else 1.0

    @property
    def blindness(self) -> float:
        """How far large rows of g may make a gain look better than it is."""
        if self._rows is not None:
            return 1.0
        return max(self._weights.spread / BALANCED, 1.0) if self._weights else math.inf

    @property
    def right_preconditioner(self) -> Operator | None:
        if not self.has_pc:
            return None
        return self._pc.apply if self.frame == PLAIN_FRAME else self.precondition

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None:
        if self.has_pc:
            self._pc.apply(self.unweighted(g), direction)
            self.adopt(direction)
        else:
            g.copy(direction)

    def unweighted(self, g: PETSc.Vec) -> PETSc.Vec:
        """g in the units of f, until the next call."""
        if self._rows is None or self._spare is None:
            return g
        self._spare.pointwiseMult(g, self._rows)
        return self._spare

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
    def product(self) -> Operator:
        """`multiply` for the present frame, by the shortest way."""
        return self.jacobian.multiply if self.frame == PLAIN_FRAME else self.multiply

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """The change in g along a direction. The caller sees to the budget."""
        if self._scale and self._spare:
            self._spare.pointwiseMult(direction, self._scale.sizes)
            direction = self._spare
        self.jacobian.multiply(direction, image)
        self.weigh(image)

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

    def weigh(self, f: PETSc.Vec) -> None:
        """Make a residual, or a change of one, its g."""
        self.restrict(f)
        if self._rows is not None:
            f.pointwiseDivide(f, self._rows)

    def express(self, point: Point) -> None:
        """Bring a point's g and merit into the present frame.

        Rows that a bound holds at the point itself are left out too.
        """
        if point.frame == self.frame:
            return
        point.g, point.merit, point.frame = point.f, point.norm, self.frame
        if self.frame == PLAIN_FRAME:
            return
        point.g = g = self._points.weighted(point)
        if self._bounds:
            self._bounds.reduce(point.x, point.f, g)
        else:
            point.f.copy(g)
        if self._range:
            self._range.remove(g)
        self.weigh(g)
        point.merit = self._space.norms(g)[0]
