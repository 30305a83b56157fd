"""Chandrasekhar's H-equation by the midpoint rule, with a Jacobian that is singular at ω = 1:

    f(h)ᵢ = hᵢ - 1 / (1 - ω/(2n) · Σⱼ (i - ½) hⱼ / (i + j - 1)),    i, j = 1, ..., n.

    mpiexec -n 8 python examples/h_equation.py
    mpiexec -n 8 python examples/h_equation.py -n 100000 -omega 1 -plot h.png

problems/h_equation.py has the residual, and problems/runner.py more options.
"""

from problems.h_equation import HEquation
from problems.options import options
from problems.runner import run

if __name__ == "__main__":
    problem = HEquation(options.getInt("n", 100_000), options.getReal("omega", 0.99))
    run(problem, "snes_nlkrylov.GCRO")
