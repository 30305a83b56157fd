"""Fisher's equation uₜ = Δu/20 + 5u(1 - u), by implicit steps of a TS.

    mpiexec -n 2 python examples/time_stepping.py -n 64 -ts_type bdf -snes_nlkrylov_recycle

A bump of population spreads over the unit square. The check is against the same run with newtonls.
"""

import sys

import numpy as np
from common import PETSc, options, set_default_options
from grid import GridProblem, laplacian, shifted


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
        self.configure(ts, text)
        ts.solve(u)
        ts.destroy()
        return u


if __name__ == "__main__":
    set_default_options(snes_type="python", snes_python_type="snes_nlkrylov.GCRO", snes_mf=True)
    problem = Fisher(options.getInt("n", 64))
    state = problem.integrate()
    evaluations, problem.evaluations = problem.evaluations, 0
    stepping = [f"-newton_{k} {v}" for k, v in options.getAll().items() if k.startswith("ts_")]
    reference = problem.integrate(
        " ".join(["-newton_snes_mf -newton_snes_ksp_ew", *stepping]), "newton_"
    )
    error = (state - reference).norm() / reference.norm()
    PETSc.Sys.Print(
        f"Fisher's equation, n = {problem.n}, {problem.comm.size} rank(s)\n"
        f"  evaluations  {evaluations}, and {problem.evaluations} with newtonls\n"
        f"  check        {'passed' if error < 1e-6 else 'FAILED'}: {error:.1e} from newtonls"
    )
    sys.exit(not error < 1e-6)
