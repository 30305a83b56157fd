"""The problems that the examples, tests and studies solve, and the means to run one.

Importing this package starts PETSc with the command line, unless it has been started already.
"""

import sys
import time

import petsc4py
from mpi4py import MPI

petsc4py.init(sys.argv)

# A program takes PETSc from here: imported any earlier, it would miss the command line.
from petsc4py import PETSc  # noqa: E402

__all__ = ["PETSc"]


def _abort_all_ranks(*exception):
    """The other ranks would wait for this one for ever."""
    sys.__excepthook__(*exception)
    sys.stderr.flush()
    if MPI.COMM_WORLD.size > 1:
        time.sleep(1)  # MPICH's launcher drops what it has not yet forwarded
        MPI.COMM_WORLD.Abort(1)


sys.excepthook = _abort_all_ranks
