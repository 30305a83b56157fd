"""Time, work and peak memory of a few time steps in 3D.

One case has a million unknowns under hypre. The other has differenced products under ILU.

Each solver has processes of its own, which run this module, since a peak of memory outlasts its
cause. `nlkrylov compare` would make up to ten such runs, and does not measure memory.
"""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from . import fem, race
from .differenced import DIFFERENCED
from .solving import EVENTS

RANKS, STEPS = 2, 3
#: Along each edge.
CELLS, DIFFERENCED_CELLS, QUICK_CELLS = 100, 43, 12


def _peak_bytes():
    """The sum of the ranks' largest resident sizes so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return MPI.COMM_WORLD.allreduce(unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _solve(cells, text, path):
    from .fem_forms import box
    from .fem_stepping import solve
    from .iterative_workloads import cooling

    # A mesh of tetrahedra has six times the cells, which would swell both solvers' memory.
    workload = cooling(box((int(cells),) * 3, shape="hexahedron"), STEPS)
    before = _peak_bytes()
    if run := solve(workload, text, race.Limit(), EVENTS):
        # Quantiles do not depend on the partition, so separate runs can be compared.
        run.answer = np.quantile(run.answer, np.linspace(0, 1, 21))
    peaks = before, _peak_bytes()
    if MPI.COMM_WORLD.rank == 0:
        Path(path).write_bytes(pickle.dumps((run, peaks)))


def _compare(cells, options, repeats):
    folders = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    # os.environ lacks what MPI_Init has put into this process's real environment.
    environment, peaks = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}, {}
    # Under mpi4py's runner an exception on one rank ends the others.
    command = ["mpiexec", "-n", str(RANKS), sys.executable, "-m", "mpi4py", "-m", __name__]

    def launch(solver, limit):
        with tempfile.NamedTemporaryFile() as file:
            words = [*command, str(cells), f"{fem.ENTRANTS[solver]} {options}", file.name]
            if subprocess.run(words, stdin=subprocess.DEVNULL, env=environment).returncode:
                raise SystemExit(f"{solver} did not solve the large problem")
            run, peaks[solver] = pickle.load(file)
        return run

    result = race.race("large", launch, {s: s for s in fem.ENTRANTS}, repeats, tolerance=1e-6)
    unknowns = (cells + 1) ** 3
    facts = {"unknowns": f"{unknowns:,}", "ranks": RANKS, "time steps": STEPS}
    facts["peak MB before solving"] = round(peaks["newtonls"][0] / 1e6)
    facts |= {f"{solver}'s peak MB": round(peak / 1e6) for solver, (_, peak) in peaks.items()}
    beyond = (peaks["GCRO"][1] - peaks["newtonls"][1]) / (8 * unknowns)
    return result | {"facts": facts | {"beyond newtonls, in vectors": round(beyond)}}


def cases(plan):
    set_ups = {
        "cooling": (CELLS, ""),
        "differenced cooling": (DIFFERENCED_CELLS, f"{DIFFERENCED} -pc_type bjacobi"),
    }
    return {
        name: partial(_compare, QUICK_CELLS if plan.quick else cells, options, plan.timings(1))
        for name, (cells, options) in set_ups.items()
    }


def rows(results):
    return [race.row(name, result, "newtonls", digits=1) for name, result in results.items()]


if __name__ == "__main__":
    _solve(*sys.argv[1:])
