"""Classical Gram-Schmidt, repeated if much has cancelled. A pass takes one reduction."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from .space import Block, Space


class Split(NamedTuple):
    """w = V·c + Q·h + a remainder.

    The last pass is measured but not subtracted, so that the caller can fuse that with a store.
    """

    c: Array
    h: Array
    #: What is still to be subtracted from w.
    pending_c: Array
    pending_h: Array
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
    newest = Q.vecs[-1:]
    c, g, (square,), *weight = space.dots((w, V), (w, Q), (w, w), *zip(newest, newest))
    whole = float(square.real)
    if not math.isfinite(whole):
        return Split(c, g, c, g, math.nan, math.nan, math.nan)
    if weight:
        weights[-1] = weight[0][0].real
    h = g / weights
    left = whole - float((np.vdot(c, c) + np.vdot(g, h)).real)
    if left > once_above * whole:
        return Split(c, h, c, h, whole, whole, left)
    space.add(w, (V, -c), (Q, -h))
    c2, g2, (square,) = space.dots((w, V), (w, Q), (w, w))
    h2 = g2 / weights
    left = float(square.real - np.vdot(c2, c2).real - np.vdot(g2, h2).real)
    return Split(c + c2, h + h2, c2, h2, whole, float(square.real), left)
