"""Fisher's equation uₜ = Δu/20 + 5u(1 - u), by implicit steps of a TS."""

import numpy as np
from petsc4py import PETSc

from .grid import GridProblem, laplacian, shifted
from .options import temporary_options


class Fisher(GridProblem):
    def stencil(self, u, h):
        """-uₜ."""
        here = shifted(u)
        return laplacian(u) / (20 * h * h) - 5 * here * (1 - here)

    def start(self):
        u = super().start()
        x, y = ((np.arange(*span) + 1) / (self.n + 1) for span in self.dm.getRanges())
        u.array[:] = np.exp(-40 * ((x - 0.3) ** 2 + (y[:, None] - 0.4) ** 2)).ravel()
        return u

    def _implicit_residual(self, ts, time, u, rate, f):
        self.evaluations += 1
        self.residual(u, f)
        f.axpy(1, rate)

    def integrate(self, text="", prefix=None):
        """Returns the state at t = 1. `text` holds options."""
        ts, u = PETSc.TS().create(self.comm), self.start()
        ts.setOptionsPrefix(prefix)
        ts.setType(PETSc.TS.Type.BEULER)
        ts.setIFunction(self._implicit_residual, u.duplicate())
        ts.setTimeStep(0.02)
        ts.setMaxTime(1)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        with temporary_options(text):
            ts.setFromOptions()
        ts.solve(u)
        ts.destroy()
        return u
