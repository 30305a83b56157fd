"""A first guess from the solutions of earlier systems.

The idea is Fischer's, "Projection techniques for iterative solution of Ax = b with successive
right-hand sides", 1998. Here the matrix changes too, so the images are made anew for each system.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .vectors.space import Space
from .weighted import WeightedSystem

#: The solutions that are remembered, at two vectors each. PETSc's own guesses keep as many.
SOLUTIONS = 10
#: A combination whose image is this small, beside the largest, holds only rounding errors.
DEPENDENT = 1e3 * EPSILON


class PastSolutions:
    """Keeps their backward differences, which span the same space and are far from parallel."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._differences, self._images = space.block(SOLUTIONS), space.block(SOLUTIONS + 1)
        self.size = 0

    @property
    def products(self) -> int:
        """What a guess costs: a product for each solution, and as much again in vector work."""
        return 2 * self.size

    @property
    def spare_vectors(self) -> list[PETSc.Vec]:
        """Three that anyone may use between two guesses."""
        return self._images.vecs[:3]

    def append(self, x: PETSc.Vec) -> None:
        carry, differences = self._images.vecs[0], self._differences.vecs
        x.copy(carry)
        for difference in differences[: self.size]:
            difference.swap(carry)
            carry.aypx(-1.0, difference)
        if self.size < SOLUTIONS:
            carry.copy(differences[self.size])
            self.size += 1

    def project(self, system: WeightedSystem, g: PETSc.Vec, x: PETSc.Vec) -> float:
        """Make x the combination that leaves least of g - Jx. Returns the part that it leaves."""
        size, images = self.size, self._images[: self.size + 1]
        for difference, image in zip(self._differences.vecs[:size], images.vecs):
            system.multiply(difference, image)
        g.copy(images.vecs[size])
        with np.errstate(all="ignore"):
            gram = self._space.gram(images)
        if not np.isfinite(gram).all():
            x.zeroEntries()
            return 1.0
        lengths = np.sqrt(gram.diagonal()[:size].real)
        lengths[lengths == 0] = 1
        scaled = gram[:size, :size] / np.outer(lengths, lengths)
        weights = np.linalg.lstsq(scaled, gram[:size, size] / lengths, DEPENDENT)[0]
        self._space.combine(x, (self._differences[:size], weights / lengths))
        explained = np.vdot(gram[:size, size] / lengths, weights).real
        return max(1 - explained / (gram[size, size].real or 1), EPSILON) ** 0.5
