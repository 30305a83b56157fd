"""One solver's run for the part `large`. Arguments: cells, steps, PETSc options, a JSON file."""

import json
import resource
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from . import fem
from .fem_forms import box
from .iterative_workloads import cooling

WORLD = MPI.COMM_WORLD


def _peak_bytes():
    """The sum of the ranks' largest resident sizes so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return WORLD.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def main(cells, steps, options_text, path):
    # A mesh of tetrahedra has six times the cells, which would swell both solvers' memory.
    workload = cooling(box((int(cells),) * 3, shape="hexahedron"), int(steps))
    before = _peak_bytes()
    run = fem.run(workload, options_text)
    result = {
        "unknowns": run.solution.size,
        "ranks": WORLD.size,
        "steps": int(steps),
        "converged": run.converged,
        "seconds": run.seconds,
        "work": run.counts | {"iterations": run.iterations},
        "peak bytes before solving": before,
        "peak bytes": _peak_bytes(),
        # These do not depend on the partition, so separate runs can be compared.
        "quantiles": np.quantile(run.solution, np.linspace(0, 1, 21)).tolist(),
    }
    if WORLD.rank == 0:
        Path(path).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
