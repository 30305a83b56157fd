"""The sizes of a matrix's diagonal entries, which show the units of its rows."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from .._petsc.matrices import MATRIX_FREE
from ..vectors.space import Space

#: Rows whose entries, or their changes, lie within this factor of each other are in one unit.
BALANCED = 100.0


class Diagonal:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._exponents = np.zeros(0, np.int16)
        #: Of the matrix that was last noted.
        self.is_balanced = self._is_known = False

    def note(self, matrix: PETSc.Mat) -> None:
        self._is_known = matrix.getType() not in (*MATRIX_FREE, "nest")
        if not self._is_known:
            self.is_balanced = False
            return
        sizes = self._sizes(matrix)
        self._exponents = np.frexp(sizes)[1].astype(np.int16)
        largest, smallest = self._range(sizes)
        self.is_balanced = largest <= BALANCED * smallest

    def has_other_units(self, matrix: PETSc.Mat) -> bool:
        """Whether rows were rescaled since, as by a penalty. An older PC is then blind to some."""
        if not self._is_known:
            return False
        largest, smallest = self._range(np.frexp(self._sizes(matrix))[1] - self._exponents)
        return largest - smallest > 1 + math.log2(BALANCED)

    def _sizes(self, matrix: PETSc.Mat) -> Array:
        matrix.getDiagonal(self._space.scratch)
        return np.abs(self._space.scratch.array_r)

    def _range(self, values: Array) -> tuple[float, float]:
        local = (values.max(), -values.min()) if values.size else (-math.inf, -math.inf)
        largest, smallest = self._space.maxima(*map(float, local))
        return float(largest), float(-smallest)
