"""A cluster of 108 atoms at rest: the gradient of its Lennard-Jones energy is zero.

The atoms start on an FCC lattice of density 0.85, each coordinate moved by up to ±0.1. Each rank
owns some atoms and gathers all positions. Exact products come from the complex step.
"""

import itertools

import numpy as np
from petsc4py import PETSc

from snes_nlkrylov import use_complex_step

from .base import Problem, agree

ATOMS, ENERGY = 108, -579.46385885


class LennardJones(Problem):
    def __init__(self, seed=1, comm=None):
        super().__init__(comm)
        cell = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
        lattice = np.concatenate([cell + c for c in itertools.product(range(3), repeat=3)])
        shake = np.random.default_rng(seed).uniform(-0.1, 0.1, lattice.shape)
        self._positions = lattice * (4 / 0.85) ** (1 / 3) + shake
        self._mine = np.array_split(np.arange(ATOMS), self.comm.size)[self.comm.rank]

    def __str__(self):
        return "Lennard-Jones cluster"

    def start(self):
        x = PETSc.Vec().createMPI((3 * len(self._mine), None), comm=self.comm)
        x.array[:] = self._positions[self._mine].ravel()
        return x

    def _pairs(self, x):
        """The offsets from this rank's atoms to all atoms, and their inverse squared lengths."""
        everyone = np.concatenate(self.mpi.allgather(x)).reshape(-1, 3)
        offsets = x.reshape(-1, 1, 3) - everyone
        itself = self._mine[:, None] == np.arange(ATOMS)
        return offsets, ~itself / ((offsets * offsets).sum(axis=2) + itself)

    def gradient(self, x):
        offsets, s = self._pairs(x)
        s3 = s * s * s
        return np.einsum("ij,ijk->ik", 24 * s * s3 * (1 - 2 * s3), offsets).ravel()

    def residual(self, x, f):
        f.array[:] = self.gradient(x.array_r)

    def jacobians(self):
        return ["differences", "exact"]

    def use_exact_products(self, snes, like):
        def counted(x):
            self.evaluations += 1
            return self.gradient(x)

        use_complex_step(snes, counted)

    def check(self, x):
        # A cluster that has been blown apart has no gradient either.
        s3 = self._pairs(x.array_r)[1].real ** 3
        return agree("energy", self.mpi.allreduce(2 * (s3 * s3 - s3).sum()), ENERGY, 1e-7)

    def draw(self, axes, values):
        x, y, z = values.real.reshape(-1, 3).T
        axes.scatter(x + 0.15 * z, y + 0.1 * z, c=z)
