"""The eigenvalue nearest zero of a delay equation on [0, π]²: (Δ + a + e^(-2λ) b) v = λv.

    mpiexec -n 4 python examples/delay_eigenproblem.py -n 64

problems/delay_eigenproblem.py has the residual, and problems/runner.py more options.
"""

from problems.delay_eigenproblem import DelayEigenproblem
from problems.options import options
from problems.runner import run

if __name__ == "__main__":
    problem = DelayEigenproblem(options.getInt("n", 64))
    run(problem, "snes_nlkrylov.GCRO")
