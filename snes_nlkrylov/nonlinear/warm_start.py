"""Whether a solve goes on from an earlier root, as in a continuation or a march in time."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..constants import NEAR_ROOT
from ..linear.vectors.space import Space

#: A predictor of the application's may lead so many times as far as the root has last moved.
GROWTH = 2.0


class LastRoot:
    """One solver's last root, and how near it a start must be to go on from it."""

    def __init__(self, space: Space) -> None:
        self._space, self._root, self._radius = space, space.vector(), -1.0
        self._root.zeroEntries()

    def gap_to(self, x: PETSc.Vec, gap: PETSc.Vec) -> PETSc.Vec:
        gap.waxpy(-1.0, self._root, x)
        return gap

    def is_near(self, distance: float) -> bool:
        return distance <= self._radius

    def replace(self, root: PETSc.Vec, start: PETSc.Vec) -> float:
        """Returns the distance from the start to the new root."""
        gap = self._space.scratch
        gap.waxpy(-1.0, root, start)
        self._root.axpy(-1.0, root)
        distance, size, move = self._space.norms(gap, root, self._root)
        self._radius = max(NEAR_ROOT * size, GROWTH * move if self._radius >= 0 else 0.0)
        root.copy(self._root)
        return distance


# Many programs make a new SNES for each step, so the process remembers too. For each layout it
# keeps this rank's part of the squared norm and of the sum of the last root.
_marks: dict[tuple[int, int], tuple[float, complex]] = {}


def _mark(x: PETSc.Vec) -> tuple[float, complex]:
    values = x.array_r
    return np.vdot(values, values).real, np.add.reduce(values)


def remember_root(x: PETSc.Vec) -> None:
    _marks[x.getSizes()] = _mark(x)


def resembles_last_root(x: PETSc.Vec) -> bool:
    """Whether its norm and its mean are those of a vector near that root. Collective."""
    marks = *_marks.get(x.getSizes(), (math.nan, math.nan)), *_mark(x)
    square, total, new_square, new_total = x.comm.tompi4py().allreduce(np.array(marks), MPI.SUM)
    radius = NEAR_ROOT * abs(square) ** 0.5
    gaps = abs(square) ** 0.5 - abs(new_square) ** 0.5, (total - new_total) / max(x.size, 1) ** 0.5
    return all(abs(gap) <= radius for gap in gaps)
