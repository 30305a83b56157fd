"""Sequences of small systems whose callbacks cost little, so that a solver's own work shows."""

import numpy as np
from petsc4py import PETSc


class Conduction:
    """A torch circles over a plate with cold edges, in backward Euler steps on an n by n grid.

    The conductivity is 1 + u², so the flux is the gradient of u + u³/3.
    """

    STEP = 5e-3

    def __init__(self, n):
        self.size = n * n
        nodes = np.arange(self.size, dtype=PETSc.IntType)
        row, column = np.divmod(nodes, n)
        inside = np.stack([row > 0, column > 0, nodes >= 0, column < n - 1, row < n - 1], axis=1)
        self._starts = np.append(0, inside.sum(axis=1).cumsum()).astype(PETSc.IntType)
        self._columns = (nodes[:, None] + [-n, -1, 0, 1, n])[inside].astype(PETSc.IntType)
        stencil = self.STEP * (n + 1) ** 2 * np.array([-1, -1, 4, -1, -1], PETSc.ScalarType)
        self._weights = np.broadcast_to(stencil, inside.shape)[inside]
        self._diagonal = np.flatnonzero(self._weights.real > 0)
        self._diffusion = self.create_matrix()
        self._potential = self._diffusion.createVecRight()
        self._places = (column + 1 + 1j * (row + 1)) / (n + 1)

    def create_matrix(self):
        csr = self._starts, self._columns, self._weights
        return PETSc.Mat().createAIJ(self.size, csr=csr, comm=PETSc.COMM_SELF)

    def advance(self, index, x):
        torch = 0.5 + 0.5j + 0.25 * np.exp(0.1j * index)
        self._known = x.array_r + self.STEP * 200 * np.exp(-50 * abs(self._places - torch) ** 2)

    def residual(self, snes, x, f):
        u = x.array_r
        self._potential.array[:] = u + u * u * u / 3
        self._diffusion.mult(self._potential, f)
        f.array[:] += u - self._known

    def jacobian(self, snes, x, J, P):
        values = self._weights * (1 + x.array_r**2)[self._columns]
        values[self._diagonal] += 1
        P.setValuesCSR(self._starts, self._columns, values)
        P.assemble()


class Springs:
    """Uncoupled stiffening springs under a swaying load. Newton can hardly cost less."""

    def __init__(self, size):
        self.size = size
        self._stiffness = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)

    def create_matrix(self):
        return PETSc.Mat().createAIJ(self.size, nnz=1, comm=PETSc.COMM_SELF)

    def advance(self, index, x):
        self._load = 1 + np.sin(index / 10)

    def residual(self, snes, x, f):
        u = x.array_r
        f.array[:] = u + u * u * u / 10 - self._load

    def jacobian(self, snes, x, J, P):
        self._stiffness.array[:] = 1 + 0.3 * x.array_r**2
        P.setDiagonal(self._stiffness)
        P.assemble()
