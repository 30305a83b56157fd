"""The square systems of Moré, Garbow and Hillstrom, from 1, 10 and 100 times the standard start.

    python examples/hard_starts.py

Prints which starts default GCRO and its peers solve; MINPACK's hybrid method needs SciPy.
"""

from problems import PETSc
from problems.hard_starts import SOLVERS, STARTS, survey

if __name__ == "__main__":
    for solver in SOLVERS:
        failed, false_successes = survey(solver)
        PETSc.Sys.Print(
            f"{solver}: {len(STARTS) - len(failed)} of {len(STARTS)} solved, "
            f"{len(false_successes)} false successes\n  failed: "
            + ", ".join(f"{name} ×{factor}" for name, factor in failed)
        )
