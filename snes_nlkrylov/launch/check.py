"""Checks the installation with a small solve, and prints what a C or Fortran program needs."""

from __future__ import annotations

import os
import shlex
import sys
from pathlib import Path

import mpi4py
import numpy as np
import petsc4py
from petsc4py import PETSc

import snes_nlkrylov

from .._petsc.calls import EPSILON
from ..krylov import machine

SOLVER = "snes_nlkrylov.GCRO"
UNTUNED = "NumPy has no OpenBLAS, BLIS, MKL or FlexiBLAS, so small solves will be slower."
#: The error that the default rtol of 1e-8 may leave, or that single precision does.
_LARGEST_ERROR = max(1e-6, 10 * EPSILON**0.5)


def solves_cube_roots() -> bool:
    x = PETSc.Vec().createMPI(10)
    roots = 1 + np.arange(*x.getOwnershipRange()) / 10

    def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = x.array_r**3 - roots**3

    snes = PETSc.SNES().createPython()
    snes.setPythonType(SOLVER)
    snes.setFunction(residual, x.duplicate())
    x.set(1)
    snes.solve(None, x)
    x.array[:] -= roots
    solved = snes.getConvergedReason() > 0 and x.norm() < _LARGEST_ERROR
    snes.destroy()
    return solved


def exports() -> list[str]:
    """Shell lines that let a compiled program's interpreter find its library and our packages."""
    modules = snes_nlkrylov, petsc4py, mpi4py, np
    folders = {str(Path(str(module.__file__)).parents[1]) for module in modules}
    # In this interpreter's order, so that the same copy of each package wins.
    search_path = sorted(folders, key=lambda f: sys.path.index(f) if f in sys.path else -1)
    lines = [
        f"export PATH={shlex.quote(os.path.dirname(sys.executable))}:$PATH",
        f"export PYTHONPATH={shlex.quote(os.pathsep.join(search_path))}",
    ]
    chosen = (name for name in ("PETSC_DIR", "PETSC_ARCH") if os.environ.get(name))
    return lines + [f"export {name}={shlex.quote(os.environ[name])}" for name in chosen]


def check_installation() -> int:
    solved = solves_cube_roots()
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    flags = f"-snes_type python -snes_python_type {SOLVER}"
    where = f" ({home})" if (home := petsc4py.get_config()["PETSC_DIR"]) else ""
    lines = [
        f"snes_nlkrylov {snes_nlkrylov.__version__} on PETSc {version} "
        f"({np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)} indices)",
        f"A small solve on {PETSc.COMM_WORLD.size} rank(s): {'passed' if solved else 'FAILED'}",
        *([] if machine.IS_FAST else [UNTUNED]),
        "",
        "To try it on any PETSc program, and then to use it, with no edit:",
        "  nlkrylov compare COMMAND...",
        "  nlkrylov run COMMAND...",
        "",
        "Without that launcher, a petsc4py or DOLFINx program needs the flags",
        f"  {flags}",
        "",
        f"A C or Fortran program must use the PETSc of this petsc4py{where},",
        "and needs these flags, and these variables unless this environment is active:",
        *(f"  {line}" for line in exports()),
        # PETSc hands this value to a second shell.
        f"  -python {shlex.quote(shlex.quote(sys.executable))} {flags}",
    ]
    PETSc.Sys.Print("\n".join(lines))
    return 0 if solved else 1
