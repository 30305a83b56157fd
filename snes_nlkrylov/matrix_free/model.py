"""The linear model that steps are computed in: J·direction ≈ g, preconditioned from the right.

g is the residual f after up to three changes: the rows that a bound holds are zeroed, the part
outside the range of a singular J is removed, and under a scale each row is divided by its size. A
"frame" is one such map f ↦ g. It changes with the active set and the scale, and vectors of two
frames cannot be compared. Under a scale, directions are in units of the unknowns' sizes.
"""

from __future__ import annotations

from petsc4py import PETSc

from ..krylov.operator import Operator
from .jacobian import Jacobian
from .residual import PLAIN_FRAME, Point
from .storage import ProblemStorage


class Model(Operator):
    """The Jacobian and the PC in the present frame, as the inner solves see them."""

    def __init__(self, storage: ProblemStorage, jacobian: Jacobian, has_pc: bool) -> None:
        apply_pc = storage.preconditioner.apply if has_pc else None
        super().__init__(storage.space, jacobian.multiply, apply_pc, storage.spare)
        self._points, self._bounds = storage.points, storage.bounds
        self._scale = storage.scale if storage.scales_model else None
        self.free = self._bounds.free if self._bounds else None
        self.columns = self._scale.sizes if self._scale else None
        self.jacobian, self.frame = jacobian, PLAIN_FRAME

    def choose_frame(self) -> None:
        """Take the frame from the present null spaces, active set and scale."""
        scale = self._scale
        self.take(self.jacobian.operator)
        self.rows = scale.rows if scale else None
        self.frame = (
            int(bool(self.outside_range and self._spare)),
            self._bounds.version + 1 if self._bounds else 0,
            scale.version if scale else 0,
        )

    def from_change_of_x(self, direction: PETSc.Vec) -> None:
        """Make a change of x a direction of the model, in place."""
        self.restrict(direction)
        if self._scale:
            direction.pointwiseDivide(direction, self._scale.sizes)

    def to_change_of_x(self, direction: PETSc.Vec) -> None:
        """Make a direction of the model a change of x, in place."""
        if self._scale:
            direction.pointwiseMult(direction, self._scale.sizes)

    def without_units(self, x: PETSc.Vec) -> PETSc.Vec:
        """x over the sizes of the unknowns, until the next call."""
        if not (self._scale and self._spare):
            return x
        self._spare.pointwiseDivide(x, self._scale.sizes)
        return self._spare

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """One product, with its own check of the limit on residual calls."""
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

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
        self.weighted(g if self._bounds else point.f, g)
        point.merit = self._space.norms(g)[0]
