"""The small problem that an Arnoldi process leaves: make ‖βe₁ - Hγ‖ small."""

from __future__ import annotations

import numpy as np

from .._petsc.calls import EPSILON, Array


class Projected:
    """Solves it as it stands, with a shift, or within a trust region."""

    def __init__(self, H: Array, start: float, weights: Array) -> None:
        """`weights` are the squared lengths of the basis vectors, and `start` is β."""
        self._lengths = np.sqrt(weights)
        self._H = H * self._lengths[:, None]
        self._target = np.zeros(len(H))
        self._target[0] = start * self._lengths[0]

    def minimiser(self, shift: float = 0.0) -> Array:
        """The γ of GMRES on J + shift·I."""
        H = self._H + shift * np.eye(*self._H.shape) * self._lengths[:, None]
        # Columns from the window have another scale than those from the Krylov space.
        scales = np.linalg.norm(H, axis=0)
        scales[scales == 0] = 1
        return np.linalg.lstsq(H / scales, self._target, 10 * EPSILON)[0] / scales

    def within(self, radius: float) -> Array:
        """The best γ with a norm of about `radius`: the Levenberg-Marquardt step."""
        left, values, right = np.linalg.svd(self._H, full_matrices=False)
        largest = values[0]
        values, parts = values / largest, left.conj().T @ self._target / largest
        damping = EPSILON**2
        while np.linalg.norm(values * parts / (values**2 + damping)) > radius:
            damping *= 2
        return right.conj().T @ (values * parts / (values**2 + damping))
