"""The application's Jacobian and preconditioner, or differences where it has none."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from .._petsc.matrices import MATRIX_FREE, SHELLS, jacobian_of, set_differencing_base
from .._petsc.snes import checks_jacobian_domain, jacobian_domain_error_here
from ..records import Ending, Point, Rebuild, Stop
from ..vectors.space import Space
from .residual import Residual


class Jacobian:
    def __init__(
        self,
        snes: PETSc.SNES,
        space: Space,
        residual: Residual,
        differences: PETSc.Mat | None,
    ) -> None:
        """`differences` is an operator of ours, for a SNES that has no matrices."""
        self._snes, self._space, self._residual = snes, space, residual
        self._is_ours = differences is not None
        self.operator, self.matrix, self._has_callback = (
            (differences, differences, False) if differences else jacobian_of(snes)
        )
        self.differenced = self.operator.getType() == "mffd"
        self._here: Point | None = None
        #: The point at which the products are exact.
        self._base: Point | None = None
        #: Rises whenever the PC may have to be set up again.
        self.version = 0
        self.assemblies = self.products = 0

    @property
    def assembles(self) -> bool:
        return self._has_callback and self.matrix.getType() not in MATRIX_FREE

    @property
    def is_current(self) -> bool:
        """False while matrices from an earlier point are in use by our own choice."""
        return self._base is self._here

    def move(self, point: Point, rebuild: Rebuild, show: Callable[[Point], None]) -> None:
        """Linearise at `point`. `show` puts a point into the SNES's vectors."""
        self._here = point
        if rebuild is Rebuild.NOTHING:
            return
        if not self.differenced:
            self._residual.settle(point, self._space.scratch)
        show(point)
        keep = self.is_current or rebuild is Rebuild.PRODUCTS
        # A shell has nothing to assemble, and may read state that has moved on.
        stale_shell = self.operator.getType() in SHELLS and not self.is_current
        if self._has_callback and (stale_shell or not keep):
            self._assemble()
            if keep and self.matrix != self.operator:
                self._snes.getKSP().getPC().setReusePreconditioner(True)
        elif self._is_ours:
            set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        if self.operator == self.matrix and (self.differenced or stale_shell) or not keep:
            self._base = point
        self.version += not keep

    def _assemble(self) -> None:
        snes = self._snes
        snes.computeJacobian(snes.getSolution(), self.operator, self.matrix)
        self.assemblies += not (self.differenced and self.operator == self.matrix)
        if checks_jacobian_domain(snes) and self._space.anywhere(jacobian_domain_error_here(snes)):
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
        self.affordable_products(1)
        self.operator.mult(direction, image)
        self.products += 1
