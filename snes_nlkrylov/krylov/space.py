"""Work vectors, and the two block operations on them: dot products and linear combinations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import TINY, Array
from .._petsc.vectors import log_reduction, multi_dots, unlock
from . import machine

#: So many entries of some tens of vectors fit into a core's cache.
CHUNK = 2048
_MAXIMUM = PETSc.NormType.INFINITY


class Size(NamedTuple):
    """The 2-norm and the maximum norm of a vector."""

    length: float
    peak: float

    def over(self, other: Size) -> float:
        """The worse of the two ratios. It is infinite if either is not a number."""
        ratios = self.length / (other.length or TINY), self.peak / (other.peak or TINY)
        return max(ratios) if math.isfinite(sum(ratios)) else math.inf


class Block:
    """A run of vectors; `rows` is their local data as one array, where they are contiguous."""

    __slots__ = ("rows", "vecs")

    def __init__(self, vecs: list[PETSc.Vec], rows: Any = None) -> None:
        self.vecs, self.rows = vecs, rows

    def __len__(self) -> int:
        return len(self.vecs)

    def __getitem__(self, part: slice) -> Block:
        return Block(self.vecs[part], None if self.rows is None else self.rows[part])

    def read(self, chunk: slice) -> Array:
        """A run of this rank's entries, with a row for each vector."""
        if self.rows is None:
            return np.array([vec.array_r[chunk].copy() for vec in self.vecs])
        return self.rows[:, chunk]


class Split(NamedTuple):
    """w = [V Q]·coefficients + a remainder.

    The last pass is measured but not subtracted, so that the caller can fuse that with a store.
    """

    coefficients: Array
    #: What is still to be subtracted from w.
    pending: Array
    #: The squared lengths of w as it came, of w as it is, and of the remainder.
    whole: float
    present: float
    left: float


#: A block with an array of coefficients, or a vector with a number.
Term = tuple[Block | PETSc.Vec, Any]


