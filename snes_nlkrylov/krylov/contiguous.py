"""Blocks of vectors as NumPy arrays, so that their operations are BLAS-2.

Small problems spend their time in these few calls, so each is kept short.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import COMPLEX, Array
from .._petsc.vectors import copy_layout, is_ghosted
from . import machine
from .machine import has_room
from .space import Block, Space, Term

#: NumPy's product cannot accumulate, and its extra pass only pays on blocks of this length.
WORTH_A_PASS = 4

_Scalar, _log_flops = PETSc.ScalarType, PETSc.Log.logFlops


class ContiguousSpace(Space):
    """Keeps each block in one array, whose unused rows cost no memory."""

    def __init__(self, like: PETSc.Vec) -> None:
        super().__init__(like)
        buffer = self.block(1)
        self._buffer, self._buffer_row = buffer.vecs[0], buffer.rows[0]

    def block(self, count: int) -> Block:
        like = self.scratch
        # NumPy asks for huge pages here, which spares most page faults, but not in `zeros`.
        rows = np.empty((count, self._local_size), _Scalar)
        layout = like.getSizes(), like.getBlockSize(), like.comm
        vecs = [PETSc.Vec().createWithArray(row, *layout) for row in rows]
        copy_layout(like, vecs)
        self.vectors += vecs
        return Block(vecs, rows)

    def _operand(self, w: PETSc.Vec) -> Array:
        """Bᴴw is the conjugate of B times the conjugate of w, which copies less."""
        return np.conjugate(w.array_r, out=self._buffer_row) if COMPLEX else w.array_r

    def _total(self, sums: Array) -> Array:
        _log_flops(2 * len(sums) * self._local_size)
        self._reduce(sums)
        return np.conjugate(sums, out=sums) if COMPLEX else sums

    def dots(self, *pairs: tuple[PETSc.Vec, Block | PETSc.Vec]) -> list[Array]:
        blocks = [b.rows if isinstance(b, Block) else b.array_r[None] for _, b in pairs]
        sums, parts, start = np.empty(sum(map(len, blocks)), _Scalar), [], 0
        for (w, _), rows in zip(pairs, blocks):
            parts.append(self._dot(rows, self._operand(w), sums[start : start + len(rows)]))
            start += len(rows)
        self._total(sums)
        return parts

    def overlaps(self, w: PETSc.Vec, V: Block, Q: Block) -> Array:
        if COMPLEX:
            return super().overlaps(w, V, Q)
        dot, values, middle, rows = self._dot, w.array_r, len(V.vecs), Q.rows
        sums = np.zeros(middle + len(rows) + 2, _Scalar)
        if middle:
            dot(V.rows, values, sums[:middle])
        if Q.vecs:
            dot(rows, values, sums[middle:-2])
            newest = rows[-1]
            sums[-1] = dot(newest, newest)
        sums[-2] = dot(values, values)
        return self._total(sums)

    def subtract(
        self, out: PETSc.Vec, w: PETSc.Vec, V: Block, Q: Block, coefficients: Array, factor: float
    ) -> None:
        middle = len(V.vecs)
        if out is w or middle < 2:
            super().subtract(out, w, V, Q, coefficients, factor)
            return
        coefficients = coefficients * -factor
        self._dot(coefficients[:middle], V.rows, out.array)
        _log_flops(2 * middle * self._local_size)
        if len(Q.vecs) < WORTH_A_PASS:
            out.maxpy([*coefficients[middle:].tolist(), factor], [*Q.vecs, w])
        else:
            self._multiply(Q, coefficients[middle:], self._buffer_row)
            out.maxpy([factor, 1.0], [w, self._buffer])

    def combine(self, out: PETSc.Vec, *terms: Term) -> None:
        block, coefficients = terms[0]
        if type(block) is Block and len(block.vecs) > 1:
            self._multiply(block, coefficients, out.array)
            self.add(out, *terms[1:])
        else:
            super().combine(out, *terms)

    def add(self, out: PETSc.Vec, *terms: Term) -> None:
        vecs, factors, is_buffered = [], [], False
        for block, coefficients in terms:
            if type(block) is not Block:
                vecs.append(block)
                factors.append(coefficients)
            elif len(block.vecs) >= WORTH_A_PASS and not is_buffered:
                self._multiply(block, coefficients, self._buffer_row)
                vecs.append(self._buffer)
                factors.append(1.0)
                is_buffered = True
            else:
                vecs += block.vecs
                factors += coefficients.tolist()
        if vecs:
            out.maxpy(factors, vecs)

    def _multiply(self, block: Block, coefficients: Array, out: Array) -> None:
        self._dot(coefficients.astype(_Scalar, copy=False), block.rows, out)
        _log_flops(2 * len(block.vecs) * self._local_size)


def create_space(like: PETSc.Vec, callbacks_see_blocks: bool) -> Space:
    """Contiguous storage where it is safe and faster. Nests and devices need real Vecs.

    A block's vectors have no ghosts, which only code of the application's would miss.
    """
    plain = like.getType() in ("seq", "mpi") and not (callbacks_see_blocks and is_ghosted(like))
    everywhere = like.comm.tompi4py().allreduce(plain and machine.IS_FAST, MPI.LAND)
    return ContiguousSpace(like) if everywhere and has_room(like, 1) else Space(like)
