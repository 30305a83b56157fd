"""uₜ = Δu - 50u³ + a circling source, by steps that lag the nonlinear factor. There is no SNES.

    mpiexec -n 2 python examples/semi_implicit.py -n 200 -steps 40 -pc_type gamg

Each step solves a linear system with a new matrix. The run is made with LinearGCRO and with GMRES,
and the check is that their last states agree.
"""

import sys
import time

import numpy as np
from problems import PETSc
from problems.grid import GridProblem, assemble_laplacian_plus
from problems.options import options, set_default_options

STEP = 2e-3


def march(dm, ksp, steps):
    """Returns the last state, and the seconds in the solves."""
    A, u, b = dm.createMat(), dm.createGlobalVec(), dm.createGlobalVec()
    h = 1 / (dm.getSizes()[0] + 1)
    x, y = (a.ravel() for a in np.meshgrid(*(h * np.arange(*r) + h for r in dm.getRanges())))
    seconds = 0.0
    for step in range(steps):
        torch = 0.5 + 0.5j + 0.25 * np.exp(0.05j * step)
        source = 500 * np.exp(-50 * abs(x + 1j * y - torch) ** 2)
        assemble_laplacian_plus(h * h * (1 / STEP + 50 * u.array_r**2), dm, A, A)
        b.array[:] = h * h * (u.array_r / STEP + source)
        ksp.setOperators(A)
        began = time.perf_counter()
        ksp.solve(b, u)
        seconds += time.perf_counter() - began
        if ksp.getConvergedReason() <= 0:
            sys.exit(f"step {step} failed")
    return u, seconds


if __name__ == "__main__":
    set_default_options(pc_type="gamg", ksp_rtol=1e-8)
    dm, steps = GridProblem(options.getInt("n", 200)).dm, options.getInt("steps", 40)
    ours, gmres = PETSc.KSP().create(), PETSc.KSP().create()
    ours.setType("python")
    ours.setPythonType("snes_nlkrylov.LinearGCRO")
    for ksp in ours, gmres:
        ksp.setFromOptions()
    (state, seconds), (reference, gmres_seconds) = (march(dm, k, steps) for k in (ours, gmres))
    error = (state - reference).norm() / reference.norm()
    PETSc.Sys.Print(
        f"Semi-implicit steps, {state.size} unknowns, {dm.comm.size} rank(s)\n"
        f"  seconds      {seconds:.2f}, and {gmres_seconds:.2f} with GMRES\n"
        f"  check        {'passed' if error < 1e-6 else 'FAILED'}: {error:.1e} from GMRES"
    )
    sys.exit(not error < 1e-6)
