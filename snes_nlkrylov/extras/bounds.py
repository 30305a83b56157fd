"""Lower and upper bounds on the unknowns, and the active set.

The problem is vinewtonrsls's: fᵢ = 0, or xᵢ is at a bound and fᵢ presses it against that bound. In
the second case the bound holds the unknown, which is then in the active set.
"""

import numpy as np
from petsc4py import PETSc

from .._petsc.bounds import read_bounds
from .._petsc.calls import COMPLEX, Array
from .._petsc.matrices import MATRIX_FREE, Shell, nonzero_state
from ..krylov.operator import Apply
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

    def read(self, snes: PETSc.SNES, tolerance: float) -> None:
        """Take the SNES's bounds. An unknown within `tolerance` of one counts as being at it."""
        if COMPLEX:
            raise ValueError("variable bounds need a PETSc with real scalars")
        if not read_bounds(snes, self._lower, self._upper):
            raise ValueError("the variable bounds must have the layout of the solution vector")
        lower, upper = self.limits
        self._near_lower, self._near_upper = lower + tolerance, upper - tolerance
        if self._space.anywhere(bool(np.isnan([lower, upper]).any())):
            raise ValueError("a variable bound is NaN")
        is_crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if self._space.anywhere(bool(is_crossed.any())):
            raise ValueError("a lower variable bound is above its upper bound")

    @property
    def limits(self) -> tuple[Array, Array]:
        return self._lower.array_r, self._upper.array_r

    def project(self, x: PETSc.Vec) -> None:
        x.pointwiseMax(x, self._lower)
        x.pointwiseMin(x, self._upper)

    def _held(self, x: PETSc.Vec, f: PETSc.Vec) -> Array:
        """The mask of the active set. Equal bounds hold even where f is zero, but none a NaN."""
        (lower, upper), values, force = self.limits, x.array_r, f.array_r
        held_low = (values <= self._near_lower) & (force > 0)
        held_high = (values >= self._near_upper) & (force < 0)
        return held_low | held_high | ((lower == upper) & (force == 0))

    def reduce(self, x: PETSc.Vec, f: PETSc.Vec, out: PETSc.Vec) -> PETSc.Vec:
        """Fill `out` with f, but with 0 where a bound holds, and return it."""
        # Multiplying keeps the Inf that flags a domain error visible, as NaN.
        with np.errstate(invalid="ignore"):
            np.multiply(f.array_r, ~self._held(x, f), out=out.array)
        return out

    def activate(self, x: PETSc.Vec, f: PETSc.Vec) -> bool:
        """Make the active set that of a point. True if that is a change."""
        is_free = ~self._held(x, f)
        if changes := self._space.anywhere(not np.array_equal(is_free, self.free.array_r)):
            self.free.array[:] = is_free
            self.version += 1
        return changes

    def describe_active_set(self, x: PETSc.Vec, f: PETSc.Vec) -> str:
        """As -snes_vi_monitor does: the unknowns that each bound holds, out of those at it."""
        (lower, upper), held = self.limits, self._held(x, f)
        low = x.array_r <= self._near_lower
        high = (x.array_r >= self._near_upper) & ~(low & (f.array_r >= 0))
        finite = (lower > PETSc.NINFINITY) | (upper < PETSc.INFINITY)
        masks = held & ~high, low & ~high, held & high, high, finite
        counts = self._space.sums(np.array([mask.sum() for mask in masks])).astype(int)
        held_low, at_low, held_high, at_high, bounded = counts
        return (
            f"Active lower constraints {held_low}/{at_low} upper constraints {held_high}/{at_high} "
            f"Percent of total {(held_low + held_high) / x.getSize():g} "
            f"Percent of bounded {(held_low + held_high) / (bounded or 1):g}"
        )


class ReducedMatrices:
    """The Jacobian with the active set taken out, for a PC, a KSP or the user's subroutine.

    An active unknown keeps its diagonal entry, and loses the rest of its row and column. So the
    size and the pattern stay, and with them a PC's symbolic work and its grids.
    """

    def __init__(self, space: Space, bounds: Bounds) -> None:
        self._space, self._bounds = space, bounds
        self._context = _Shell(bounds.free, space.vector())
        self._shell, self._copy, self._operator = PETSc.Mat(), PETSc.Mat(), PETSc.Mat()
        self._source: tuple[int, int] | None = None

    def build(
        self, operator: PETSc.Mat, matrix: PETSc.Mat, product: Apply
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The reduced operator, and the reduced matrix for the PC.

        A PC's matrix that has no entries stays whole. `Operator` then restricts what the PC gives.
        """
        reduced = matrix if matrix.getType() in MATRIX_FREE else self._mask(matrix)
        if operator == matrix and reduced != matrix:
            return reduced, reduced
        if not self._shell:
            self._shell.createPython(matrix.getSizes(), self._context, matrix.comm).setUp()
        self._operator, self._context.product = operator, product
        return self._shell, reduced

    def _mask(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Our copy of the matrix with the active set taken out. A zero pivot there becomes 1."""
        free, diagonal = self._bounds.free, self._space.scratch
        source = matrix.handle, nonzero_state(matrix)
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
        with matrix.getDiagonal(diagonal) as values:
            values[(values == 0) & (free.array_r == 0)] = 1
        self._copy.diagonalScale(free, free)
        self._copy.setDiagonal(diagonal)
        return self._copy

    def release(self) -> None:
        """Drop the product, which refers to the SNES. The KSP keeps a shell that still works."""
        self._context.product = self._operator.mult

    def destroy(self) -> None:
        self._shell.destroy()
        self._copy.destroy()


class _Shell(Shell):
    """J on the free unknowns, and the identity on the others."""

    product: Apply

    def __init__(self, free: PETSc.Vec, spare: PETSc.Vec) -> None:
        self._free, self._part = free, spare

    def mult(self, mat: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self._part.pointwiseMult(v, self._free)
        self.product(self._part, out)
        out.pointwiseMult(out, self._free)
        out.axpy(1.0, v)
        out.axpy(-1.0, self._part)
