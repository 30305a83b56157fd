"""The application's Jacobian, or differences where it has none."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.bounds import differences_its_jacobian, guarded_residual
from .._petsc.calls import EPSILON, ROOT_EPSILON
from .._petsc.matrices import (
    MATRIX_FREE,
    SHELLS,
    jacobian_of,
    set_differencing_base,
    set_differencing_error,
)
from .._petsc.snes import checks_jacobian_domain, take_jacobian_domain_error
from ..records import Ending, Point, Stop
from .parts import Parts
from .residual import Residual


class Jacobian:
    def __init__(
        self,
        snes: PETSc.SNES,
        parts: Parts,
        residual: Residual,
        mffd: PETSc.Mat | None,
        may_stretch: bool,
    ) -> None:
        """Unless it `may_stretch`, the application has its own idea of the differencing step."""
        self._may_stretch, self._stretch = may_stretch, 1.0
        self._snes, self._parts, self._space, self._residual = snes, parts, parts.space, residual
        self._solution, self._function = snes.getSolution(), snes.getFunction()[0]
        self._is_ours = mffd is not None
        self._take(*((mffd, mffd, False) if mffd else jacobian_of(snes)))
        #: The serial numbers of the points where the matrices were filled, and products are exact.
        self._filled_at = self._exact_at = -1
        self.assemblies = self.products = 0

    def _take(self, operator: PETSc.Mat, matrix: PETSc.Mat, has_callback: bool) -> None:
        self.operator, self.matrix, self._has_callback = operator, matrix, has_callback
        self.differenced = operator.getType() == "mffd"
        #: MatMFFD knows neither bounds nor sizes.
        self._differences = self._parts.differences if self.differenced else None
        self._is_shell = operator.getType() in SHELLS
        self.assembles = has_callback and matrix.getType() not in MATRIX_FREE

    def is_exact_at(self, point: Point) -> bool:
        """False while matrices from an earlier point are in use by our own choice."""
        return self._exact_at == point.serial

    def show(self, point: Point) -> None:
        """Callbacks and the SNES's own MatMFFD read the SNES's vectors."""
        point.x.copy(self._solution)
        point.f.copy(self._function)

    def stretch(self, factor: float) -> None:
        """Difference over so many times the default step."""
        if self.differenced and self._may_stretch and factor != self._stretch:
            self._stretch = factor
            set_differencing_error(self.operator, factor * ROOT_EPSILON)

    def move(self, point: Point, refill: bool) -> bool:
        """Linearise at a point. True if the callback ran."""
        refill = refill and self._filled_at != point.serial
        # A shell has nothing to assemble, and may read state that has moved on.
        calls = self._has_callback and (refill or (self._is_shell and not self.is_exact_at(point)))
        if (calls or self._is_shell) and not self.differenced:
            self._residual.settle(point, self._space.scratch)
        if calls or self._is_shell or (self.differenced and not self._is_ours):
            self.show(point)
        if calls:
            self._assemble(point)
        elif self._is_ours:
            set_differencing_base(self.operator, point.x, point.f)
        elif self.differenced:
            self.operator.assemble()
        if self._differences:
            self._differences.move(
                point, self._stretch, self._parts.scale.sizes if self._parts.scale else None
            )
        if calls or refill:
            self._filled_at = point.serial
        if calls or refill or (self.differenced and self.operator == self.matrix):
            self._exact_at = point.serial
        return calls

    def _assemble(self, point: Point) -> None:
        snes = self._snes
        if self._parts.bounds and differences_its_jacobian(snes):
            self._colour_within_bounds(point)
        else:
            snes.computeJacobian(self._solution, self.operator, self.matrix)
        self.assemblies += not (self.differenced and self.operator == self.matrix)
        self._take(*jacobian_of(snes))
        if checks_jacobian_domain(snes) and self._space.anywhere(take_jacobian_domain_error(snes)):
            raise Stop(Ending.JACOBIAN_DOMAIN)

    def _colour_within_bounds(self, point: Point) -> None:
        """PETSc differences forwards or away from zero, so it starts a little inside the box."""
        bounds, differences = self._parts.bounds, self._parts.differences
        assert bounds and differences
        (lower, upper), x = bounds.limits, point.x.array_r
        reach = (
            2 * math.sqrt(EPSILON) * np.maximum(abs(x), (1 + self._space.norms(point.x)[0]) ** 0.5)
        )
        reach = np.minimum(reach, upper / 2 - lower / 2)
        self._solution.setArray(np.clip(x, lower + reach * (x < 0), upper - reach).astype(x.dtype))
        with guarded_residual(self._snes, differences.probe, bounds.project):
            self._residual.evaluate(self._solution, self._function, budgeted=False)
            self._snes.computeJacobian(self._solution, self.operator, self.matrix)
        self.show(point)

    def affordable_products(self, wanted: int) -> int:
        """How many of the `wanted` products leave an evaluation for the step itself."""
        if not self.differenced:
            return wanted
        cost = self._differences.most_calls if self._differences else 1
        affordable = (self._residual.calls_left() - 1) // cost
        if affordable < 1:
            raise Stop(Ending.OUT_OF_EVALUATIONS)
        self._residual.note_last_call(None)
        return min(wanted, affordable)

    def multiply(self, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        if self._differences:
            self._differences.multiply(self._residual, direction, image)
        else:
            self.operator.mult(direction, image)
        self.products += 1
