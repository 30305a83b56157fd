"""Work vectors, and the two block operations on them: dot products and linear combinations."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from . import _blas, _petsc
from ._petsc import Array


class Block:
    """A run of vectors; `rows` is their local data as one array, where they are contiguous."""

    __slots__ = ("rows", "vecs")

    def __init__(self, vecs: list[PETSc.Vec], rows: Array | None = None) -> None:
        self.vecs, self.rows = vecs, rows

    def __len__(self) -> int:
        return len(self.vecs)

    def __getitem__(self, part: slice) -> Block:
        return Block(self.vecs[part], None if self.rows is None else self.rows[part])


class Space:
    """Allocates vectors like a given one and owns them. Works through Vec operations alone."""

    def __init__(self, like: PETSc.Vec) -> None:
        self.dimension: int = like.getSize()
        self._comm = like.comm.tompi4py()
        self.vectors = [like.duplicate()]
        # A nest's "local" dot product is already reduced, so it cannot be fused with others.
        self._fused = like.getType() != PETSc.Vec.Type.NEST

    @property
    def scratch(self) -> PETSc.Vec:
        """A vector for anyone to use, but not across a call to someone else."""
        return self.vectors[0]

    def vector(self) -> PETSc.Vec:
        self.vectors.append(self.scratch.duplicate())
        return self.vectors[-1]

    def block(self, count: int) -> Block:
        return Block([self.vector() for _ in range(count)])

    def destroy(self) -> None:
        while self.vectors:
            self.vectors.pop().destroy()

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` holds on some rank."""
        if self._comm.size == 1:
            return flag
        _petsc.log_reduction()
        return self._comm.allreduce(flag, MPI.LOR)

    def dots(self, *pairs: tuple[PETSc.Vec, Block | PETSc.Vec]) -> list[Array]:
        """For each (w, B) the array Bᴴw, all in one reduction."""
        lists = [(w, b.vecs if isinstance(b, Block) else [b]) for w, b in pairs]
        return _petsc.multi_dots(lists, self._fused)

    def norms(self, *vectors: PETSc.Vec) -> list[float]:
        """The 2-norms, in one reduction and never from a cache that one rank may have lost."""
        return [abs(float(s[0].real)) ** 0.5 for s in self.dots(*((v, v) for v in vectors))]

    def combine(self, out: PETSc.Vec, *terms: tuple[Block, Array]) -> None:
        """out = Σ B·c. `out` must not be part of any B."""
        out.zeroEntries()
        for block, coefficients in terms:
            self.add(out, block, coefficients)

    def add(self, out: PETSc.Vec, block: Block, coefficients: Array) -> None:
        """out += B·c."""
        if len(block):
            out.maxpy(coefficients.astype(PETSc.ScalarType, copy=False), block.vecs)

    def reflect(self, block: Block, normal: Array, spare: PETSc.Vec) -> None:
        """B = B·(I - 2·normal·normalᴴ), in place. Neither PETSc nor NumPy has this rank-1 update."""
        self.combine(spare, (block, normal))
        for vec, coefficient in zip(block.vecs, -2 * normal.conj()):
            vec.axpy(coefficient, spare)


class ContiguousSpace(Space):
    """Keeps each block in one array: its operations are BLAS-2, and unused rows cost no memory."""

    def __init__(self, like: PETSc.Vec) -> None:
        super().__init__(like)
        self._buffer = np.empty(like.getLocalSize(), PETSc.ScalarType)

    def block(self, count: int) -> Block:
        like = self.scratch
        rows = np.zeros((count, like.getLocalSize()), PETSc.ScalarType)
        layout = like.getSizes(), like.getBlockSize(), like.comm
        vecs = [PETSc.Vec().createWithArray(row, *layout) for row in rows]
        for vec in vecs:
            _petsc.copy_layout(like, vec)
        self.vectors += vecs
        return Block(vecs, rows)

    def dots(self, *pairs: tuple[PETSc.Vec, Block | PETSc.Vec]) -> list[Array]:
        with _blas.Serial():
            parts = [self._local_dots(w.array_r, b) for w, b in pairs]
        count = sum(map(len, parts))
        PETSc.Log.logFlops(2 * count * len(self._buffer))
        if self._comm.size == 1 or not parts:
            return parts
        total = np.concatenate(parts)
        self._comm.Allreduce(MPI.IN_PLACE, total)
        _petsc.log_reduction()
        start = 0
        for part in parts:
            part[:] = total[start : start + len(part)]
            start += len(part)
        return parts

    def _local_dots(self, w: Array, other: Block | PETSc.Vec) -> Array:
        if not isinstance(other, Block):
            return np.array([np.vdot(other.array_r, w)])
        assert other.rows is not None
        if _petsc.COMPLEX:
            return np.dot(other.rows, np.conjugate(w, out=self._buffer)).conj()
        return np.dot(other.rows, w)

    def combine(self, out: PETSc.Vec, *terms: tuple[Block, Array]) -> None:
        longest, *others = sorted(terms, key=lambda term: -len(term[0]))
        self._multiply(*longest, out.array)
        for block, coefficients in others:
            self.add(out, block, coefficients)

    def add(self, out: PETSc.Vec, block: Block, coefficients: Array) -> None:
        # NumPy's product cannot accumulate, and the extra pass only pays on longer blocks.
        if len(block) <= 3:
            super().add(out, block, coefficients)
            return
        self._multiply(block, coefficients, self._buffer)
        target = out.array
        target += self._buffer

    def _multiply(self, block: Block, coefficients: Array, out: Array) -> None:
        assert block.rows is not None
        with _blas.Serial():
            if len(block) == 1:
                np.multiply(block.rows[0], coefficients[0], out=out)
            else:
                np.dot(coefficients.astype(out.dtype, copy=False), block.rows, out=out)
        PETSc.Log.logFlops(2 * block.rows.size)


def create_space(like: PETSc.Vec) -> Space:
    """Contiguous storage where it is safe and faster. Nests, ghosts and devices need real Vecs."""
    plain = like.getType() in ("seq", "mpi") and not _petsc.is_ghosted(like)
    everywhere = like.comm.tompi4py().allreduce(plain and _blas.IS_FAST, MPI.LAND)
    return ContiguousSpace(like) if everywhere else Space(like)
