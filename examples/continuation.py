"""Bratu's lower branch, followed in λ from 0 to 6: each root is the start for the next.

mpiexec -n 2 python examples/continuation.py -n 128 -steps 24 -snes_nlkrylov_recycle
"""

import sys

import numpy as np
from bratu import Bratu
from common import PETSc, options, set_default_options


def follow_branch(problem, steps, text=""):
    """Returns the root at λ = 6. `text` holds options."""
    snes, u = problem.create_snes(), problem.start()
    snes.setTolerances(rtol=1e-8)
    snes.setErrorIfNotConverged(True)
    problem.configure(snes, text)
    for problem.lam in np.linspace(0, 6, steps + 1)[1:]:  # noqa: B020
        snes.solve(None, u)
    snes.destroy()
    return u


if __name__ == "__main__":
    set_default_options(snes_type="python", snes_python_type="snes_nlkrylov.GCRO", snes_mf=True)
    bratu = Bratu(options.getInt("n", 128), x0=0)
    passed, verdict = bratu.check(follow_branch(bratu, options.getInt("steps", 24)))
    PETSc.Sys.Print(
        f"{bratu}, by continuation on {bratu.comm.size} rank(s)\n"
        f"  evaluations  {bratu.evaluations}\n"
        f"  check        {'passed' if passed else 'FAILED'}: {verdict}"
    )
    sys.exit(not passed)
