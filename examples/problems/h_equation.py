"""Chandrasekhar's H-equation by the midpoint rule, with a Jacobian that is singular at ω = 1:

    f(h)ᵢ = hᵢ - 1 / (1 - ω/(2n) · Σⱼ (i - ½) hⱼ / (i + j - 1)),    i, j = 1, ..., n.

Every row needs all of h. For a residual each rank therefore sends its n/P values to all others
(one MPI_Allgatherv), and gets its own rows of the Hankel product from FFTs of length about n + n/P.
That is O(n log n) on each rank, so more ranks spread the solver's vectors but hardly the residual.
"""

import numpy as np
from petsc4py import PETSc

from .base import Problem, agree


class HEquation(Problem):
    def __init__(self, n=100_000, omega=0.99, comm=None):
        super().__init__(comm)
        self.omega = omega
        self.dm = PETSc.DMDA().create(sizes=(n,), stencil_width=0, comm=self.comm, setup=False)
        self.dm.setFromOptions()
        self.dm.setUp()
        (self.n,), ((first, last),) = self.dm.getSizes(), self.dm.getRanges()
        self._counts = self.mpi.allgather(last - first)
        self._factor = omega / (2 * self.n) * (np.arange(first, last) + 0.5)
        kernel = 1 / np.arange(first + 1, last + self.n)
        self._length = min(f * 2 ** int(np.ceil(np.log2(len(kernel) / f + 1))) for f in (1, 3, 5))
        self._spectrum = np.fft.rfft(kernel, self._length)

    def __str__(self):
        return f"H-equation, n = {self.n}, ω = {self.omega:g}"

    def start(self):
        h = self.dm.createGlobalVec()
        h.set(1)
        return h

    def _integral(self, h):
        whole = np.empty(self.n)
        self.mpi.Allgatherv(np.ascontiguousarray(h.array_r.real, float), (whole, self._counts))
        sums = np.fft.irfft(self._spectrum * np.fft.rfft(whole[::-1], self._length), self._length)
        return self._factor * sums[self.n - 1 :][: len(self._factor)]

    def residual(self, h, f):
        f.array[:] = h.array_r - 1 / (1 - self._integral(h))

    def product(self, h, v, out):
        out.array[:] = v.array_r - self._integral(v) / (1 - self._integral(h)) ** 2

    def check(self, h):
        exact = 2 / (1 + np.sqrt(max(1 - self.omega, 0)))
        # At a singular root the error is the square root of the residual.
        return agree("mean h", h.sum().real / self.n, exact, 1e-6 if self.omega < 1 else 1e-3)

    def draw(self, axes, values):
        axes.plot((np.arange(self.n) + 0.5) / self.n, values.real)
        axes.set(xlabel="μ", ylabel="H")
