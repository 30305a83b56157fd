"""A membrane on [-2, 2]², pulled down over a hemisphere: a problem with variable bounds.

    mpiexec -n 4 python examples/obstacle.py -n 64 -plot contact.png
    mpiexec -n 4 python examples/obstacle.py -jacobian differences
    mpiexec -n 4 python examples/obstacle.py -snes_type vinewtonrsls

-n is the number of interior points a side, and the plot shows the contact set.
problems/obstacle.py has the residual, and the closed form that the answer is checked against.
"""

from problems.obstacle import Obstacle
from problems.options import options
from problems.runner import run

if __name__ == "__main__":
    problem = Obstacle(options.getInt("n", 64))
    lower, upper = problem.bounds()
    run(problem, "snes_nlkrylov.GCRO", prepare=lambda snes: snes.setVariableBounds(lower, upper))
