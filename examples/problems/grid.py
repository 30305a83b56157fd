"""Finite differences on the interior points of a unit square or cube, with u = 0 outside."""

import numpy as np
from petsc4py import PETSc

from .base import Problem, small_residual
from .summary import draw_square


class GridProblem(Problem):
    """A subclass gives `stencil(u, h)`: its rank's residual from its ghosted values."""

    def __init__(self, n, x0=0.0, dim=2, comm=None):
        super().__init__(comm)
        self.x0 = x0
        self.dm = PETSc.DMDA().create(
            sizes=(n,) * dim,
            boundary_type=(PETSc.DM.BoundaryType.GHOSTED,) * dim,
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=1,
            comm=self.comm,
            setup=False,
        )
        self.dm.setFromOptions()
        self.dm.setUp()
        self.n = self.dm.getSizes()[0]
        if self.n % 2 == 0:
            # Multigrid can halve an even number of points only as cells.
            self.dm.setInterpolationType(PETSc.DMDA.InterpolationType.Q0)

    def start(self):
        x = self.dm.createGlobalVec()
        x.set(self.x0)
        return x

    def apply(self, stencil, x, out):
        """Exchange ghosts with the neighbours, then out = stencil(u, h) on this rank's points."""
        dm = self.dm
        local = dm.getLocalVec()
        local.zeroEntries()
        dm.globalToLocal(x, local)
        u = local.array_r.reshape(dm.getGhostCorners()[1][::-1])
        out.array[:] = stencil(u, 1 / (dm.getSizes()[0] + 1)).ravel()
        dm.restoreLocalVec(local)

    def residual(self, x, f):
        self.apply(self.stencil, x, f)

    def check(self, x):
        return small_residual(self, x)

    def draw(self, axes, values):
        draw_square(axes, values, round(len(values) ** (1 / self.dm.getDim())))


def shifted(u, axis=0, offset=0):
    """The owned points of a ghosted array, moved by `offset` along `axis`."""
    moves = [offset * (a == axis) for a in range(u.ndim)]
    return u[tuple(slice(1 + move, length - 1 + move) for move, length in zip(moves, u.shape))]


def laplacian(u):
    """-h²Δu."""
    out = 2 * u.ndim * shifted(u)
    for axis in range(u.ndim):
        out -= shifted(u, axis, -1)
        out -= shifted(u, axis, 1)
    return out


def assemble_laplacian_plus(diagonal, dm, J, P):
    """P = -h²Δ + diag(diagonal), where J is P itself or is matrix-free."""
    shape = dm.getGhostCorners()[1][::-1]
    index = np.arange(np.prod(shape), dtype=PETSc.IntType).reshape(shape)
    around = [shifted(index, axis, side) for axis in range(index.ndim) for side in (-1, 1)]
    columns = np.stack([part.ravel() for part in (shifted(index), *around)], axis=1)
    values = np.full(columns.shape, -1, PETSc.ScalarType)
    values[:, 0] = 2 * index.ndim + diagonal
    # Ghosts beyond the boundary map to negative indices, which PETSc skips.
    P.setValuesLocalRCV(columns[:, :1], columns, values)
    P.assemble()
    if J != P:
        J.assemble()
