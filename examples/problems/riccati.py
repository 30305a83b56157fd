"""A nonsymmetric algebraic Riccati equation, FGᵀ + AX + XB - XPQᵀX = 0, for an n×p matrix X.

The unknown is a dense Mat, split by rows, that the solver sees as a Vec on the same memory.
A residual sends one row of X to a neighbour, and its first five rows to all.
"""

import numpy as np
from petsc4py import PETSc

from snes_nlkrylov import as_mat, as_vec

from .base import Problem, small_residual

R, S = 3, 5


class Riccati(Problem):
    def __init__(self, n=1000, p=50, comm=None):
        super().__init__(comm)
        self.n, self.p = n, p
        self.A = PETSc.Mat().createAIJ((n, n), nnz=(2, 1), comm=self.comm)
        self._rows = np.arange(*self.A.getOwnershipRange())
        for i in self._rows:
            self.A[i, i], self.A[i, (i + 1) % n] = 3 if i < n - 1 else 1.9, -1
        self.A.assemble()
        self.B = 3 * np.eye(p) - np.roll(np.eye(p), 1, axis=1)
        self.B[0, 0] = 2
        self.P = np.zeros((p, S))
        self.P[:S] = np.eye(S) + np.eye(S, k=-1)
        #: The rows of FGᵀ that are not zero.
        self.source = np.zeros((S, p))
        self.source[:R, :R] = -np.eye(R) - np.eye(R, k=1)
        self.source[R - 1, R - 1] = -0.9
        self._top = self._rows[self._rows < S]

    def __str__(self):
        return f"Riccati, n = {self.n}, p = {self.p}"

    def start(self):
        X = PETSc.Mat().createDense(((len(self._rows), self.n), (None, self.p)), comm=self.comm)
        X.setUp()
        X.assemble()
        return as_vec(X)

    def _view(self, vec, writable=False):
        return (vec.array if writable else vec.array_r).reshape(self.p, -1).T

    def _first_rows(self, X):
        """QᵀX."""
        rows = np.zeros((S, self.p), X.dtype)
        rows[self._top] = X[: len(self._top)]
        return self.mpi.allreduce(rows)

    def _linear_part(self, x, out):
        with as_mat(x, self.p) as X:
            AX = self.A.matMult(X)
            out[:] = AX.getDenseArray() + self._view(x) @ self.B
            AX.destroy()

    def residual(self, x, f):
        X, out = self._view(x), self._view(f, writable=True)
        self._linear_part(x, out)
        out -= X @ self.P @ self._first_rows(X)
        out[: len(self._top)] += self.source[self._top]

    def product(self, x, v, image):
        X, V, out = self._view(x), self._view(v), self._view(image, writable=True)
        self._linear_part(v, out)
        out -= V @ self.P @ self._first_rows(X) + X @ self.P @ self._first_rows(V)

    def check(self, x):
        passed, text = small_residual(self, x)
        # Of the equation's many solutions, the one sought has no negative entry.
        return passed and x.min()[1] > -1e-7, f"{text}, min X = {x.min()[1]:.1e}"
