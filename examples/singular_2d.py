"""f(x, y) = (x + y², 1.5xy + y² + y³), whose Jacobian at the root 0 has the null vector (0, 1).

    python examples/singular_2d.py -x 0.1 -y 1

The paper's theorem says that y, the error in the null space, halves with each step.
"""

from problems.options import options
from problems.runner import run
from problems.singular_2d import Singular2D

if __name__ == "__main__":
    problem = Singular2D(options.getReal("x", 0.1), options.getReal("y", 1.0))
    run(problem, "snes_nlkrylov.GMRESR")
