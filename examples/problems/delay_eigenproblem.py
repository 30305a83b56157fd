"""The eigenvalue nearest zero of a delay equation on [0, π]²: (Δ + a + e^(-2λ) b) v = λv.

The unknown is (v, λ), with λ on the last rank, and the last equation is cᵀv = 1. The start is the
eigenpair of Δ + a + b nearest zero. A residual takes a sparse product and two dot products.
"""

import numpy as np
from petsc4py import PETSc

from .base import Problem, agree, small_residual

EIGENVALUE_AT_64 = -2.39371831e-3


class DelayEigenproblem(Problem):
    rtol = 1e-11

    def __init__(self, n=64, comm=None):
        super().__init__(comm)
        self.n, side, h = n, n - 1, np.pi / n
        size = side * side
        self.A = PETSc.Mat().createAIJ((size + 1,) * 2, nnz=(5, 4), comm=self.comm)
        rows = np.arange(*self.A.getOwnershipRange())
        self.b, self.c, self.last = (self.A.createVecRight() for _ in range(3))
        i, j = np.divmod(rows, side)
        x, y, on_grid = (i + 1) * h, (j + 1) * h, rows < size
        self.b.array[:] = on_grid * (np.sin(x + y) + 1.31)
        self.c.array[:] = on_grid / side
        self.last.array[:] = ~on_grid
        a = (np.sin(x) * np.sin(y)) ** 2
        for row, r, s, value in zip(rows, i, j, a):
            self.A[row, row] = value - 4 / h**2 if row < size else 0
            for p, q in (r - 1, s), (r + 1, s), (r, s - 1), (r, s + 1):
                if row < size and 0 <= p < side and 0 <= q < side:
                    self.A[row, p * side + q] = 1 / h**2
        self.A.assemble()
        self._start = self._nearest_eigenpair()

    def __str__(self):
        return f"Delay eigenproblem, n = {self.n}"

    def _nearest_eigenpair(self):
        """Inverse iteration on Δ + a + b."""
        T, v, image = self.A.copy(), self.c.copy(), self.c.duplicate()
        T.setDiagonal(self.b + self.last, PETSc.InsertMode.ADD)
        solver = PETSc.PC().create(self.comm)
        solver.setType("redundant")
        solver.setOperators(T)
        for _ in range(30):
            solver.apply(v, image)
            image.copy(v)
            v.normalize()
        v.scale(np.sign(v.dot(self.c)))
        T.mult(v, image)
        v.axpy(v.dot(image), self.last)
        return v

    def start(self):
        return self._start.copy()

    def _operator(self, lam, v, out):
        """(T(λ) - λ)v, and -cᵀv in the last row."""
        self.A.mult(v, out)
        on_grid = 1 - self.last.array_r
        out.array[:] += (np.exp(-2 * lam) * self.b.array_r - lam * on_grid) * v.array_r
        out.axpy(-v.dot(self.c), self.last)

    def residual(self, x, f):
        self._operator(x.dot(self.last), x, f)
        f.axpy(1, self.last)

    def product(self, x, v, out):
        lam = x.dot(self.last)
        self._operator(lam, v, out)
        slope = -2 * np.exp(-2 * lam) * self.b.array_r - (1 - self.last.array_r)
        out.array[:] += v.dot(self.last) * slope * x.array_r

    def check(self, x):
        lam = x.dot(self.last).real
        if self.n == 64:
            return agree("λ", lam, EIGENVALUE_AT_64, 1e-9)
        passed, text = small_residual(self, x)
        return passed, f"λ = {lam:.9g}, {text}"

    def draw(self, axes, values):
        image = values[:-1].real.reshape(self.n - 1, -1)
        axes.imshow(image, origin="lower", extent=(0, np.pi, 0, np.pi))
