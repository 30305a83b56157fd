"""Lower and upper bounds on the unknowns, and the active set.

The problem is vinewtonrsls's: fᵢ = 0, or xᵢ is at a bound and fᵢ presses it against that bound. In
the second case the bound holds the unknown, which is then in the active set.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc.bounds import read_bounds
from .._petsc.calls import COMPLEX, Array
from .._petsc.matrices import MATRIX_FREE, nonzero_state
from .._petsc.process import forget, retire_at_exit
from ..krylov.space import Space


class Bounds:
    """Projects points into the bounds, and finds the active set and the reduced residual."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._lower, self._upper = space.vector(), space.vector()
        #: 1 for each unknown that the present step may move, and 0 for the active set.
        self.free = space.vector()
        #: Rises whenever the active set changes.
        self.version = 0
        # These masks are work space, so that no call allocates.
        self._held, self._flags, self._other_flags = np.zeros((3, self.free.getLocalSize()), bool)
        self._tolerance = 0.0

    def read(self, snes: PETSc.SNES, tolerance: float) -> None:
        """Take the SNES's bounds. An unknown within `tolerance` of one counts as being at it."""
        if COMPLEX:
            raise ValueError("variable bounds need a PETSc with real scalars")
        if not read_bounds(snes, self._lower, self._upper):
            raise ValueError("the variable bounds must have the layout of the solution vector")
        lower, upper, self._tolerance = self._lower.array_r, self._upper.array_r, tolerance
        has_nan, is_crossed = self._space.maxima(
            np.isnan(lower).any() or np.isnan(upper).any(),
            ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any(),
        )
        if has_nan:
            raise ValueError("a variable bound is NaN")
        if is_crossed:
            raise ValueError("a lower variable bound is above its upper bound")

    @property
    def limits(self) -> tuple[Array, Array]:
        return self._lower.array_r, self._upper.array_r

    def project(self, x: PETSc.Vec) -> None:
        x.pointwiseMax(x, self._lower)
        x.pointwiseMin(x, self._upper)

    def _find_held(self, x: PETSc.Vec, f: PETSc.Vec) -> Array:
        """The mask of held unknowns, valid until the next call. A NaN is never held."""
        held, at_bound, presses = self._held, self._flags, self._other_flags
        (lower, upper), values, force = self.limits, x.array_r, f.array_r
        np.less_equal(values, lower + self._tolerance if self._tolerance else lower, out=at_bound)
        np.logical_and(at_bound, np.greater(force, 0, out=presses), out=held)
        np.greater_equal(
            values, upper - self._tolerance if self._tolerance else upper, out=at_bound
        )
        at_bound &= np.less(force, 0, out=presses)
        held |= at_bound
        # Equal bounds hold even where f is zero.
        np.equal(lower, upper, out=at_bound)
        at_bound &= np.equal(force, 0, out=presses)
        held |= at_bound
        return held

    def reduce(self, x: PETSc.Vec, f: PETSc.Vec, out: PETSc.Vec) -> bool:
        """out = f, but 0 where a bound holds. True if on this rank that set is not `free`'s."""
        held = self._find_held(x, f)
        # Multiplying keeps the Inf that flags a domain error visible, as NaN.
        with np.errstate(invalid="ignore"):
            np.multiply(f.array_r, np.logical_not(held, out=self._flags), out=out.array)
        return bool(np.not_equal(self._flags, self.free.array_r, out=self._other_flags).any())

    def activate(self, x: PETSc.Vec, f: PETSc.Vec) -> bool:
        """Make the active set that of a point. True if that is a change."""
        changes = self._space.anywhere(self.reduce(x, f, self._space.scratch))
        if changes:
            # `reduce` has left the mask of the free unknowns in `_flags`.
            self.free.array[:] = self._flags
            self.version += 1
        return changes

    def count_active(self, x: PETSc.Vec, f: PETSc.Vec) -> list[int]:
        """The counts of -snes_vi_monitor, over all ranks.

        They are of the unknowns held by the lower bound, at the lower bound, held by the upper
        bound, at the upper bound, and with any finite bound.
        """
        (lower, upper), held = self.limits, self._find_held(x, f)
        low = x.array_r <= lower + self._tolerance
        high = (x.array_r >= upper - self._tolerance) & ~(low & (f.array_r >= 0))
        finite = (lower > PETSc.NINFINITY) | (upper < PETSc.INFINITY)
        masks = held & ~high, low & ~high, held & high, high, finite
        return self._space.sums(np.array([mask.sum() for mask in masks])).astype(int).tolist()


# The Jacobian with the active set taken out, for a PC, a KSP or the user's subroutine.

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