class Space:
    """Allocates vectors like a given one and owns them. Works through Vec operations alone."""

    def __init__(self, like: PETSc.Vec) -> None:
        self.dimension: int = like.getSize()
        self._comm, self._local_size = like.comm.tompi4py(), like.getLocalSize()
        self.ranks: int = self._comm.size
        self._is_parallel = self.ranks > 1
        self._dot = machine.serial_dot()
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

    def unlock(self) -> None:
        for vec in self.vectors:
            unlock(vec)

    def _reduce(self, array: Array, operation: MPI.Op = MPI.SUM) -> Array:
        """Over all ranks, in place."""
        if self._is_parallel and array.size:
            log_reduction()
            self._comm.Allreduce(MPI.IN_PLACE, array, operation)
        return array

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` holds on some rank."""
        return self.maxima(flag)[0] > 0 if self._is_parallel else flag

    def maxima(self, *values: float) -> list[float]:
        """The largest of each over all ranks."""
        return self._reduce(np.array(values, float), MPI.MAX).tolist()

    def sizes(
        self, vectors: Sequence[PETSc.Vec], flags: Sequence[bool] = ()
    ) -> tuple[list[Size], list[bool]]:
        """Both norms of each vector, and whether each flag holds anywhere, in one reduction."""
        if not self._is_parallel:
            return [Size(vec.norm(), vec.norm(_MAXIMUM)) for vec in vectors], list(flags)
        arrays, count = [vec.array_r for vec in vectors], len(vectors)
        squares = [self._dot(array.conj(), array).real for array in arrays]
        local = np.array([*squares, *(abs(a).max(initial=0.0) for a in arrays), *flags], float)
        log_reduction()
        # MPI has no operation that adds some entries and takes the largest of others.
        self._comm.Allgather(local, everyones := np.empty((self._comm.size, len(local))))
        sums, largest = everyones.sum(0).tolist(), everyones.max(0).tolist()
        sizes = [Size(sums[at] ** 0.5, largest[count + at]) for at in range(count)]
        return sizes, [flag > 0 for flag in largest[2 * count :]]

    def sums(self, values: Array) -> Array:
        """The sum of each over all ranks."""
        return self._reduce(np.array(values, float))

    def dots(self, *pairs: tuple[PETSc.Vec, Block | PETSc.Vec]) -> list[Array]:
        """For each (w, B) the array Bᴴw, all in one reduction."""
        lists = [(w, b.vecs if isinstance(b, Block) else [b]) for w, b in pairs]
        return multi_dots(lists, self._fused)

    def products(self, *pairs: tuple[PETSc.Vec, PETSc.Vec]) -> list[float]:
        """The real parts of dot products of single vectors, in one reduction."""
        if not self._is_parallel:
            return [w.dot(v).real for w, v in pairs]
        return [product.item().real for product in self.dots(*pairs)]

    def norms(self, *vectors: PETSc.Vec) -> list[float]:
        """The 2-norms, in one reduction and never from a cache that one rank may have lost."""
        return [abs(square) ** 0.5 for square in self.products(*zip(vectors, vectors))]

    def overlaps(self, w: PETSc.Vec, V: Block, Q: Block) -> Array:
        """Vᴴw, Qᴴw, and the squared lengths of w and of Q's last vector, in one reduction."""
        newest = Q.vecs[-1] if Q.vecs else w
        return np.concatenate(self.dots((w, V), (w, Q), (w, w), (newest, newest)))

    def subtract(
        self, out: PETSc.Vec, w: PETSc.Vec, V: Block, Q: Block, coefficients: Array, factor: float
    ) -> None:
        """out = factor·(w - [V Q]·coefficients). If `out` is w, the factor must be 1."""
        coefficients = coefficients * -factor
        if out is not w:
            out.axpby(factor, 0.0, w)
        self.add(out, (V, coefficients[: len(V.vecs)]), (Q, coefficients[len(V.vecs) :]))

    def combine(self, out: PETSc.Vec, *terms: Term) -> None:
        """out = Σ B·c. `out` must not be part of any B."""
        out.zeroEntries()
        self.add(out, *terms)

    def add(self, out: PETSc.Vec, *terms: Term) -> None:
        """out += Σ B·c."""
        vecs: list[PETSc.Vec] = []
        coefficients: list[complex] = []
        for block, c in terms:
            vecs += block.vecs if isinstance(block, Block) else [block]
            coefficients += c.tolist() if isinstance(block, Block) else [c]
        if vecs:
            out.maxpy(np.array(coefficients, PETSc.ScalarType), vecs)

    def reflect(self, block: Block, normal: Array, spare: PETSc.Vec) -> None:
        """B = B·(I - 2·normal·normalᴴ), in place. Neither PETSc nor NumPy has such an update."""
        self.combine(spare, (block, normal))
        for vec, coefficient in zip(block.vecs, -2 * normal.conj()):
            vec.axpy(coefficient, spare)

    def gram(self, block: Block, other: Block | None = None) -> Array:
        """BᴴB, or BᴴC for another block of that length, in one reduction."""
        gram = np.zeros((len(block), len(block)), PETSc.ScalarType)
        for chunk in self._chunks(block) if len(block) else ():
            rows = block.read(chunk)
            gram += self._dot(rows.conj(), (other.read(chunk) if other else rows).T)
        return self._reduce(gram)

    def recombine(self, block: Block, matrix: Array) -> None:
        """Put B·matrix into the first vectors of B."""
        matrix = np.ascontiguousarray(matrix.T, PETSc.ScalarType)
        for chunk in self._chunks(block):
            for vec, row in zip(block.vecs, self._dot(matrix, block.read(chunk))):
                with vec as array:
                    array[chunk] = row

    def _chunks(self, block: Block) -> list[slice]:
        """Runs of this rank's entries. Opening a nest copies all of it, so Vecs get few runs."""
        length = max(self._local_size // 8 + 1, CHUNK) if block.rows is None else CHUNK
        return [slice(first, first + length) for first in range(0, self._local_size, length)]

    def split(self, w: PETSc.Vec, V: Block, Q: Block, weights: Array, once_above: float) -> Split:
        """Classical Gram-Schmidt along an orthonormal V and an orthogonal Q.

        `weights` are the squared lengths of Q, of which the last is measured here. A pass takes one
        reduction. One pass does if it leaves more than `once_above` of the squared length.
        """
        first, whole, left = self._measure(w, V, Q, weights)
        if not left <= once_above * whole:
            return Split(first, first, whole, whole, left)
        self.subtract(w, w, V, Q, first, 1.0)
        second, present, left = self._measure(w, V, Q, weights)
        return Split(first + second, second, whole, present, left)

    def _measure(
        self, w: PETSc.Vec, V: Block, Q: Block, weights: Array
    ) -> tuple[Array, float, float]:
        sums = self.overlaps(w, V, Q)
        overlaps, square = sums[:-2], sums.item(-2).real
        if not math.isfinite(square):
            return overlaps, math.nan, math.nan
        coefficients = overlaps.copy()
        if Q.vecs:
            weights[-1] = sums.item(-1).real
            coefficients[len(V.vecs) :] /= weights
        return coefficients, square, square - float(np.vdot(overlaps, coefficients).real)
