"""Conveniences for writing a residual. The solver does not use them.

For a problem F(X) = 0, a dense Mat and a Vec are two views of the same memory. The Vec's inner
product is the Frobenius product, so the solvers become the paper's global methods.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ._petsc.calls import COMPLEX, Array
from ._petsc.process import forget, retire_at_exit
from ._petsc.vectors import read_locks, writable

#: Nothing is subtracted, so the step can lie far below any scale of the problem.
_COMPLEX_STEP = 1e-100


def as_vec(matrix: PETSc.Mat) -> PETSc.Vec:
    """A Vec on the entries of a dense n×p Mat, each rank's rows column by column. Collective."""
    if matrix.getType() not in ("seqdense", "mpidense"):
        raise ValueError(f"as_vec takes a dense Mat, not one of type {matrix.getType()}")
    rows, comm = matrix.getDenseArray(), matrix.comm
    if not all(comm.tompi4py().allgather(rows.flags.f_contiguous)):
        raise ValueError("as_vec takes a dense Mat whose leading dimension is its local row count")
    vec = PETSc.Vec().createWithArray(rows.reshape(-1, order="F"), (rows.size, None), comm=comm)
    vec.compose("nlkrylov_matrix", matrix)  # This keeps the memory alive as long as the Vec.
    return vec


@contextmanager
def as_mat(vec: PETSc.Vec, columns: int) -> Iterator[PETSc.Mat]:
    """The n×`columns` Mat on such a Vec's memory, for the length of a `with` block. Collective."""
    local, size = vec.getSizes()
    if columns < 1 or any(length % columns for length in vec.getOwnershipRanges()):
        raise ValueError(f"as_mat needs each rank's length to be a multiple of columns={columns}")
    read_only = read_locks(vec) > 0
    entries = writable(vec.getArray(readonly=read_only))
    sizes = (local // columns, size // columns), (None, columns)
    matrix = PETSc.Mat().createDense(sizes, array=entries, comm=vec.comm)
    matrix.assemble()
    try:
        yield matrix
    finally:
        matrix.destroy()
        if not read_only:
            vec.stateIncrease()


class _Shell:
    """The context of a Python Mat whose product is a complex step from the last base."""

    create = staticmethod(retire_at_exit)
    destroy = staticmethod(forget)

    def __init__(self, residual: Callable[[Array], Array]) -> None:
        self._residual = residual
        self._base = np.zeros(0)

    def move_to(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._base = x.array_r.astype(float)

    def mult(self, mat: PETSc.Mat, direction: PETSc.Vec, image: PETSc.Vec) -> None:
        value = self._residual(self._base + 1j * _COMPLEX_STEP * direction.array_r.astype(float))
        if not np.iscomplexobj(value):
            raise TypeError("the complex step needs a residual that keeps its argument complex")
        image.array[:] = value.imag / _COMPLEX_STEP


def use_complex_step(snes: PETSc.SNES, residual: Callable[[Array], Array]) -> PETSc.Mat:
    """Make Im f(x + ihv)/h the SNES's Jacobian product, and return the shell Mat that applies it.

    `residual` maps this rank's part of x to its part of f, and must be analytic: no abs, and
    no conjugating norm or dot product. Call this after `setFunction`.
    """
    # `as_vec` and `as_mat` must work on a PETSc that we do not know, where this import may fail.
    from ._petsc.pc import is_fallback_pc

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
