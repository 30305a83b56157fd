"""Fisher's equation uₜ = Δu/20 + 5u(1 - u), by implicit steps of a TS.

    mpiexec -n 2 python examples/time_stepping.py -n 64 -ts_type bdf -snes_nlkrylov_recycle

A bump of population spreads over the unit square. The check is against the same run with newtonls.
"""

import sys

from problems import PETSc
from problems.fisher import Fisher
from problems.options import options, set_default_options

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
