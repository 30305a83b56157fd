"""The linear model that steps are computed in: J·direction ≈ g, preconditioned from the right.

g is the residual f after up to three changes: the rows that a bound holds are zeroed, the part
outside the range of a singular J is removed, and under a scale each row is divided by its size. A
"frame" is one such map f ↦ g. It changes with the active set and the scale, and vectors of two
frames cannot be compared. Under a scale, directions are in units of the unknowns' sizes.
"""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.matrices import hermitian_flag
from .jacobian import Jacobian
from .residual import PLAIN_FRAME, Point
from .storage import ProblemStorage


class Model:
    """The Jacobian and the PC in the present frame, as the inner solves see them."""

    def __init__(self, storage: ProblemStorage, jacobian: Jacobian, has_pc: bool) -> None:
        self._space, self._points, self._pc = storage.space, storage.points, storage.preconditioner
        self._bounds, self._spare = storage.bounds, storage.spare
        self._scale = storage.scale if storage.scales_model else None
        self.jacobian, self.has_pc = jacobian, has_pc
        self._rows: PETSc.Vec | None = None
        self._range: PETSc.NullSpace | None = None
        self.frame = PLAIN_FRAME

    def choose_frame(self) -> None:
        """Take the frame from the present null spaces, active set and scale."""
        operator, scale = self.jacobian.operator, self._scale
        self._pc.null_space = operator.getNullSpace()
        self._range = (operator.getTransposeNullSpace() or None) if self._spare else None
        self._rows = scale.rows if scale else None
        self.frame = (
            int(bool(self._range)),
            self._bounds.version + 1 if self._bounds else 0,
            scale.version if scale else 0,
        )

    def hermitian_flag(self) -> bool | None:
        """What the Mat says of its symmetry. None if unknown, as it is once rows are weighted."""
        return hermitian_flag(self.jacobian.operator) if self._rows is None else None

    def precondition(self, g: PETSc.Vec, direction: PETSc.Vec) -> None:
        if self.has_pc:
            self._pc.apply(self.unweighted(g), direction)
            self.from_change_of_x(direction)
        else:
            g.copy(direction)

    def unweighted(self, g: PETSc.Vec) -> PETSc.Vec:
        """g in the units of f, until the next call."""
        if self._rows is None or self._spare is None:
            return g
        self._spare.pointwiseMult(g, self._rows)
        return self._spare

    def from_change_of_x(self, direction: PETSc.Vec) -> None:
        """Make a change of x a direction of the model, in place."""
        self.restrict(direction)
        if self._scale:
            direction.pointwiseDivide(direction, self._scale.sizes)

    def restrict(self, direction: PETSc.Vec) -> None:
        """Zero the components that a bound holds, in place."""
        if self._bounds:
            direction.pointwiseMult(direction, self._bounds.free)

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

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """The change in g along a direction. The caller must have asked `affordable_products`."""
        if self.frame == PLAIN_FRAME:
            self.jacobian.multiply(direction, image)
            return
        if self._scale and self._spare:
            self._spare.pointwiseMult(direction, self._scale.sizes)
            direction = self._spare
        self.jacobian.multiply(direction, image)
        self.weigh(image)

    def multiply_once(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """One product, with its own check of the limit on residual calls."""
        self.jacobian.affordable_products(1)
        self.multiply(direction, image)

    def weigh(self, f: PETSc.Vec) -> None:
        """Zero the held rows of a residual and divide the others by their sizes, in place."""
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
