"""Matrix-valued problems F(X) = 0: a dense Mat and a Vec as two views of the same memory.

The Vec's inner product is the Frobenius product, so the solvers become the paper's global methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._petsc.vectors import read_locks, writable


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
