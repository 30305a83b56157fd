"""Checks the installation with a small solve, and prints what a C or Fortran program needs."""

import os
import sys
from pathlib import Path
from shlex import quote

import mpi4py
import numpy as np
import petsc4py
from petsc4py import PETSc

import snes_nlkrylov

from .._petsc.calls import EPSILON
from ..krylov import machine

_SOLVER = "snes_nlkrylov.GCRO"
_UNTUNED = "\nNumPy has no OpenBLAS, BLIS, MKL or FlexiBLAS, so small solves will be slower."
#: The error that the default rtol of 1e-8 may leave, or that single precision does.
_LARGEST_ERROR = max(1e-6, 10 * EPSILON**0.5)


def _solves_cube_roots() -> bool:
    x = PETSc.Vec().createMPI(10)
    roots = 1 + np.arange(*x.getOwnershipRange()) / 10

    def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = x.array_r**3 - roots**3

    snes = PETSc.SNES().createPython()
    snes.setPythonType(_SOLVER)
    snes.setFunction(residual, x.duplicate())
    x.set(1)
    snes.solve(None, x)
    x.array[:] -= roots
    return snes.getConvergedReason() > 0 and x.norm() < _LARGEST_ERROR


def _exports() -> str:
    """Shell lines that let a compiled program's interpreter find its library and our packages."""
    modules = snes_nlkrylov, petsc4py, mpi4py, np
    folders = {str(Path(str(module.__file__)).parents[1]) for module in modules}
    # In this interpreter's order, so that the same copy of each package wins.
    search_path = sorted(folders, key=lambda f: sys.path.index(f) if f in sys.path else -1)
    values = {name: os.environ.get(name) for name in ("PETSC_DIR", "PETSC_ARCH")}
    values = {"PYTHONPATH": os.pathsep.join(search_path), **values}
    return "\n".join(f"  export {name}={quote(value)}" for name, value in values.items() if value)


def check_installation() -> int:
    solved, version = _solves_cube_roots(), ".".join(map(str, PETSc.Sys.getVersion()))
    types = f"{np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)} indices"
    outcome = ("passed" if solved else "FAILED") + ("" if machine.IS_FAST else _UNTUNED)
    flags = f"-snes_type python -snes_python_type {_SOLVER}"
    where = f" ({home})" if (home := petsc4py.get_config()["PETSC_DIR"]) else ""
    # The value of -python is quoted twice, since PETSc hands it to a second shell.
    PETSc.Sys.Print(f"""snes_nlkrylov {snes_nlkrylov.__version__} on PETSc {version} ({types})
A small solve on {PETSc.COMM_WORLD.size} rank(s): {outcome}

To try it on any PETSc program, and then to use it, with no edit:
  nlkrylov compare COMMAND...
  nlkrylov run COMMAND...
To find its fastest solver with the same answers:
  nlkrylov tune COMMAND...

Without that launcher, a petsc4py or DOLFINx program needs the flags
  {flags}

A C or Fortran program must use the PETSc of this petsc4py{where},
and needs these flags, and these variables unless this environment is active:
  export PATH={quote(os.path.dirname(sys.executable))}:$PATH
{_exports()}
  -python {quote(quote(sys.executable))} {flags}""")
    return 0 if solved else 1
