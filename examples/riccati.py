"""A nonsymmetric algebraic Riccati equation, FGᵀ + AX + XB - XPQᵀX = 0, for an n×p matrix X.

    mpiexec -n 4 python examples/riccati.py -n 1000 -p 50

problems/riccati.py has the residual, and problems/runner.py more options.
"""

import resource

from problems import PETSc
from problems.options import options
from problems.riccati import Riccati
from problems.runner import run

if __name__ == "__main__":
    problem = Riccati(options.getInt("n", 1000), options.getInt("p", 50))
    run(problem, "snes_nlkrylov.GCRO")
    peak = problem.mpi.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    PETSc.Sys.Print(f"  peak memory  {peak / 2**20:.2f} GiB over all ranks")
