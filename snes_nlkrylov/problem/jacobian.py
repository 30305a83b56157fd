"""The application's Jacobian, or differences where it has none."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.matrices import MATRIX_FREE, SHELLS, jacobian_of, set_differencing_base
from .._petsc.snes import checks_jacobian_domain, take_jacobian_domain_error
from ..records import Ending, Point, Stop
from ..vectors.space import Space
from .residual import Residual


class Jacobian:
    def __init__(
        self, snes: PETSc.SNES, space: Space, residual: Residual, differences: PETSc.Mat | None
    ) -> None:
        """`differences` is an operator of ours, for a SNES that has no matrices."""
        self._snes, self._space, self._residual = snes, space, residual
        self._is_ours = differences is not None
        self._take(*((differences, differences, False) if differences else jacobian_of(snes)))
        #: The serial numbers of the points where the matrices were filled, and products are exact.
        self._filled_at = self._exact_at = -1
        self.assemblies = self.products = 0

    def _take(self, operator: PETSc.Mat, matrix: PETSc.Mat, has_callback: bool) -> None:
        self.operator, self.matrix, self._has_callback = operator, matrix, has_callback
        self.differenced = operator.getType() == "mffd"
        self._is_shell = operator.getType() in SHELLS
        self.assembles = has_callback and matrix.getType() not in MATRIX_FREE

    def is_filled_at(self, point: Point) -> bool:
        return self._filled_at == point.serial

    def is_exact_at(self, point: Point) -> bool:
        """False while matrices from an earlier point are in use by our own choice."""
        return self._exact_at == point.serial

    def move(self, point: Point, refill: bool) -> bool:
        """Linearise at the point that the SNES shows. True if the callback ran."""
        refill = refill and not self.is_filled_at(point)
        # A shell has nothing to assemble, and may read state that has moved on.
        calls = self._has_callback and (refill or (self._is_shell and not self.is_exact_at(point)))
        if calls:
            self._assemble()
        elif self._is_ours:
            set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        if calls or refill:
            self._filled_at = point.serial
        if calls or refill or (self.differenced and self.operator == self.matrix):
            self._exact_at = point.serial
        return calls

    def _assemble(self) -> None:
        snes = self._snes
        snes.computeJacobian(snes.getSolution(), self.operator, self.matrix)
        self.assemblies += not (self.differenced and self.operator == self.matrix)
        self._take(*jacobian_of(snes))
        if checks_jacobian_domain(snes) and self._space.anywhere(take_jacobian_domain_error(snes)):
            raise Stop(Ending.JACOBIAN_DOMAIN)

    def affordable_products(self, wanted: int) -> int:
        """How many of the `wanted` products leave an evaluation for the step itself."""
        if not self.differenced:
            return wanted
        if self._residual.calls_left() < 2:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        self._residual.note_last_call(None)
        return min(wanted, self._residual.calls_left() - 1)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        self.operator.mult(direction, image)
        self.products += 1
