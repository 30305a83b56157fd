"""Nonlinear Krylov solvers as a PETSc SNES plugin.

    -snes_type python -snes_python_type snes_nlkrylov.GCRO

`nlkrylov run PROGRAM`, or `install()` in a script, brings it into solvers of the type newtonls.

The methods are those of Werner, Wan and Międlar, "nlKrylov: A Unified Framework for Nonlinear
GCR-type Krylov Subspace Methods".
"""

import os as _os
import sys as _sys

__version__ = "0.4.0"
__all__ = [
    "GCR",
    "GCRO",
    "GMRESR",
    "LGMRES",
    "LinearGCRO",
    "Orthomin",
    "as_mat",
    "as_vec",
    "install",
    "use_complex_step",
]


def _is_launcher() -> bool:
    """Whether this process is `nlkrylov` with arguments. If it started MPI, no program could."""
    if len(getattr(_sys, "argv", ())) < 2:
        return False
    # While -m imports a module's package, the module's name is not yet in argv.
    if _sys.argv[0] == "-m":
        return _sys.orig_argv[-len(_sys.argv)] in (__name__, f"-m{__name__}")
    return _os.path.basename(_sys.argv[0]) == "nlkrylov"


if not _is_launcher():
    # Some binary distributions find their MPI library only if mpi4py loads it before PETSc does.
    from mpi4py import MPI as _MPI  # noqa: F401

    # Under the launcher the start of PETSc imports our modules, so none may be half imported.
    from petsc4py import PETSc as _PETSc  # noqa: F401

    from ._petsc.calls import UnknownPetsc as _UnknownPetsc
    from ._petsc.layout import check_petsc as _check_petsc
    from .launch.arrival import install
    from .snes import misspelt as _misspelt

    _CLASSES = "GCR", "GMRESR", "GCRO", "LGMRES", "Orthomin", "LinearGCRO"
    try:
        from .helpers import as_mat, as_vec

        _check_petsc()
        from .helpers import use_complex_step
        from .linear.ksp_type import LinearGCRO
        from .methods import GCR, GCRO, GMRESR, LGMRES, Orthomin
    except (RuntimeError, AttributeError, KeyError) as _error:
        # The import must succeed, so that `install` can leave the program to Newton.
        _unknown = _UnknownPetsc.shown_by(_error)
        globals().update(dict.fromkeys(_CLASSES, _misspelt.refusing(_unknown)))

        def use_complex_step(*arguments: object, **keywords: object) -> None:  # type: ignore[misc]
            raise _unknown

    def __getattr__(name: str) -> object:
        return _misspelt.stand_in(name, _CLASSES)
