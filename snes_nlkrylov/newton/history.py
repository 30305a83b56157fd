"""A first step predicted from earlier solves, for time stepping and continuation."""

import math
from itertools import product
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.calls import EPSILON, Array
from ..constants import NEAR_ROOT
from ..krylov.space import Space

#: The solves that are remembered, at two vectors each.
SOLVES = 6
#: Keeps the fit of nearly equal residuals from following their rounding errors.
DAMPING = 1e4 * EPSILON
#: A prediction is tried if the old residuals explain this part of the new one's squared norm.
EXPLAINED = 0.75
#: Row j holds the weights of the j-th backward difference, newest first.
_DIFFERENCES = np.array(
    [[(-1) ** age * math.comb(j, age) for age in range(SOLVES + 1)] for j in range(SOLVES + 1)]
)


class Start(Protocol):
    """A solve's first point, with its residual and the norm that the SNES sees."""

    x: PETSc.Vec
    f: PETSc.Vec
    norm: float


class PastSolves:
    """The last solves' residuals f(x₀) and steps x₀ - x*, over the norm of f(x₀).

    Along a smooth path of problems, the combination of old residuals that fits the new one also
    combines the old steps into nearly the new one, its nonlinear part included. Where the fit
    leaves a choice, as under equal load steps, it is the one nearest to extrapolation.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._residuals, self._steps = space.block(SOLVES), space.block(SOLVES)
        #: The dot products of the residuals, and those of the steps.
        self._grams = np.zeros((2, SOLVES, SOLVES), PETSc.ScalarType)
        self.solves = self._measured = 0

    def forget(self) -> None:
        self.solves = self._measured = 0

    def note_solve(self, start: Start, root: PETSc.Vec) -> None:
        slot, self.solves = self.solves % SOLVES, self.solves + 1
        self._residuals.vecs[slot].axpby(1 / start.norm, 0.0, start.f)
        self._steps.vecs[slot].waxpy(-1.0, root, start.x)
        self._steps.vecs[slot].scale(1 / start.norm)

    def predict(self, start: Start, step: PETSc.Vec) -> bool:
        """Predict a solve's whole step. False if the earlier ones do not explain its residual."""
        size = min(self.solves, SOLVES)
        if not size:
            return False
        overlap, square = self._measure(start, size)
        gram, weights = self._grams[0, :size, :size], self._extrapolation(size)
        damped = gram + DAMPING * gram.trace() * np.eye(size)
        weights = weights + np.linalg.solve(damped, overlap - gram @ weights)
        self._space.combine(step, (self._steps[:size], start.norm * weights))
        return bool(np.vdot(overlap, weights).real >= EXPLAINED * square)

    def _measure(self, start: Start, size: int) -> tuple[Array, float]:
        """Fill in the new solves' dot products. Returns those of f, scaled as the old ones are."""
        blocks = self._residuals[:size], self._steps[:size]
        slots = [number % SOLVES for number in range(self._measured, self.solves)[-SOLVES:]]
        pairs = [(block.vecs[slot], block) for slot in slots for block in blocks]
        *columns, overlap, square = self._space.dots(
            *pairs, (start.f, blocks[0]), (start.f, start.f)
        )
        for (slot, gram), column in zip(product(slots, self._grams), columns):
            gram[:size, slot], gram[slot, :size] = column, column.conj()
        self._measured = self.solves
        return overlap / start.norm, square.item().real / start.norm**2

    def _extrapolation(self, size: int) -> Array:
        """The weights of a polynomial through the last steps, by their slots.

        Its order is that whose backward difference is smallest, as in a multistep method.
        """
        by_age = np.arange(self.solves - 1, self.solves - 1 - size, -1) % SOLVES
        differences = np.empty((size, size))
        differences[:, by_age] = _DIFFERENCES[:size, :size]
        gram = self._grams[1, :size, :size].real
        order = int(((differences @ gram) * differences).sum(1).argmin())
        # While the differences still fall, the next one is likely to be smaller yet.
        order = max(order + (order == size - 1), 1)
        weights = np.empty(size)
        weights[by_age] = -_DIFFERENCES[order, 1 : size + 1]
        return weights


# Whether a solve goes on from an earlier root, as in a continuation or a march in time.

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
