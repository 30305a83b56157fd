"""A membrane on [-2, 2]² over the unit hemisphere ψ: u ≥ ψ, -Δu ≥ 0, and one of them is tight.

The membrane lies on the hemisphere out to a radius a. Beyond it u is a multiple of ln(2/r), which
also gives the boundary values. That u and its slope are continuous at a fixes a and the multiple.
"""

import numpy as np
from petsc4py import PETSc

from .grid import GridProblem, assemble_laplacian_plus, laplacian
from .summary import draw_square

HALF_WIDTH = 2


def _contact_radius():
    a = 0.7
    for _ in range(50):
        a = (1 + np.log(HALF_WIDTH / a)) ** -0.5
    return a


CONTACT_RADIUS = _contact_radius()


def hemisphere(r):
    """ψ, which bounds nothing outside the unit disc."""
    return np.where(r < 1, np.sqrt(np.maximum(1 - r * r, 0)), PETSc.NINFINITY)


def membrane(r):
    """The solution of the continuous problem."""
    a = CONTACT_RADIUS
    free = a * a / np.sqrt(1 - a * a) * np.log(HALF_WIDTH / np.maximum(r, a))
    return np.where(r < a, hemisphere(r), free)


class Obstacle(GridProblem):
    """The residual is -h²Δu. The caller gives `bounds()` to the SNES."""

    rtol = 1e-10

    def __init__(self, n=64, comm=None):
        super().__init__(n, comm=comm)
        self.h = 2 * HALF_WIDTH / (self.n + 1)
        i, j = (np.arange(first - 1, last + 1) for first, last in self.dm.getRanges())
        outside = (i < 0) | (i == self.n) | ((j < 0) | (j == self.n))[:, None]
        radii = self._radii(i, j)
        self._radius = radii[1:-1, 1:-1].ravel()
        # The ghosts beyond the boundary are zero, so its values enter as a load.
        self._load = -laplacian(np.where(outside, membrane(radii), 0))

    def __str__(self):
        return f"Obstacle, n = {self.n}"

    def _radii(self, i, j):
        x, y = ((index + 1) * self.h - HALF_WIDTH for index in (i, j))
        return np.hypot(x, y[:, None])

    def _vec(self, values):
        vec = self.dm.createGlobalVec()
        vec.array[:] = values
        return vec

    def jacobians(self):
        return ["assembled", "differences"]

    def start(self):
        return self._vec(np.maximum(hemisphere(self._radius), 0))

    def bounds(self):
        return self._vec(hemisphere(self._radius)), self._vec(PETSc.INFINITY)

    def stencil(self, u, _):
        return laplacian(u) - self._load

    def assemble(self, x, J, P):
        assemble_laplacian_plus(0, self.dm, J, P)

    def _violation(self, x):
        """The largest |min(u - ψ, f)|, which is zero just at the discrete solution."""
        f = x.duplicate()
        self.residual(x, f)
        gap = x.array_r.real - hemisphere(self._radius)
        return self._vec(np.minimum(gap, f.array_r.real)).norm(PETSc.NormType.INFINITY)

    def check(self, x):
        error = (x - self._vec(membrane(self._radius))).norm(PETSc.NormType.INFINITY)
        # The closed form is only as near as the grid allows, so the violation is the sharp test.
        allowed, violation = self.h**2, self._violation(x)
        return error <= allowed and violation <= 1e-7, (
            f"{error:.1e} from the closed form, allowed {allowed:.1e}, "
            f"complementarity to {violation:.1e}"
        )

    def draw(self, axes, values):
        indices, edge = np.arange(self.n), HALF_WIDTH - self.h / 2
        draw_square(axes, values, span=(-edge, edge))
        gap = values.real.reshape(self.n, -1) - hemisphere(self._radii(indices, indices))
        contact = np.where(gap < 1e-8, 1, np.nan)
        extent = (-edge, edge) * 2
        axes.imshow(contact, origin="lower", extent=extent, cmap="Reds", vmin=0, vmax=1.5)
        angles = np.linspace(0, 2 * np.pi, 200)
        axes.plot(CONTACT_RADIUS * np.cos(angles), CONTACT_RADIUS * np.sin(angles), "k--")
        axes.set(xlabel="red: in contact; dashed: the exact edge")
