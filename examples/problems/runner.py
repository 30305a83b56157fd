"""One solve of a Problem, as the command line says.

Besides PETSc's options, the solver's and those in summary.py, there is

    -jacobian differences|exact|assembled   where products come from, if the problem has a choice
"""

import time

from .options import options, set_default_options
from .summary import summarise


def run(problem, solver, prepare=None):
    """`solver` is the default of -snes_python_type. `prepare` gets the SNES before the options."""
    set_default_options(snes_type="python")
    kind = options.getString("snes_type")
    jacobian = options.getString("jacobian", problem.jacobians()[0])
    if kind == "python":
        set_default_options(snes_python_type=solver)
    elif jacobian == "differences" and kind.startswith(("newton", "ksp")):
        set_default_options(snes_mf=True)
    snes = problem.create_snes(jacobian)
    if prepare:
        prepare(snes)
    snes.setConvergenceHistory(100_000)
    snes.setFromOptions()

    problem.mpi.Barrier()
    began = time.perf_counter()
    snes.solve(None, problem.start())
    seconds = time.perf_counter() - began

    problem.follow(snes)
    check = problem.check(snes.getSolution())
    summarise(str(problem), snes, problem.evaluations, seconds, check, problem.draw)
    snes.destroy()
