"""Time, work and peak memory of a few time steps with a million unknowns in 3D, under hypre.

Each solver has processes of its own, since a peak of memory outlasts its cause.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .fem import NEWTON
from .report import interleave, progress, spread
from .solving import ours

RANKS, STEPS = 2, 3
#: Along each edge.
CELLS, QUICK_CELLS = 100, 12
SOLVERS = {"newtonls": NEWTON, "GCRO": ours()}


def _launch(solver, cells):
    progress(f"{(cells + 1) ** 3:,} unknowns on {RANKS} ranks: {solver}")
    folders = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    # os.environ lacks what MPI_Init has put into this process's real environment.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.json")
        # Under mpi4py's runner an exception on one rank ends the others.
        command = ["mpiexec", "-n", RANKS, sys.executable, "-m", "mpi4py", "-m"]
        command += [f"{__package__}.large_run", cells, STEPS, SOLVERS[solver], path]
        done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, env=environment)
        if done.returncode or not (run := json.loads(path.read_text()))["converged"]:
            raise SystemExit(f"{solver} did not solve the large problem")
    return run


def measure(plan):
    cells = QUICK_CELLS if plan.quick else CELLS
    runs = interleave({s: partial(_launch, s, cells) for s in SOLVERS}, plan.timings(1))
    if not np.allclose(*(runs[solver][0]["quantiles"] for solver in SOLVERS), rtol=1e-6):
        raise SystemExit("GCRO does not agree with Newton on the large problem")
    return {
        solver: repeats[0] | {"seconds": [run["seconds"] for run in repeats]}
        for solver, repeats in runs.items()
    }


def rows(results):
    newton, table = results["newtonls"], []
    for solver, run in results.items():
        ratio = statistics.median(run["seconds"]) / statistics.median(newton["seconds"])
        beyond = (run["peak bytes"] - newton["peak bytes"]) / (8 * run["unknowns"])
        table.append(
            {
                "solver": solver,
                "unknowns": f"{run['unknowns']:,}",
                "ranks": run["ranks"],
                "time steps": run["steps"],
                "s": spread(run["seconds"], 1),
                "over newtonls": f"{ratio:.2f}",
                " / ".join(run["work"]): " / ".join(map(str, run["work"].values())),
                "peak MB before solving": f"{run['peak bytes before solving'] / 1e6:.0f}",
                "peak MB": f"{run['peak bytes'] / 1e6:.0f}",
                "beyond newtonls, in vectors": f"{beyond:.0f}" * (run is not newton),
            }
        )
    return table
