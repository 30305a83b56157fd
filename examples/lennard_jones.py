"""A cluster of 108 atoms at rest: the gradient of its Lennard-Jones energy is zero.

    mpiexec -n 4 python examples/lennard_jones.py -jacobian exact -seed 2

problems/lennard_jones.py has the residual, and problems/runner.py more options.
"""

from problems.lennard_jones import LennardJones
from problems.options import options
from problems.runner import run

if __name__ == "__main__":
    problem = LennardJones(options.getInt("seed", 1))
    run(problem, "snes_nlkrylov.GCRO")
