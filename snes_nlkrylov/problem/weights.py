"""The sizes of a matrix's rows. Divided by them, a residual no longer depends on their units."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.matrices import has_row_sizes, row_sizes
from .._petsc.solvers import entries_a_row
from ..constants import BALANCED, UNBALANCED
from ..vectors.space import Space


class RowWeights:
    def __init__(self, space: Space) -> None:
        self._space, self.sizes, self._remembered = space, space.vector(), space.vector()
        self._remembered.set(0.0)
        self._supported: dict[str, bool] = {}
        #: The largest size over the smallest; infinite if the matrix does not tell.
        self.spread, self.are_needed = math.inf, False
        #: The mean number of entries in a row, or 0.
        self.entries = 0.0
        #: Rises whenever they change.
        self.version = 0

    def read(self, matrix: PETSc.Mat) -> None:
        self.spread, self.are_needed = math.inf, False
        if not self._tells_sizes(matrix):
            return
        row_sizes(matrix, self.sizes)
        sizes = self.sizes.array_r.real
        largest, self.spread = self._range_of(sizes)
        self.are_needed = UNBALANCED < self.spread < math.inf
        if self.are_needed:
            self.sizes.setArray(np.where(sizes > 0, sizes, largest).astype(PETSc.ScalarType))
        self.version += 1

    def remember(self, matrix: PETSc.Mat) -> None:
        """It is the matrix that the PC was made from."""
        if self._tells_sizes(matrix):
            row_sizes(matrix, self._remembered)

    def have_changed_units(self) -> bool:
        """Since they were remembered. That PC is then blind to some rows, and no norm shows it."""
        if self.spread == math.inf:
            return False
        now, then = self.sizes.array_r.real, self._remembered.array_r.real
        growth = np.divide(now, then, out=np.zeros_like(now), where=then > 0)
        return BALANCED < self._range_of(growth)[1] < math.inf

    def _tells_sizes(self, matrix: PETSc.Mat) -> bool:
        kind = matrix.getType()
        if kind not in self._supported:
            self._supported[kind] = has_row_sizes(matrix, self.sizes)
            self.entries = entries_a_row(matrix) if self._supported[kind] else 0.0
        return self._supported[kind]

    def _range_of(self, values: np.ndarray) -> tuple[float, float]:
        """The largest, and that over the smallest above 0."""
        local = values.max(initial=0.0), -values.min(initial=math.inf, where=values > 0)
        largest, negated_smallest = self._space.maxima(*local)
        return largest, largest / -negated_smallest if 0 < largest < math.inf else math.inf
