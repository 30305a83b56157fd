"""A Kohn-Sham model with two orbitals: H(V)V = VΛ, with H(V) = L + diag(L⁻¹ρ - γρ^⅓).

`orthonormal` asks for VᵀV = I, and its Jacobian is singular at the root. `fixed` asks for CᵀV = I,
where C is SCF's answer. The paper gives neither γ nor the scale of L: here γ = 0.5, and L is the
7-point stencil without 1/h². The unknown is the (n³ + 2)×2 matrix of V over Λ, split by rows. The
start is two SCF steps from L's lowest modes, and the check is against SCF run to the end.
"""

import numpy as np
from petsc4py import PETSc

from .base import Problem

P = 2


class KohnSham(Problem):
    rtol = 1.8e-11

    def __init__(self, n=16, gamma=0.5, normalisation="orthonormal", comm=None):
        super().__init__(comm)
        if normalisation not in ("orthonormal", "fixed"):
            raise ValueError(f"-normalisation takes orthonormal or fixed, not {normalisation!r}")
        self.n, self.gamma, self.normalisation = n, gamma, normalisation
        # L has identity rows where the unknown holds Λ, so that all share one layout.
        self.L = PETSc.Mat().createAIJ((n**3 + P,) * 2, nnz=(7, 6), comm=self.comm)
        rows = np.arange(*self.L.getOwnershipRange())
        self._on_grid = (rows < n**3)[:, None]
        self._tail = (rows[:, None] == n**3 + np.arange(P)).astype(float)
        point = np.array(np.unravel_index(rows % n**3, (n,) * 3)).T
        for row, here in zip(rows, point):
            self.L[row, row] = 6 if row < n**3 else 1
            for axis, side in np.ndindex(3, 2):
                if row < n**3 and 0 <= here[axis] + 2 * side - 1 < n:
                    self.L[row, row + (2 * side - 1) * n ** (2 - axis)] = -1
        self.L.assemble()
        self._poisson = PETSc.PC().create(self.comm)
        self._poisson.setType("redundant")
        self._poisson.setOperators(self.L)
        self._in, self._out = self.L.createVecs()
        waves = np.array([[1, 1, 1], [2, 1, 1]])
        modes = np.sin(np.pi * (point[:, None] + 1) * waves / (n + 1)).prod(axis=2)
        self._start = self._scf(self._on_grid * modes / ((n + 1) / 2) ** 1.5, steps=2)
        self.reference = self._scf(self._start[0], steps=200)

    def __str__(self):
        return f"Kohn-Sham, n = {self.n}, {self.normalisation}"

    def _columnwise(self, operation, V):
        result = np.empty_like(V)
        for column in range(V.shape[1]):
            self._in.array[:] = V[:, column]
            operation(self._in, self._out)
            result[:, column] = self._out.array_r
        return result

    def _gram(self, U, V):
        return self.mpi.allreduce(U.T @ V)

    def _hamiltonian(self, V):
        density = (V * V).sum(axis=1, keepdims=True)
        potential = self._columnwise(self._poisson.apply, density) - self.gamma * np.cbrt(density)
        return lambda U: self._columnwise(self.L.mult, U) + potential * U

    def _lowest_pairs(self, H, V, reduction):
        """Inverse iteration, preconditioned by L, with Rayleigh-Ritz."""
        first = None
        for _ in range(500):
            V = V @ np.linalg.inv(np.linalg.cholesky(self._gram(V, V))).T
            HV = H(V)
            values, rotation = np.linalg.eigh(self._gram(V, HV))
            V, left = V @ rotation, HV @ rotation - V @ rotation * values
            error = np.sqrt(np.trace(self._gram(left, left)))
            first = first or error
            if error <= max(reduction * first, 1e-14):
                break
            V = V - self._columnwise(self._poisson.apply, left)
        return V, values, first

    def _scf(self, V, steps):
        for _ in range(steps):
            V, values, error = self._lowest_pairs(self._hamiltonian(V), V, 1e-3)
            if error < 1e-13:
                break
        return V, values

    def start(self):
        V, values = self._start
        signs = np.sign(np.diag(self._gram(self.reference[0], V)))
        x = PETSc.Vec().createMPI((V.size, None), comm=self.comm)
        x.array[:] = (V * signs + self._tail * values).ravel(order="F")
        return x

    def _split(self, x):
        X = x.array_r.reshape(P, -1).T
        return X * self._on_grid, self._gram(self._tail, X)

    def residual(self, x, f):
        V, multipliers = self._split(x)
        C = V if self.normalisation == "orthonormal" else self.reference[0]
        constraint = self._tail @ (np.eye(P) - self._gram(C, V))
        f.array[:] = (self._hamiltonian(V)(V) - V @ multipliers + constraint).ravel(order="F")

    def eigenvalues(self, x):
        return np.sort(np.linalg.eigvals(self._split(x)[1]).real)

    def check(self, x):
        values = self.eigenvalues(x)
        error = np.abs(values - self.reference[1]).max()
        return error < 1e-8, f"eigenvalues {values[0]:.10f}, {values[1]:.10f}, {error:.1e} from SCF"
