"""The sizes of a matrix's rows. Divided by them, a residual no longer depends on their units."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.matrices import has_row_sizes, row_sizes
from .._petsc.solvers import entries_a_row
from ..constants import UNBALANCED
from ..vectors.space import Space


class RowWeights:
    def __init__(self, space: Space) -> None:
        self._space, self.sizes = space, space.vector()
        self._supported: dict[str, bool] = {}
        #: The largest size over the smallest; infinite if the matrix does not tell.
        self.spread, self.are_needed = math.inf, False
        #: The mean number of entries in a row, or 0.
        self.entries = 0.0
        #: Rises whenever they change.
        self.version = 0

    def read(self, matrix: PETSc.Mat) -> None:
        kind = matrix.getType()
        if kind not in self._supported:
            self._supported[kind] = has_row_sizes(matrix, self.sizes)
            self.entries = entries_a_row(matrix) if self._supported[kind] else 0.0
        self.spread, self.are_needed = math.inf, False
        if not self._supported[kind]:
            return
        row_sizes(matrix, self.sizes)
        sizes = self.sizes.array_r.real
        local = sizes.max(initial=0.0), -sizes.min(initial=math.inf, where=sizes > 0)
        largest, negated_smallest = self._space.maxima(*local)
        self.spread = largest / -negated_smallest if 0 < largest < math.inf else math.inf
        self.are_needed = UNBALANCED < self.spread < math.inf
        if self.are_needed:
            self.sizes.setArray(np.where(sizes > 0, sizes, largest).astype(PETSc.ScalarType))
        self.version += 1
