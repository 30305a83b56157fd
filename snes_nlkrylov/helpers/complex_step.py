"""Jacobian products that are exact to rounding, for residuals written in NumPy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import COMPLEX, Array
from .._petsc.pc import is_fallback_pc
from .._petsc.process import forget, retire_at_exit

#: Nothing is subtracted, so the step can lie far below any scale of the problem.
_STEP = 1e-100


class _Shell:
    """The context of a Python Mat whose product is a complex step from the last base."""

    def __init__(self, residual: Callable[[Array], Array]) -> None:
        self._residual = residual
        self._base = np.zeros(0)

    def create(self, mat: PETSc.Mat) -> None:
        retire_at_exit(mat)

    def destroy(self, mat: PETSc.Mat) -> None:
        forget(mat)

    def move_to(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._base = x.array_r.astype(float)

    def mult(self, mat: PETSc.Mat, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        value = self._residual(self._base + 1j * _STEP * direction.array_r.astype(float))
        if not np.iscomplexobj(value):
            raise TypeError("the complex step needs a residual that keeps its argument complex")
        image.array[:] = value.imag / _STEP


def use_complex_step(snes: PETSc.SNES, residual: Callable[[Array], Array]) -> PETSc.Mat:
    """Make Im f(x + ihv)/h the SNES's Jacobian product, and return the shell Mat that applies it.

    `residual` maps this rank's part of x to its part of f, and must be analytic: no abs, and
    no conjugating norm or dot product. Call this after `setFunction`.
    """
    if COMPLEX:
        raise ValueError("the complex step needs a PETSc with real scalars")
    f, shell = snes.getFunction()[0], _Shell(residual)
    if not f:
        raise ValueError("call setFunction before use_complex_step")
    mat = PETSc.Mat().createPython((f.getSizes(), f.getSizes()), shell, comm=snes.comm)
    mat.setUp()
    snes.setJacobian(shell.move_to, mat)
    if (pc := snes.getKSP().getPC()).getType() and is_fallback_pc(pc):
        # An earlier setFromOptions has chosen a factorisation, which a shell Mat cannot have.
        pc.setType(PETSc.PC.Type.NONE)
    return mat
