"""The parts of scripts/benchmark.py and scripts/reproduce.py."""

import sys
from pathlib import Path

import petsc4py
from mpi4py import MPI  # noqa: F401  (some wheels find MPI only through mpi4py)

petsc4py.init([])  # the scripts' arguments are not PETSc's
sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
