"""The Jacobian with the active set taken out, for a PC, a KSP or the user's subroutine."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..._petsc.matrices import MATRIX_FREE, nonzero_state
from ..._petsc.process import forget, retire_at_exit
from ...linear.vectors.space import Space
from .bounds import Bounds

Product = Callable[[PETSc.Vec, PETSc.Vec], None]


class _Shell:
    """The context of a Python Mat: J on the free unknowns, and the identity on the others."""

    def __init__(self, bounds: Bounds, spare: PETSc.Vec) -> None:
        self._bounds, self._spare = bounds, spare
        self.product: Product | None = None

    def create(self, mat: PETSc.Mat) -> None:
        retire_at_exit(mat)

    def destroy(self, mat: PETSc.Mat) -> None:
        forget(mat)

    def mult(self, mat: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self.product
        free, part = self._bounds.free, self._spare
        part.pointwiseMult(v, free)
        self.product(part, out)
        out.pointwiseMult(out, free)
        out.axpy(1.0, v)
        out.axpy(-1.0, part)


class ReducedMatrices:
    """Builds the reduced matrices at the full size, and keeps them from one step to the next.

    An active unknown keeps its diagonal entry, and loses the rest of its row and column. So the
    size and the pattern stay, and with them a PC's symbolic work and its grids.
    """

    def __init__(self, space: Space, bounds: Bounds) -> None:
        self._space, self._bounds = space, bounds
        self._context = _Shell(bounds, space.vector())
        self._shell: PETSc.Mat | None = None
        self._copy: PETSc.Mat | None = None
        self._source: tuple[int, int] | None = None
        self._operator: PETSc.Mat | None = None

    def begin(self, product: Product) -> None:
        self._context.product = product

    def build(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The reduced operator, and the reduced matrix for the PC.

        A PC's matrix that has no entries stays whole. `Model` then restricts what the PC gives.
        """
        reduced = matrix if matrix.getType() in MATRIX_FREE else self._mask(matrix)
        if operator == matrix and reduced != matrix:
            return reduced, reduced
        if self._shell is None:
            self._shell = PETSc.Mat().createPython(matrix.getSizes(), self._context, matrix.comm)
            self._shell.setUp()
        self._operator = operator
        return self._shell, reduced

    def _mask(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Our copy of the matrix with the active set taken out. A zero pivot there becomes 1."""
        source, free, diagonal = (
            (matrix.handle, nonzero_state(matrix)),
            self._bounds.free,
            self._space.scratch,
        )
        # A SELL matrix can neither be scaled by rows and columns nor have its diagonal set.
        editable = matrix.convert("aij", PETSc.Mat()) if "sell" in matrix.getType() else matrix
        if self._copy and not self._space.anywhere(source != self._source):
            editable.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._copy, self._source = editable.duplicate(copy=True), source
            self._copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        if near := matrix.getNearNullSpace():
            self._copy.setNearNullSpace(near)
        matrix.getDiagonal(diagonal)
        values = diagonal.array_r
        diagonal.setArray(np.where((values == 0) & (free.array_r == 0), 1, values))
        del values
        self._copy.diagonalScale(free, free)
        self._copy.setDiagonal(diagonal)
        return self._copy

    def release(self) -> None:
        """Drop the product, which refers to the SNES. The KSP keeps a shell that still works."""
        self._context.product = self._operator.mult if self._operator else None

    def destroy(self) -> None:
        for mat in self._shell, self._copy:
            if mat:
                mat.destroy()
