"""The short recurrence for preconditioned symmetric problems: deflated conjugate gradients.

The operator is J - V·E⁻¹·Vᴴ with E = PᴴV, which unlike (I - VVᴴ)J stays symmetric under a
preconditioner. The recurrence is Chronopoulos and Gear's, with one reduction a step. It stores no
basis, so a step costs little more than one of Newton-CG.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc import Array
from ..space import Block, Space
from ..window import Window

#: How far from orthogonal two successive residuals may be before symmetry is in doubt.
DRIFT = 1e-2

Operator = Callable[[PETSc.Vec, PETSc.Vec], None]


class ConjugateGradients:
    def __init__(self, space: Space, window: Window, vectors: list[PETSc.Vec]) -> None:
        self._space, self._window, self._vectors = space, window, vectors
        #: False if the last solve found J or M not to be symmetric and definite.
        self.sound = True

    def _coarse_inverse(self, V: Block) -> Array | None:
        """E⁻¹, or None if E is not definite."""
        if not len(V):
            return np.zeros((0, 0))
        values, vectors = np.linalg.eigh(self._window.energies())
        if not (np.all(values > 0) or np.all(values < 0)):
            return None
        return (vectors / values) @ vectors.conj().T

    def solve(
        self,
        multiply: Operator,
        precondition: Operator,
        V: Block,
        b: PETSc.Vec,
        x: PETSc.Vec,
        limit: int,
        is_done: Callable[[int, float], bool],
    ) -> int:
        """Leave p̂ in x and v̂ in the window. Returns the steps taken."""
        space, w, image = self._space, self._space.scratch, self._window.new_image
        r, z, p, s = self._vectors
        inverse = self._coarse_inverse(V)
        self.sound = inverse is not None
        if inverse is None:
            V, inverse = V[:0], np.zeros((0, 0))
        x.zeroEntries()
        b.copy(r)
        space.add(r, V, -inverse @ space.dots((b, self._window.P[: len(V)]))[0])
        r.copy(image)
        # Jp = s + V·along, and Jx = r₀ - r + V·total.
        along, total = np.zeros((2, len(V)), PETSc.ScalarType)
        alpha = gamma = 0.0
        for step in range(limit):
            precondition(r, z)
            multiply(z, w)
            overlap, *sums = space.dots((z, V), (z, r), (w, z), (r, r), (z, s if step else r))
            new_gamma, curvature, square, conjugacy = (float(d[0].real) for d in sums)
            c = inverse @ overlap
            beta = new_gamma / gamma if step else 0.0
            curvature -= float(np.vdot(overlap, c).real) + (beta * new_gamma / alpha if step else 0)
            new_alpha = new_gamma / curvature if curvature else math.nan
            drifted = step and not abs(alpha * conjugacy + new_gamma) <= DRIFT * abs(new_gamma)
            if drifted or beta < 0 or not (new_alpha * (alpha or new_alpha) > 0):
                self.sound = False
                break
            alpha, gamma = new_alpha, new_gamma
            p.axpby(1.0, beta, z)
            s.axpby(1.0, beta, w)
            space.add(s, V, -c)
            x.axpy(alpha, p)
            r.axpy(-alpha, s)
            along = c + beta * along
            total += alpha * along
            # The norm is one step behind, so that it needs no reduction of its own.
            if is_done(step + 1, math.sqrt(square)):
                break
        image.axpy(-1.0, r)
        space.add(image, V, total)
        return step + 1
