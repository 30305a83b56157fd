"""The short recurrence for preconditioned symmetric problems: deflated conjugate gradients.

The operator is J - V·E⁻¹·Vᴴ with E = PᴴV, which unlike (I - VVᴴ)J stays symmetric under a
preconditioner. The recurrence is Chronopoulos and Gear's, with one reduction a step. It is bound
by memory traffic, so p is never formed: x is combined from the preconditioned residuals at the end.

On a fine mesh CG's own residual rises for many steps, and the outer loop, which minimises ‖f‖,
would make little of it. So the result is the mean of the iterates with weights 1/(rⱼ, M⁻¹rⱼ),
which is the iterate of MINRES.
"""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from .operator import LinearSystem
from .space import Block, Space
from .window import Window

#: How far from orthogonal two successive residuals may be before symmetry is in doubt,
#: and the steps from one such check to the next.
DRIFT = 1e-2
CHECK_INTERVAL = 4


class ConjugateGradients:
    """Runs one cycle without a basis to orthogonalise against."""

    def __init__(self, space: Space, window: Window, Q: Block, Z: Block) -> None:
        """Works in the vectors of the Arnoldi process."""
        self._space, self._window, self._Q, self._Z = space, window, Q, Z

    def _coarse_inverse(self, V: Block) -> Array | None:
        """E⁻¹, or None if E is not definite."""
        if not len(V):
            return np.zeros((0, 0))
        values, vectors = np.linalg.eigh(self._window.energies())
        if not (np.all(values > 0) or np.all(values < 0)):
            return None
        return (vectors / values) @ vectors.conj().T

    def solve(self, system: LinearSystem, limit: int) -> tuple[int, bool]:
        """Returns the steps taken, and whether J and M proved symmetric and definite."""
        multiply, precondition, V, b, x, image, is_done = system
        space, w = self._space, self._space.scratch
        assert precondition
        r, s, mean_r = self._Q.vecs[:3]
        inverse = self._coarse_inverse(V)
        sound = inverse is not None
        if inverse is None:
            V, inverse = V[:0], np.zeros((0, 0))
        b.copy(r)
        space.add(r, (V, -inverse @ space.dots((b, self._window.P[: len(V)]))[0]))
        r.copy(image)
        s.zeroEntries()
        # Jp = scale·s + V·(...). Keeping the factor `scale` out of s saves a pass over it.
        alphas, betas, coarse = [], [], []
        shares: list[float] = []
        alpha, gamma, scale = 0.0, 0.0, 1.0
        for step, z in enumerate(self._Z.vecs[:limit]):
            precondition(r, z)
            multiply(z, w)
            checking = step % CHECK_INTERVAL == 1
            pairs = (z, r), (w, z), (r, r), *[(z, s)] * checking
            overlap, (new_gamma, curvature, square, *conjugacy) = space.overlap_and_products(
                z, V, pairs
            )
            c = inverse.dot(overlap)
            beta = new_gamma / gamma if step else 0.0
            curvature -= overlap.conj().dot(c).item().real + (
                beta * new_gamma / alpha if step else 0
            )
            new_alpha = new_gamma / curvature if curvature else math.nan
            drift = alpha * scale * conjugacy[0] / new_gamma + 1 if checking and new_gamma else 0
            if not (abs(drift) <= DRIFT and beta >= 0 and new_alpha * (alpha or new_alpha) > 0):
                sound = False
                break
            alpha, gamma, scale = new_alpha, new_gamma, scale * (beta or 1)
            space.add(s, (V, c / -scale), (w, 1 / scale))
            shares.append(shares[-1] / (shares[-1] + beta) if step else 1.0)
            mean_r.axpby(shares[-1], 1 - shares[-1], r)
            r.axpy(-alpha * scale, s)
            alphas.append(alpha)
            betas.append(beta)
            coarse.append(c)
            # The norm is one step behind, so that it needs no reduction of its own.
            if is_done(step + 1, math.sqrt(square)):
                break
        # The last iterate's weight would cost another M⁻¹r, so it gets the share of the one before.
        shares.append(shares[-1] if shares else 1.0)
        mean_r.axpby(shares[-1], 1 - shares[-1], r)
        # x = Z·weights and Jx = r₀ - mean r + V·Σ weightⱼ·cⱼ.
        weights = _unroll(alphas, betas, shares)
        space.combine(x, (self._Z[: len(weights)], weights))
        correction = weights @ np.reshape(coarse, (len(weights), len(V)))
        space.add(image, (V, correction), (mean_r, -1))
        return step + 1, sound


def _unroll(alphas: list[float], betas: list[float], shares: list[float]) -> Array:
    """The coefficients of the zⱼ in the mean, which each iterate xⱼ joined with its share.

    Here xⱼ₊₁ = xⱼ + αⱼpⱼ and pⱼ = zⱼ + βⱼpⱼ₋₁.
    """
    without_p = np.cumprod(1 - np.array(shares[:0:-1]))[::-1]
    weights = np.array(alphas * (1 - without_p), PETSc.ScalarType)
    for j in reversed(range(1, len(alphas))):
        weights[j - 1] += betas[j] * weights[j]
    return weights
