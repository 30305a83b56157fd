"""Anderson mixing of the last steps on one matrix.

The changes in f and in M⁻¹f along those steps cost nothing, and tell how the Jacobian differs from
the kept matrix in just their directions. See Walker and Ni, "Anderson Acceleration for Fixed-Point
Iterations", 2011.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import ROOT_EPSILON
from ...linear.vectors.space import Space
from .steps import Iterate

#: The steps that are remembered, at three vectors each.
DEPTH = 4


class Secants:
    """Explains what it can of a residual by those steps, and leaves the rest to the matrix."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._steps, self._changes, self._corrections = (space.block(DEPTH) for _ in range(3))
        self._f, self._z = space.block(2).vecs
        self._gram = np.zeros((DEPTH, DEPTH), PETSc.ScalarType)
        self.clear()

    def clear(self) -> None:
        self._weights, self._count, self._measured = self._gram[0, :0], 0, 0

    def append(self, before: Iterate, after: Iterate) -> None:
        slot, self._count = self._count % DEPTH, self._count + 1
        self._steps.vecs[slot].waxpy(-1.0, after.x, before.x)
        self._changes.vecs[slot].waxpy(-1.0, after.f, before.f)
        self._corrections.vecs[slot].waxpy(-1.0, after.z, before.z)

    def remainder(self, point: Iterate) -> tuple[PETSc.Vec, PETSc.Vec]:
        """f and M⁻¹f, less what the steps explain of them."""
        space, size = self._space, min(self._count, DEPTH)
        if not size:
            return point.f, point.z
        known, gram = self._corrections[:size], self._gram[:size, :size]
        slots = [number % DEPTH for number in range(self._measured, self._count)]
        pairs = *((known.vecs[slot], known) for slot in slots), (point.z, known)
        *columns, overlap = space.dots(*pairs)
        for slot, column in zip(slots, columns):
            gram[:, slot], gram[slot, :] = column, column.conj()
        self._measured = self._count
        damped = gram + np.diag(ROOT_EPSILON * gram.diagonal() + np.finfo(gram.dtype).tiny)
        self._weights = np.linalg.solve(damped, overlap)
        for out, whole, block in (self._f, point.f, self._changes), (self._z, point.z, known):
            whole.copy(out)
            space.add(out, (block[:size], -self._weights))
        return self._f, self._z

    def add_to(self, step: PETSc.Vec) -> None:
        """Add the steps that the last remainder has left out."""
        self._space.add(step, (self._steps[: len(self._weights)], self._weights))
