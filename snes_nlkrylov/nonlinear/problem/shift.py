"""J + σ·diag(J), the matrix of a pseudo-time step with a length of its own for each unknown."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..._petsc.calls import Array


class DiagonalShift:
    """Changes the application's matrix in place, until `undo`."""

    def __init__(self, matrix: PETSc.Mat, factor: float, scratch: PETSc.Vec) -> None:
        matrix.getDiagonal(scratch)
        self._matrix, self._diagonal = matrix, scratch.array_r.copy()
        #: What is added to the diagonal.
        self.values = factor * self._diagonal
        self._write(self._diagonal + self.values)

    def undo(self) -> None:
        self._write(self._diagonal)

    def _write(self, diagonal: Array) -> None:
        # The rows of a constraint may have no diagonal entry to write to.
        present = np.flatnonzero(self._diagonal)
        rows = (present + self._matrix.getOwnershipRange()[0]).astype(PETSc.IntType)[:, None]
        if len(rows):
            self._matrix.setValuesRCV(rows, rows, diagonal[present, None])
        self._matrix.assemble()
