"""The sizes of a matrix's rows. Divided by them, a residual no longer depends on their units."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.matrices import has_row_sizes, row_sizes
from ..constants import BALANCED
from ..vectors.space import Space


class RowWeights:
    def __init__(self, space: Space) -> None:
        self._space, self.sizes = space, space.vector()
        self._supported: dict[str, bool] = {}
        #: Whether the matrix tells its sizes, and whether they are too far apart to ignore.
        self.are_known = self.are_needed = False
        #: Rises whenever they change.
        self.version = 0

    def read(self, matrix: PETSc.Mat) -> None:
        kind = matrix.getType()
        if kind not in self._supported:
            self._supported[kind] = has_row_sizes(matrix, self.sizes)
        self.are_known, self.are_needed = self._supported[kind], False
        if not self.are_known:
            return
        row_sizes(matrix, self.sizes)
        with self.sizes as array:
            sizes = array.real
            local = (sizes.max(), -sizes.min()) if sizes.size else (-math.inf, -math.inf)
            largest, negated_smallest = self._space.maxima(*local)
            self.are_needed = -BALANCED * negated_smallest < largest < math.inf
            if self.are_needed and not negated_smallest:
                np.copyto(sizes, largest, where=sizes == 0)
        self.version += 1
