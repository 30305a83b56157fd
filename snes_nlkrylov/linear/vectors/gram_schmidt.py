"""Classical Gram-Schmidt, repeated if much has cancelled. A pass takes one reduction."""

from __future__ import annotations

import math
from typing import NamedTuple

from petsc4py import PETSc

from ..._petsc.calls import COMPLEX, Array
from .space import Block, Space


class Split(NamedTuple):
    """w = [V Q]·coefficients + a remainder.

    The last pass is measured but not subtracted, so that the caller can fuse that with a store.
    """

    coefficients: Array
    #: What is still to be subtracted from w.
    pending: Array
    #: The squared lengths of w as it came, of w as it is, and of the remainder.
    whole: float
    present: float
    left: float


def split(
    space: Space, w: PETSc.Vec, V: Block, Q: Block, weights: Array, once_above: float
) -> Split:
    """Split w along an orthonormal V, and an orthogonal Q whose squared lengths are `weights`.

    The last weight is measured here, in the same reduction. One pass does if it leaves more than
    `once_above` of the squared length.
    """
    first, whole, left = _measure(space, w, V, Q, weights)
    if not left <= once_above * whole:
        return Split(first, first, whole, whole, left)
    space.subtract(w, w, V, Q, first, 1.0)
    second, present, left = _measure(space, w, V, Q, weights)
    return Split(first + second, second, whole, present, left)


def _measure(
    space: Space, w: PETSc.Vec, V: Block, Q: Block, weights: Array
) -> tuple[Array, float, float]:
    sums = space.overlaps(w, V, Q)
    overlaps, square = sums[:-2], sums.item(-2).real
    if not math.isfinite(square):
        return overlaps, math.nan, math.nan
    coefficients = overlaps
    if Q.vecs:
        weights[-1] = sums.item(-1).real
        coefficients = overlaps.copy()
        coefficients[len(V.vecs) :] /= weights
    explained = coefficients.dot(overlaps.conj() if COMPLEX else overlaps)
    return coefficients, square, square - float(explained.real)
