"""Lower and upper bounds on the unknowns, and the active set.

The problem is vinewtonrsls's: fᵢ = 0, or xᵢ is at a bound and fᵢ presses it against that bound. In
the second case the bound holds the unknown, which is then in the active set.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..._petsc.bounds import read_bounds
from ..._petsc.calls import COMPLEX, Array
from ...linear.vectors.space import Space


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
