"""The Bratu problem Δu + λeᵘ = 0 on the unit square, with u = 0 on the boundary."""

import numpy as np

from .base import agree
from .grid import GridProblem, assemble_laplacian_plus, laplacian, shifted
from .options import temporary_options

#: max u of the discrete problem, by (n, λ).
KNOWN_MAXIMA = {(100, 0.5): 0.0378855998710, (128, 6.0): 0.7969991749877}


class Bratu(GridProblem):
    rtol = 1e-14

    def __init__(self, n=100, lam=0.5, x0=1.0, dim=2, comm=None):
        super().__init__(n, x0, dim, comm)
        self.lam = lam

    def __str__(self):
        return f"Bratu, n = {self.n}, λ = {self.lam:g}"

    def stencil(self, u, h):
        with np.errstate(over="ignore"):
            return laplacian(u) - h * h * self.lam * np.exp(shifted(u))

    def _source_slope(self, x):
        return self.lam * np.exp(x.array_r) / (self.dm.getSizes()[0] + 1) ** 2

    def product(self, x, v, out):
        self.apply(lambda u, h: laplacian(u), v, out)
        out.array[:] -= self._source_slope(x) * v.array_r

    def assemble(self, x, J, P):
        assemble_laplacian_plus(-self._source_slope(x), self.dm, J, P)

    def check(self, x):
        maximum, sizes = x.max()[1], self.dm.getSizes()
        if sizes == (self.n,) * 2 and (self.n, self.lam) in KNOWN_MAXIMA:
            return agree("max u", maximum, KNOWN_MAXIMA[self.n, self.lam], 1e-6)
        passed, text = super().check(x)
        return passed, f"max u = {maximum:.13g}, {text}"


def follow_branch(problem, steps, text="", jacobian="differences"):
    """Returns the root at λ = 6. `text` holds options."""
    snes, u = problem.create_snes(jacobian), problem.start()
    snes.setTolerances(rtol=1e-8)
    snes.setErrorIfNotConverged(True)
    with temporary_options(text):
        snes.setFromOptions()
    for problem.lam in np.linspace(0, 6, steps + 1)[1:]:  # noqa: B020
        snes.solve(None, u)
    snes.destroy()
    return u
