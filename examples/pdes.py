"""More PDEs for the benchmark, each of another character than Bratu.

mpiexec -n 2 python examples/pdes.py -problem burgers
"""

from problems.options import options
from problems.pdes import Burgers, Conduction, PoissonBoltzmann
from problems.runner import run

PROBLEMS = {"burgers": (Burgers, 96), "conduction": (Conduction, 64), "3d": (PoissonBoltzmann, 32)}

if __name__ == "__main__":
    name = options.getString("problem", "burgers")
    if name not in PROBLEMS:
        raise ValueError(f"-problem takes {', '.join(PROBLEMS)}, not {name!r}")
    kind, size = PROBLEMS[name]
    run(kind(options.getInt("n", size)), "snes_nlkrylov.GCRO")
