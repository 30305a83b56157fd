"""f(x, y) = (x + y², 1.5xy + y² + y³), whose Jacobian at the root 0 has the null vector (0, 1)."""

import numpy as np
from petsc4py import PETSc

from .base import Problem, agree


class Singular2D(Problem):
    def __init__(self, x=0.1, y=1.0, comm=None):
        super().__init__(comm)
        self.point = np.array([x, y])
        self.path = []

    def __str__(self):
        return "Singular system"

    def start(self):
        x = PETSc.Vec().createMPI(2, comm=self.comm)
        x.array[:] = self.point[slice(*x.getOwnershipRange())]
        return x

    def jacobians(self):
        return ["exact", "differences"]

    def residual(self, point, f):
        x, y = self.gather(point)
        f.array[:] = [x + y * y, 1.5 * x * y + y * y + y**3][slice(*f.getOwnershipRange())]

    def product(self, point, v, out):
        x, y = self.gather(point)
        jacobian = np.array([[1, 2 * y], [1.5 * y, 1.5 * x + 2 * y + 3 * y * y]])
        out.array[:] = (jacobian @ self.gather(v))[slice(*out.getOwnershipRange())]

    def create_snes(self, jacobian="exact"):
        snes = super().create_snes(jacobian)
        self.path = []
        snes.setMonitor(lambda snes, its, norm: self.path.append(self.gather(snes.getSolution())))
        return snes

    def null_space_ratios(self):
        y = np.array(self.path)[:, 1].real
        return y[1:] / y[:-1]

    def check(self, x):
        return agree(
            "y₊/y over the last steps", np.median(self.null_space_ratios()[-5:]), 0.5, 0.02
        )

    def draw(self, axes, values):
        axes.plot(*np.array(self.path).real.T, marker=".")
        axes.set(xlabel="x", ylabel="y")
