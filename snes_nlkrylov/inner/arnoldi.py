"""A flexible Arnoldi process.

It keeps the relation J·Z = V·B + Q·H, where V is the window's image if the solve is deflated
and empty if not, and where Z ends with the window's P if the solve is augmented.

A step takes one reduction. Each new q is scaled by an estimate of its length; its true squared
length, its weight, arrives with the next step's dot products.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from ..vectors.gram_schmidt import split
from ..vectors.space import Block, Space
from ..window import Window
from .projected import Projected
from .symmetry import Symmetry
from .system import LinearSystem

#: Orthogonalise twice when less than this part of the squared length is left after one pass,
CANCELLATION = 100 * math.sqrt(EPSILON)
#: and when the residual has fallen so far that a single pass loses orthogonality.
CAREFUL_BELOW = EPSILON ** (1 / 3)
BREAKDOWN = 10 * EPSILON

_EVENT = PETSc.Log.Event("NLKrylovOrthog")


class Arnoldi:
    def __init__(self, space: Space, window: Window, Q: Block, Z: Block) -> None:
        """Z is Q itself if there is no preconditioner."""
        self._space, self._window, self._Q = space, window, Q
        self._Z = self._preconditioned_basis = Z
        capacity = len(Q) - 1
        self._H = np.zeros((capacity + 1, capacity), PETSc.ScalarType)
        self._B = np.zeros((window.capacity, capacity), PETSc.ScalarType)
        self._weights = np.ones(capacity + 1)
        self._V = window.V[:0]
        #: The window's slots whose directions end Z.
        self._slots: list[int] = []

    def build(
        self,
        system: LinearSystem,
        symmetry: Symmetry,
        krylov_steps: int,
        slots: list[int],
        images_hold: bool,
    ) -> tuple[float, int]:
        """Build the relation. Returns the deflated b's norm, or NaN on failure, and the steps."""
        self._V, self._slots = system.V, []
        self._Z = self._preconditioned_basis if system.precondition else self._Q
        w, probing = self._space.scratch, symmetry.wants_probe(krylov_steps)
        system.b.copy(w)
        start = self._extend(w, 0, 0, careful=False)[2]
        if not start > 0:
            return start, 0
        system.is_done(0, start)
        # The least-squares residual is read off the left null vector of H.
        null_vector = np.zeros(len(self._Q), PETSc.ScalarType)
        null_vector[0] = reduction = 1.0
        self._H[:] = square = 0.0
        for j in range(krylov_steps + len(slots)):
            first = symmetry.first_row(j) if j < krylov_steps else 0
            if j < krylov_steps:
                if system.precondition:
                    system.precondition(self._Q.vecs[j], self._Z.vecs[j])
                system.multiply(self._Z.vecs[j], w)
                if probing and j < 2:
                    self._probe(j, w, system.image, symmetry)
            else:
                self._slots.append(slots[j - krylov_steps])
                if images_hold:
                    self._window.V.vecs[self._slots[-1]].copy(w)
                else:
                    system.multiply(self._window.P.vecs[self._slots[-1]], w)
            with _EVENT:
                c, h, length = self._extend(w, first, j + 1, reduction < CAREFUL_BELOW)
            if not math.isfinite(length):
                return math.nan, j + 1
            self._B[: len(c), j], self._H[first : j + 1, j], self._H[j + 1, j] = c, h, length
            if length == 0:
                return start, j + 1
            symmetry.observe(j, self._H[: j + 2, j])
            if reduction > BREAKDOWN:
                null_vector[j + 1] = newest = null_vector[first : j + 1].dot(h) / -length
                square += abs(null_vector[j]) ** 2 / self._weights[j]
                reduction = (square + abs(newest) ** 2) ** -0.5
            if system.is_done(j + 1, reduction * start):
                return start, j + 1
        return start, krylov_steps + len(slots)

    def _probe(self, step: int, w: PETSc.Vec, first_product: PETSc.Vec, symmetry: Symmetry) -> None:
        """Test J and the preconditioner for symmetry on the first two basis vectors."""
        if step == 0:
            w.copy(first_product)
            return
        (q0, q1), (z0, z1) = self._Q.vecs[:2], self._Z.vecs[:2]
        pairs = *product((first_product, w), (z0, z1)), *product((z0, z1), (q0, q1))
        symmetry.probe(np.reshape(self._space.dots(*pairs), (2, 2, 2)))

    def _extend(
        self, w: PETSc.Vec, first: int, new: int, careful: bool
    ) -> tuple[Array, Array, float]:
        """Split w into V·c + Q[first:new]·h + length·q, and store q as number `new`."""
        Q, q = self._Q[first:new], self._Q.vecs[new]
        once_above = math.inf if careful else CANCELLATION
        parts = split(self._space, w, self._V, Q, self._weights[first:new], once_above)
        left, c, h = parts.left, parts.pending_c, parts.pending_h
        if math.isnan(left):
            return c, h, math.nan
        if c is not parts.c and left < 0.5 * parts.present:
            # Only rounding errors are left, or the basis is no longer orthogonal: measure.
            self._space.combine(q, (self._V, -c), (Q, -h), (w, 1.0))
            left = self._space.norms(q)[0] ** 2
        length = math.sqrt(left) if left > BREAKDOWN**2 * parts.whole else 0.0
        self._weights[new] = 1.0
        if length:
            self._space.combine(q, (self._V, c / -length), (Q, h / -length), (w, 1 / length))
        else:
            q.zeroEntries()
        return parts.c, parts.h, length

    def projected(self, start: float, steps: int) -> Projected:
        return Projected(self._H[: steps + 1, :steps], start, self._weights[: steps + 1])

    def assemble(self, gamma: Array, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        """direction = Z·γ and image = (V·B + Q·H)·γ, from the last relation."""
        steps, space = len(gamma), self._space
        krylov_steps = steps - len(self._slots)
        space.combine(direction, (self._Z[:krylov_steps], gamma[:krylov_steps]))
        if self._slots:
            by_slot = np.zeros(self._window.size, PETSc.ScalarType)
            by_slot[self._slots] = gamma[krylov_steps:]
            space.add(direction, (self._window.P, by_slot))
        space.combine(
            image,
            (self._Q[: steps + 1], self._H[: steps + 1, :steps] @ gamma),
            (self._V, self._B[: len(self._V), :steps] @ gamma),
        )
