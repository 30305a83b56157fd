"""Nonlinear Krylov solvers as a PETSc SNES plugin.

    -snes_type python -snes_python_type snes_nlkrylov.GCRO

The methods are those of Werner, Wan and Międlar, "nlKrylov: A Unified Framework for Nonlinear
GCR-type Krylov Subspace Methods".
"""

# Some binary distributions find their MPI library only if mpi4py loads it before PETSc does.
from mpi4py import MPI as _MPI  # noqa: F401

from .helpers.complex_step import use_complex_step
from .helpers.dense import as_mat, as_vec
from .methods import GCR, GCRO, GMRESR, LGMRES, Orthomin
from .snes.misspelt import stand_in as _stand_in

__version__ = "0.2.0"
__all__ = ["GCR", "GCRO", "GMRESR", "LGMRES", "Orthomin", "as_mat", "as_vec", "use_complex_step"]


def __getattr__(name: str) -> type:
    return _stand_in(name, ["GCR", "GMRESR", "GCRO", "LGMRES", "Orthomin"])
