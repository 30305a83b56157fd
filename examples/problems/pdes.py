"""More PDEs for the benchmark, each of another character than Bratu."""

import numpy as np

from .grid import GridProblem, laplacian, shifted


class Burgers(GridProblem):
    """Nonsymmetric: -Δu + 20 u (uₓ + uᵧ) + 30 uₓ = 100."""

    def __str__(self):
        return f"Burgers, n = {self.n}"

    def stencil(self, u, h):
        ux, uy = ((shifted(u, axis, 1) - shifted(u, axis, -1)) / 2 for axis in (1, 0))
        return laplacian(u) + h * (20 * shifted(u) * (ux + uy) + 30 * ux) - 100 * h * h


class Conduction(GridProblem):
    """Strongly nonlinear: -div((1 + u²) grad u) = 200. The conductivity spans a factor of 12."""

    def __str__(self):
        return f"Nonlinear conduction, n = {self.n}"

    def stencil(self, u, h):
        here, out = shifted(u), -200 * h * h
        for axis, side in np.ndindex(2, 2):
            there = shifted(u, axis, 2 * side - 1)
            out = out + (1 + (here + there) ** 2 / 4) * (here - there)
        return out


class PoissonBoltzmann(GridProblem):
    """Three-dimensional: -Δu + 10 sinh u = 300."""

    def __init__(self, n, comm=None):
        super().__init__(n, dim=3, comm=comm)

    def __str__(self):
        return f"Poisson-Boltzmann, n = {self.n}"

    def stencil(self, u, h):
        with np.errstate(over="ignore"):
            return laplacian(u) + h * h * (10 * np.sinh(shifted(u)) - 300)
