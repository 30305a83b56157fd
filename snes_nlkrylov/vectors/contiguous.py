"""Blocks of vectors as NumPy arrays, so that their operations are BLAS-2."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import COMPLEX, Array
from .._petsc.vectors import copy_layout, is_ghosted, log_reduction
from . import blas
from .space import Block, Space, Term


class ContiguousSpace(Space):
    """Keeps each block in one array: its operations are BLAS-2, and unused rows cost no memory."""

    def __init__(self, like: PETSc.Vec) -> None:
        super().__init__(like)
        self._buffer = self.vector()

    def block(self, count: int) -> Block:
        like = self.scratch
        rows = np.zeros((count, self._local_size), PETSc.ScalarType)
        layout = like.getSizes(), like.getBlockSize(), like.comm
        vecs = [PETSc.Vec().createWithArray(row, *layout) for row in rows]
        for vec in vecs:
            copy_layout(like, vec)
        self.vectors += vecs
        return Block(vecs, rows)

    def dots(self, *pairs: tuple[PETSc.Vec, Block | PETSc.Vec]) -> list[Array]:
        operands: list[tuple[Array, Any]] = [
            (w.array_r, b.rows if isinstance(b, Block) else b.array_r[None]) for w, b in pairs
        ]
        total = np.empty(sum([len(rows) for _, rows in operands]), PETSc.ScalarType)
        parts, start = [], 0
        with blas.Serial():
            for w, rows in operands:
                parts.append(total[start : start + len(rows)])
                start += len(rows)
                if COMPLEX:
                    rows.dot(np.conjugate(w, out=self._buffer.array), parts[-1])
                else:
                    rows.dot(w, parts[-1])
        if COMPLEX:
            np.conjugate(total, out=total)
        PETSc.Log.logFlops(2 * start * self._local_size)
        if self._is_parallel and start:
            self._comm.Allreduce(MPI.IN_PLACE, total)
            log_reduction()
        return parts

    def combine(self, out: PETSc.Vec, *terms: Term) -> None:
        if (others := self._multiply_longest(terms, out)) is None:
            out.zeroEntries()
        super().add(out, *(terms if others is None else others))

    def add(self, out: PETSc.Vec, *terms: Term) -> None:
        # NumPy's product cannot accumulate, and the extra pass only pays on longer blocks.
        others = self._multiply_longest(terms, self._buffer, shortest=4)
        super().add(out, *(terms if others is None else (*others, (self._buffer, 1))))

    def _multiply_longest(
        self, terms: tuple[Term, ...], out: PETSc.Vec, shortest: int = 2
    ) -> tuple[Term, ...] | None:
        """out = B·c for the longest block. Returns the other terms, or None if none is long."""
        lengths = [len(block.vecs) if isinstance(block, Block) else 1 for block, _ in terms]
        if max(lengths) < shortest:
            return None
        index = lengths.index(max(lengths))
        block, coefficients = terms[index]
        with blas.Serial():
            coefficients.astype(PETSc.ScalarType, copy=False).dot(block.rows, out.array)
        PETSc.Log.logFlops(2 * lengths[index] * self._local_size)
        return terms[:index] + terms[index + 1 :]


def create_space(like: PETSc.Vec, callbacks_see_blocks: bool) -> Space:
    """Contiguous storage where it is safe and faster. Nests and devices need real Vecs.

    A block's vectors have no ghosts, which only code of the application's would miss.
    """
    plain = like.getType() in ("seq", "mpi") and not (callbacks_see_blocks and is_ghosted(like))
    everywhere = like.comm.tompi4py().allreduce(plain and blas.IS_FAST, MPI.LAND)
    return ContiguousSpace(like) if everywhere else Space(like)
