"""Anderson mixing: the last steps on one matrix, and the changes in g and M⁻¹g along them.

They cost nothing, and tell how the Jacobian differs from the kept matrix in just those directions.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from ..vectors.space import Space

#: The steps that are remembered, at three vectors each.
DEPTH = 4


class Secants:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._steps, self._changes, self._corrections = (space.block(DEPTH) for _ in range(3))
        self._gram = np.zeros((DEPTH, DEPTH), PETSc.ScalarType)
        #: g and M⁻¹g less what the steps explain of them.
        self.g, self.z = space.vector(), space.vector()
        self._weights, self.count, self._measured = self._gram[0, :0], 0, 0

    def clear(self) -> None:
        self.count = self._measured = 0

    def append(
        self, step: PETSc.Vec, g: tuple[PETSc.Vec, PETSc.Vec], z: tuple[PETSc.Vec, PETSc.Vec]
    ) -> None:
        """g and z are each given before and after the step."""
        slot, self.count = self.count % DEPTH, self.count + 1
        step.copy(self._steps.vecs[slot])
        self._changes.vecs[slot].waxpy(-1.0, g[1], g[0])
        self._corrections.vecs[slot].waxpy(-1.0, z[1], z[0])

    def fit(self, g: PETSc.Vec, z: PETSc.Vec) -> None:
        space, size = self._space, min(self.count, DEPTH)
        known, gram = self._corrections[:size], self._gram[:size, :size]
        slots = [number % DEPTH for number in range(self._measured, self.count)]
        *columns, overlap = space.dots(*((known.vecs[slot], known) for slot in slots), (z, known))
        for slot, column in zip(slots, columns):
            gram[:, slot], gram[slot, :] = column, column.conj()
        self._measured = self.count
        damped = gram + np.diag(EPSILON**0.5 * gram.diagonal() + np.finfo(gram.dtype).tiny)
        self._weights = np.linalg.solve(damped, overlap)
        for out, whole, block in (self.g, g, self._changes), (self.z, z, self._corrections):
            whole.copy(out)
            space.add(out, (block[:size], -self._weights))

    def add_to(self, step: PETSc.Vec) -> None:
        self._space.add(step, (self._steps[: len(self._weights)], self._weights))
