"""Differenced products that know the sizes of the unknowns, and stay within the bounds."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import EPSILON
from ...linear.vectors.space import Space
from .bounds import Bounds
from .points import Point
from .residual import Residual


class Differences:
    """Forward differences Jv ≈ (f(x + hv) - f(x))/h, in place of MatMFFD's.

    h is that of MatMFFD's default, Walker and Pernice's h = √(ε·(1 + ‖x‖))/‖v‖, with the norms
    taken in units of the unknowns' sizes.
    """

    def __init__(self, space: Space, bounds: Bounds | None) -> None:
        self._space, self._bounds = space, bounds
        #: The vector for x + hv. Others may use it between products.
        self.probe = space.vector()
        self._backward = space.vector() if bounds else None
        self._base: Point | None = None
        self._sizes: PETSc.Vec | None = None
        self._length = 0.0

    @property
    def most_calls(self) -> int:
        """The most residual calls that one product takes."""
        return 2 if self._bounds else 1

    def move(self, point: Point, stretch: float, sizes: PETSc.Vec | None) -> None:
        """Difference at this point from now on, with `stretch` times the default h."""
        self._base, self._sizes = point, sizes
        self._length = stretch * math.sqrt(EPSILON * (1 + self.norm(point.x)))

    def norm(self, vec: PETSc.Vec) -> float:
        if self._sizes:
            self.probe.pointwiseDivide(vec, self._sizes)
        return self._space.norms(self.probe if self._sizes else vec)[0]

    def multiply(self, residual: Residual, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        assert self._base
        norm = self.norm(direction)
        if not 0 < norm < math.inf:
            image.set(norm)
            return
        h = self._length / norm
        self.change(residual, self._base, direction, h, image)
        image.scale(1 / h)

    def change(
        self, residual: Residual, base: Point, direction: PETSc.Vec, h: float, out: PETSc.Vec
    ) -> None:
        """out ≈ f(x + h·direction) - f(x)."""
        probe, backward, bounds = self.probe, self._backward, self._bounds
        probe.waxpy(h, direction, base.x)
        is_split = False
        if bounds and backward:
            # Components that would leave the bounds are differenced backwards, in a second call.
            probe.copy(backward)
            bounds.project(probe)
            backward.aypx(-1.0, probe)
            is_split = self._space.anywhere(bool(np.any(backward.array_r)))
        residual.evaluate_aside(probe, out)
        if not (is_split and bounds and backward):
            out.axpy(-1.0, base.f)
            return
        probe.waxpy(1.0, backward, base.x)
        bounds.project(probe)
        residual.evaluate_aside(probe, backward)
        out.axpy(-1.0, backward)
